"""Spherical k-means: hard EM with equal weights and one fixed concentration."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import namespace
from vmfjax._checks import check_components, check_integer
from vmfjax._distribution.concentration import capped_dpsi
from vmfjax._em.implicit import with_gradient
from vmfjax._em.options import Options, checked_options
from vmfjax._em.plan import plan_for
from vmfjax._em.scores import labels_of
from vmfjax._em.solve import start_and_iterate
from vmfjax._em.starts import Start
from vmfjax._leaves import computed
from vmfjax._masking import nan_unless, stand_in
from vmfjax._mixture.arguments import prepared
from vmfjax._mixture.conversions import assemble
from vmfjax._mixture.mixture import Mixture
from vmfjax._mixture.precision import warn_of_blur
from vmfjax._mixture.serving import nearest_to, prepared_for
from vmfjax._mixture.validity import nan_for_bad_input
from vmfjax._rows.data import Data, Input
from vmfjax._rows.reading import read
from vmfjax._types import RowsLike, Scalar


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

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_serving"}

    def predict(self, x: RowsLike) -> Array:
        """The index of the nearest center for each row of `x`, as an array of shape (N,)."""
        return self._nearest(x, None)

    def nearest(self, x: RowsLike, n: int = 1) -> tuple[Array, Array]:
        """The `n` nearest centers of each row, best first. No N × K array is formed.

        Args:
            x: N rows of length D, of any kind that `spherical_kmeans` takes.
            n: How many centers to find; a static integer from 1 to K.

        Returns:
            `(indices, cosines)`, each of shape (N, n). A traced row that has no direction gets −1
            and NaN.
        """
        return self._nearest(x, check_integer("n", n, 1))

    @property
    def mixture(self) -> Mixture:
        """These centers with equal weights and one κ. It predicts as this fit does.

        Its κ is the one that suits `similarity`, as far as rounding leaves that different from 1.
        """
        return computed(_as_mixture, self.centers, self.similarity)

    def _centers(self) -> Array:
        if self.centers.ndim != 2:
            raise ValueError(
                f"These centers are a batch, of shape {self.centers.shape}. Use jax.vmap."
            )
        return self.centers

    def _nearest(self, x: RowsLike, n: int | None) -> Any:
        return nearest_to(
            prepared_for(self, self._centers, x), lambda: (self._centers(), None), x, n
        )


def _as_mixture(centers: Any, r: Any) -> Mixture:
    xp, (count, dim), valid = namespace(centers), centers.shape[-2:], ~namespace(r).isnan(r)
    r, cap = stand_in(valid, r, 0.5), (dim - 1) / np.finfo(centers.dtype).eps
    kappa = nan_unless(valid, capped_dpsi(xp.maximum(r, 0), (1 - r) * (1 + r), dim, cap))
    kappa = xp.broadcast_to(kappa[..., None], centers.shape[:-1])
    return assemble(xp.full_like(kappa, 1 / count), centers, kappa)


@nan_for_bad_input
def _fit(data: Data, key: Array, given: Start | None, options: Options) -> tuple[Any, ...]:
    model, plan = options.model, plan_for(data.rows.kind, options, given)
    run = with_gradient(start_and_iterate(data, key, model, plan), data, given, model)
    labels = run.labels
    if labels is None:
        labels = labels_of(data, model.scorer(data, run.params, run.tight))
    rest = 1 + run.objective, 1 + run.history, run.n_iter, run.converged
    return 2 * data.xp.maximum(-run.objective, 0), run.params.directions, labels, *rest


def kmeans_options(n_clusters: int, **arguments: Any) -> Options:
    count = check_components("n_clusters", n_clusters)
    return checked_options(count, assignment="hard", tied=True, kmeans=True, **arguments)


def fit_input(key: Any, given: Input, init: Any, options: Options) -> tuple[KMeansFit, Scalar]:
    """A fit of rows that have been read, and their mean squared distance from their centers."""
    given, arguments = prepared(given, key, init, options)
    distance, centers, labels, *rest = given.run(_fit, *arguments, fitting=True)
    return KMeansFit(centers, given.rows.placement.unstore(labels), *rest), distance


def spherical_kmeans(
    key: Array,
    x: RowsLike,
    n_clusters: int,
    *,
    init: str | Mixture | ArrayLike = "anneal",
    effort: float = 1.0,
    n_init: int = 1,
    max_iter: int = 100,
    tol: float | None = None,
    sample_weight: ArrayLike | None = None,
    progress: bool = False,
    init_size: int | None = None,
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
        n_clusters,
        effort=effort,
        n_init=n_init,
        max_iter=max_iter,
        tol=tol,
        progress=progress,
        init_size=init_size,
    )
    given = read(x, sample_weight, options.model.n_components, key, init, options, fitting=True)
    fit, distance = fit_input(key, given, init, options)
    warn_of_blur(distance, given.rows)
    return given.deliver(fit)
