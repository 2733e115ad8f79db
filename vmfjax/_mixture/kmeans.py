"""Spherical k-means: hard EM with equal weights and one fixed concentration."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._arrays import normalize
from vmfjax._checks import check_integer
from vmfjax._mixture.model import Mixture, evaluate
from vmfjax._mixture.solve import solve
from vmfjax._mixture.statistics import Scorer, best_component, logits
from vmfjax._mixture.update import Params, Rules, default_cap
from vmfjax._rows.reading import read


def _scorer(centers: Any) -> Scorer:
    if centers.ndim != 2:
        raise ValueError(f"These centers are a batch, of shape {centers.shape}. Use jax.vmap.")
    return Scorer(jnp.asarray(centers).T, jnp.zeros(len(centers), jnp.result_type(centers)))


def nearest(centers: Any, x: Any) -> Array:
    return evaluate(best_component, _scorer(centers), x)


def cosines(centers: Any, x: Any) -> Array:
    return evaluate(logits, _scorer(centers), x)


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

    centers: Array
    labels: Array
    similarity: Array
    history: Array
    n_iter: Array
    converged: Array

    def predict(self, x: Any) -> Array:
        """The nearest center of each row of `x`."""
        return nearest(self.centers, x)


def spherical_kmeans(
    key: Array,
    x: Any,
    n_clusters: int,
    *,
    init: str | Mixture | ArrayLike = "anneal",
    n_init: int = 1,
    max_iter: int = 100,
    tol: float = 1e-6,
    sample_weight: ArrayLike | None = None,
    progress: bool = False,
) -> KMeansFit:
    """Find K unit centers that maximize the mean cosine between each row and the nearest.

    The arguments are those of `fit_mixture`, except that `init` may also be (K, D) centers and
    `tol` is a gain in mean cosine. A cluster that empties keeps its center.

    References:
        Dhillon and Modha (2001), "Concept decompositions for large sparse text data using
        clustering".
    """
    count = check_integer("n_clusters", n_clusters, 1)
    given = read(x, sample_weight, count)
    start: Any = init.mean_directions if isinstance(init, Mixture) else init
    if np.ndim(start) == 2:
        ones = jnp.ones(count, given.rows.dtype)
        centers = normalize(jnp.asarray(_checks.as_numbers("init", start), ones.dtype))
        start = Params(ones, centers, ones, 0 * ones)
    rules = Rules(default_cap(given.rows.shape[1]), hard=True, tied=True, kmeans=True)
    run, _ = solve(key, given, count, rules, start, n_init, max_iter, tol, progress)
    centers = run.params.directions
    labels = nearest(centers, given.rows)
    return KMeansFit(centers, labels, run.objective, run.history, run.n_iter, run.converged)
