"""Spherical k-means: hard EM with equal weights and one fixed concentration."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import namespace, on_host
from vmfjax._backend.arrays import top_k, transposed
from vmfjax._checks import check_integer
from vmfjax._em.assignment import argmax_and_max
from vmfjax._em.distances import Centers, tight_variance
from vmfjax._em.options import Options, checked_options
from vmfjax._em.parameters import scorer_of
from vmfjax._em.scores import Scorer, all_scores, best_with_score, labels_of
from vmfjax._em.solve import solve
from vmfjax._mixture.arguments import prepared
from vmfjax._mixture.model import Mixture
from vmfjax._mixture.precision import warn_of_blur
from vmfjax._mixture.scoring import for_each_row
from vmfjax._mixture.validity import nan_for_bad_input, nan_for_bad_rows
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data, Input
from vmfjax._rows.reading import read
from vmfjax._types import FloatDK, FloatKD, FloatN, FloatNK, IntN, Scalar


def _largest(scores: FloatNK, n: int) -> tuple[IntN, FloatN]:
    """The indices and the values of the `n` largest in each row, in falling order."""
    if n == 1:
        index, values = argmax_and_max(scores)
        return index[:, None].astype(np.int32), values[:, None]
    values, index = top_k(scores, n)
    return index.astype(np.int32), values


def _nearest_by_product(x: Block, shared: tuple[FloatDK, Array]) -> tuple[Any, ...]:
    """Also whether rounding may have chosen, since two centers are very close to the row."""
    columns, like = shared
    xp, cosines = namespace(columns), x.matmul(columns)
    index, values = _largest(cosines, len(like))
    close = 1 - tight_variance(cosines.dtype) / 2
    if on_host(values) and not (values > close).any():
        return index, values, np.zeros(len(index), bool)
    return index, values, xp.count_nonzero(cosines > close, axis=1) > 1


def _nearest_by_distance(x: Block, shared: tuple[Centers, Array]) -> tuple[IntN, FloatN]:
    centers, like = shared
    index, values = _largest(-centers.locate(x).distances, len(like))
    return index, 1 + values / 2


@nan_for_bad_rows
def nearest_centers(data: Data, model: tuple[FloatKD, Array]) -> tuple[IntN, FloatN]:
    """For each row, its n nearest centers and their cosines. `model[1]` has the length n."""
    centers, like = model
    centers = centers.astype(np.promote_types(data.dtype, centers.dtype), copy=False)
    columns = transposed(centers) if data.rows.kind.sparse else centers.T
    index, cosines, blurred = data.map_blocks(_nearest_by_product, (columns, like), len(centers))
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class KMeansFit:
    """The result of `spherical_kmeans`.

    Attributes:
        centers: Unit vectors, (K, D).
        labels: The nearest center of each row.
        similarity: The weighted mean cosine between rows and their centers.
        history: That cosine after each step; from `n_iter` on, the last value repeats.
        n_iter: The number of steps taken.
        converged: Whether a step gained less than `tol`, or moved no row.
    """

    centers: Array = field(repr=False)
    labels: Array = field(repr=False)
    similarity: Array
    history: Array = field(repr=False)
    n_iter: Array
    converged: Array

    def predict(self, x: Any) -> Array:
        """The index of the nearest center for each row of `x`, as an array of shape (N,)."""
        return for_each_row(nearest, self.centers, self._shape(), x)

    def nearest(self, x: Any, n: int = 1) -> tuple[Array, Array]:
        """The `n` nearest centers of each row, best first. No N × K array is formed.

        Args:
            x: N rows of length D, of any kind that `spherical_kmeans` takes.
            n: How many centers to find; a static integer from 1 to K.

        Returns:
            `(indices, cosines)`, each of shape (N, n). A traced row that has no direction gets −1
            and NaN.
        """
        shape = self._shape()
        if (n := check_integer("n", n, 1)) > shape[0]:
            raise ValueError(f"n must be at most the number of centers, {shape[0]}; got {n}.")
        return for_each_row(nearest_centers, (self.centers, np.zeros(n, np.int32)), shape, x)

    def _shape(self) -> tuple[int, ...]:
        if self.centers.ndim != 2:
            raise ValueError(
                f"These centers are a batch, of shape {self.centers.shape}. Use jax.vmap."
            )
        return self.centers.shape


@nan_for_bad_input
def _fit(data: Data, key: Array, init: Any, options: Options) -> tuple[Any, ...]:
    run = solve(data, key, init, options)
    labels = run.labels
    if labels is None:
        labels = labels_of(data, scorer_of(data, run.params, options, run.tight))
    rest = 1 + run.objective, 1 + run.history, run.n_iter, run.converged
    return 2 * data.xp.maximum(-run.objective, 0), run.params.directions, labels, *rest


def kmeans_options(n_clusters: int, **arguments: Any) -> Options:
    count = check_integer("n_clusters", n_clusters, 1)
    return replace(checked_options(count, assignment="hard", tied=True, **arguments), kmeans=True)


def fit_input(key: Any, given: Input, init: Any, options: Options) -> tuple[KMeansFit, Scalar]:
    """A fit of rows that have been read, and their mean squared distance from their centers."""
    given, arguments = prepared(given, key, init, options)
    distance, centers, labels, *rest = given.run(_fit, *arguments)
    return KMeansFit(centers, given.rows.placement.unstore(labels), *rest), distance


def spherical_kmeans(
    key: Array,
    x: Any,
    n_clusters: int,
    *,
    init: str | Mixture | ArrayLike = "anneal",
    effort: float = 1.0,
    n_init: int = 1,
    max_iter: int = 100,
    tol: float | None = None,
    sample_weight: ArrayLike | None = None,
    progress: bool = False,
) -> KMeansFit:
    """Find K unit centers that maximize the mean cosine between each row and the nearest.

    The arguments are those of `fit_mixture`, except that `tol` is a gain in mean cosine; the
    default is 2e-5 × (1 − mean cosine). A cluster that empties is given the row that is farthest
    from its center, so none is empty if there are K distinct rows.

    A converged fit can be differentiated in `x` and `sample_weight`, with the labels held fixed.

    With over 64 clusters in over 32 dimensions, the default start is by sweeps of Hartigan's rule.
    Those leave little to gain, and the default `tol` is then 1e-3 × (1 − mean cosine).

    Returns:
        A `KMeansFit`.

    Examples:
        >>> x = [[1.0, 0.1], [2.0, -0.2], [0.1, 3.0], [-0.1, 3.0]]
        >>> labels = vmf.spherical_kmeans(jax.random.key(0), x, 2).labels
        >>> print(labels[0] == labels[1], labels[1] == labels[2])
        True False

    References:
        Dhillon and Modha (2001), "Concept decompositions for large sparse text data using
        clustering".
    """
    options = kmeans_options(
        n_clusters, effort=effort, n_init=n_init, max_iter=max_iter, tol=tol, progress=progress
    )
    given = read(x, sample_weight, options.n_components, key, init, options, fitting=True)
    fit, distance = fit_input(key, given, init, options)
    warn_of_blur(distance, given.rows)
    return given.deliver(fit)
