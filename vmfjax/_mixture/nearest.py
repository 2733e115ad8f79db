"""The centers that are nearest to each row, and the distances to them."""

from typing import Any

import numpy as np

from vmfjax._backend import namespace, on_host
from vmfjax._backend.arrays import top_k, transposed
from vmfjax._em.assignment import argmax_and_max
from vmfjax._em.distances import Centers, tight_variance
from vmfjax._em.scores import Scorer, all_scores, best_with_score
from vmfjax._masking import with_value
from vmfjax._mixture.validity import nan_for_bad_rows
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import Array, FloatDK, FloatKD, FloatN, FloatNK, IntN


def _largest(scores: FloatNK, n: int) -> tuple[IntN, FloatN]:
    """The indices and the values of the `n` largest in each row, in falling order."""
    if n == 1:
        index, values = argmax_and_max(scores)
        return index[:, None].astype(np.int32), values[:, None]
    values, index = top_k(scores, n)
    return index.astype(np.int32), values


def nearest_by_product(x: Block, shared: tuple[FloatDK, Array]) -> tuple[Any, ...]:
    """Also whether rounding may have chosen, since two centers are very close to the row."""
    columns, like = shared
    xp, cosines = namespace(columns), x.matmul(columns)
    index, values = _largest(cosines, len(like))
    values = with_value(xp.abs(values) > 1, xp.sign(values), values)  # Rounding may pass ±1.
    close = 1 - tight_variance(cosines.dtype) / 2
    if on_host(values) and not (values > close).any():
        return index, values, np.zeros(len(index), bool)
    return index, values, xp.count_nonzero(cosines > close, axis=1) > 1


def _nearest_by_distance(x: Block, shared: tuple[Centers, Array]) -> tuple[IntN, FloatN]:
    centers, like = shared
    index, values = _largest(-centers.locate(x).distances, len(like))
    return index, namespace(values).clip(1 + values / 2, -1, 1)


@nan_for_bad_rows
def nearest_centers(data: Data, model: tuple[FloatKD, Array]) -> tuple[IntN, FloatN]:
    """For each row, its n nearest centers and their cosines. `model[1]` has the length n."""
    centers, like = model
    centers = centers.astype(np.promote_types(data.dtype, centers.dtype), copy=False)
    columns = transposed(centers) if data.rows.kind.sparse else centers.T
    index, cosines, blurred = data.map_blocks(nearest_by_product, (columns, like), len(centers))
    if not data.rows.supports_centering:
        return index, cosines

    def exact() -> tuple[IntN, FloatN]:
        points = Centers.of(data, centers)
        return data.map_blocks(_nearest_by_distance, (points, like), points.width)

    return data.if_needed(blurred.any(), exact, lambda: (index, cosines))


def nearest(data: Data, centers: FloatKD) -> IntN:
    """The nearest center of each row."""
    return nearest_centers(data, (centers, np.zeros(1, np.int32)))[0][:, 0]


def squared_distances(data: Data, centers: FloatKD, least: bool = False) -> FloatNK | FloatN:
    """From each row to each center, or the `least`; accurate relative to their size."""
    centers = centers.astype(np.promote_types(data.dtype, centers.dtype))

    def measure(tight: bool) -> FloatNK | FloatN:
        scorer = Scorer.of_distances(centers, 2, data.xp.asarray(tight))
        scores = (
            scorer.map_blocks(data, best_with_score)[1]
            if least
            else scorer.map_blocks(data, all_scores)
        )
        return data.xp.maximum(-scores, 0)

    rough = measure(False)
    blurred = (rough.min() < tight_variance(rough.dtype)) & data.rows.supports_centering
    return data.if_needed(blurred, lambda: measure(True), lambda: rough)


def least_squared_distance(data: Data, centers: FloatKD) -> FloatN:
    return squared_distances(data, centers, least=True)
