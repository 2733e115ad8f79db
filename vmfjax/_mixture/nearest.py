"""The centers that are nearest to each row, and the distances to them."""

from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend import is_traced, namespace, on_host
from vmfjax._backend.arrays import top_k, transposed
from vmfjax._backend.placement import to_host
from vmfjax._em.assignment import argmax_and_max
from vmfjax._em.distances import Centers, tight_variance
from vmfjax._em.scores import Scorer, all_scores, best_with_score
from vmfjax._leaves import computed
from vmfjax._masking import with_value
from vmfjax._mixture.validity import nan_for_bad_rows
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import Array, BoolK, Flag, FloatDK, FloatK, FloatKD, FloatN, FloatNK, IntK, IntN


class Query(NamedTuple):
    like: Array  # Its length is the number of centers to find.
    absent: BoolK | None = None  # The places that hold no center.
    originals: IntK | None = None  # See `first_copies`.

    def largest(self, scores: FloatNK) -> tuple[IntN, FloatN]:
        """The indices and the values of the largest in each row, in falling order.

        If the centers run out, the rest are −1 and NaN.
        """
        xp = namespace(scores)
        scores = scores if self.originals is None else scores[:, self.originals]
        scores = scores if self.absent is None else xp.where(self.absent[None], -np.inf, scores)
        if len(self.like) == 1:
            index, values = (a[:, None] for a in argmax_and_max(scores))
        else:
            values, index = top_k(scores, len(self.like))
        if self.absent is None:
            return index.astype(np.int32), values
        found = values > -np.inf
        return xp.where(found, index.astype(np.int32), -1), xp.where(found, values, np.nan)


def first_copies(centers: FloatKD) -> IntK | None:
    """For each center on the host, the first that equals it. None if all differ.

    BLAS may round the products of equal centers differently, and that must not choose among them.
    """
    if not on_host(centers):
        return None
    as_bytes = np.ascontiguousarray(centers).view(f"V{centers[0].nbytes}")[:, 0]
    _, first, inverse = np.unique(as_bytes, return_index=True, return_inverse=True)
    return first[inverse] if len(first) < len(centers) else None


def _uniform(kappa: FloatK) -> tuple[BoolK, Flag]:
    return kappa == 0, (kappa == 0).any()


def without_direction(kappa: FloatK) -> BoolK | None:
    """Which components are uniform, and so have only a placeholder. None if none is known to be."""
    uniform, some = computed(_uniform, kappa)
    return uniform if is_traced(some) or to_host(some) else None


def nearest_by_product(x: Block, shared: tuple[FloatDK, Query]) -> tuple[Any, ...]:
    """Also whether rounding may have chosen, since two centers are very close to the row."""
    columns, query = shared
    xp, cosines = namespace(columns), x.matmul(columns)
    index, values = query.largest(cosines)
    values = with_value(xp.abs(values) > 1, xp.sign(values), values)  # Rounding may pass ±1.
    close = 1 - tight_variance(cosines.dtype) / 2
    if on_host(values) and not (values > close).any():
        return index, values, np.zeros(len(index), bool)
    return index, values, xp.count_nonzero(cosines > close, axis=1) > 1


def _nearest_by_distance(x: Block, shared: tuple[Centers, Query]) -> tuple[IntN, FloatN]:
    centers, query = shared
    index, values = query.largest(-centers.locate(x).distances)
    return index, namespace(values).clip(1 + values / 2, -1, 1)


@nan_for_bad_rows
def nearest_centers(data: Data, model: tuple[FloatKD, Query]) -> tuple[IntN, FloatN]:
    """For each row, its nearest centers and their cosines."""
    centers, query = model[0], model[1]._replace(originals=first_copies(model[0]))
    centers = centers.astype(np.promote_types(data.dtype, centers.dtype), copy=False)
    columns = transposed(centers) if data.rows.kind.sparse else centers.T
    index, cosines, blurred = data.map_blocks(nearest_by_product, (columns, query), len(centers))
    if not data.rows.supports_centering:
        return index, cosines

    def exact() -> tuple[IntN, FloatN]:
        points = Centers.of(data, centers)
        return data.map_blocks(_nearest_by_distance, (points, query), points.width)

    return data.if_needed(blurred.any(), exact, lambda: (index, cosines))


def nearest(data: Data, centers: FloatKD) -> IntN:
    """The nearest center of each row."""
    return nearest_centers(data, (centers, Query(np.zeros(1, np.int32))))[0][:, 0]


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
