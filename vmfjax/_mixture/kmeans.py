"""Spherical k-means: hard EM with equal weights and one fixed concentration."""

from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._checks import check_integer
from vmfjax._em.distances import tight_variance
from vmfjax._em.options import Options, checked_options
from vmfjax._em.run import scorer_of
from vmfjax._em.scores import Scorer, all_scores, best_with_score, labels_of
from vmfjax._em.solve import solve
from vmfjax._mixture.arguments import run_fit
from vmfjax._mixture.model import Mixture, for_each_row
from vmfjax._mixture.precision import warn_of_blur
from vmfjax._mixture.validity import nan_for_bad_input, nan_for_bad_rows
from vmfjax._rows.data import Data, Input
from vmfjax._rows.reading import read
from vmfjax._types import FloatKD, FloatN, FloatNK, IntN, Scalar


@nan_for_bad_rows
def nearest(data: Data, centers: FloatKD) -> IntN:
    centers = centers.astype(np.promote_types(data.dtype, centers.dtype))
    return labels_of(data, Scorer.of_centers(data, centers))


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
        converged: Whether a step gained less than `tol`.
    """

    centers: Array = field(repr=False)
    labels: Array = field(repr=False)
    similarity: Array
    history: Array = field(repr=False)
    n_iter: Array
    converged: Array

    def predict(self, x: Any) -> Array:
        """The nearest center of each row of `x`."""
        if self.centers.ndim != 2:
            raise ValueError(
                f"These centers are a batch, of shape {self.centers.shape}. Use jax.vmap."
            )
        return for_each_row(nearest, self.centers, self.centers.shape, x)


@nan_for_bad_input
def _fit(data: Data, key: Array, init: Any, options: Options) -> tuple[Any, ...]:
    run = solve(data, key, init, options)
    labels = labels_of(data, scorer_of(data, run.params, options, run.tight))
    rest = 1 + run.objective, 1 + run.history, run.n_iter, run.converged
    return 2 * data.xp.maximum(-run.objective, 0), run.params.directions, labels, *rest


def kmeans_options(n_clusters: int, **arguments: Any) -> Options:
    count = check_integer("n_clusters", n_clusters, 1)
    return replace(checked_options(count, assignment="hard", tied=True, **arguments), kmeans=True)


def fit_input(key: Any, given: Input, init: Any, options: Options) -> tuple[KMeansFit, Scalar]:
    """A fit of rows that have been read, and their mean squared distance from their centers."""
    distance, centers, labels, *rest = run_fit(_fit, key, given, init, options)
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
    default is 2e-5 × (1 − mean cosine). A cluster that empties is given the row that is
    farthest from its center, so none is empty if there are K distinct rows.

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
