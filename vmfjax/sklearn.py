"""scikit-learn estimators over `fit_mixture` and `spherical_kmeans`.

As elsewhere in scikit-learn, float32 input is computed in float32 and anything else in float64,
whatever JAX's global setting. Fitted attributes are NumPy arrays.
"""

import warnings
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from vmfjax import fit_mixture, spherical_kmeans
from vmfjax._checks import check_integer
from vmfjax._mixture import kmeans
from vmfjax._mixture.model import Mixture
from vmfjax._radial.negative_entropy import log_area

try:
    from sklearn import base
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils import check_random_state, validation
except ImportError as error:
    raise ImportError(
        "vmfjax.sklearn needs scikit-learn: pip install scikit-learn, or vmfjax's extra [sklearn]."
    ) from error

__all__ = ["SphericalKMeans", "VonMisesFisherMixture"]


def _key(random_state: Any) -> jax.Array:
    return jax.random.key(check_random_state(random_state).randint(2**31 - 1))


class _Estimator(base.BaseEstimator):
    random_state: Any
    max_iter: int
    tol: float
    verbose: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _read(self, X: Any, reset: bool) -> Any:
        return validation.validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
            ensure_min_features=2 if reset else 1,
        )

    def _fit(self, fit: Callable[..., Any], X: Any, count: int, **options: Any) -> Any:
        """Run a core fit with this estimator's shared parameters; its arrays come back in NumPy."""
        options |= {name: getattr(self, name) for name in ("n_init", "max_iter", "tol")}
        with jax.enable_x64(X.dtype == np.float64):
            result = fit(_key(self.random_state), X, count, progress=self.verbose > 0, **options)
        result = jax.tree.map(np.array, result)
        self.n_iter_ = int(result.n_iter)
        if not result.converged and self.max_iter > 0 and self.tol > 0:
            message = f"The fit did not converge in {self.n_iter_} steps. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return result

    def _apply(self, f: Callable[[Any], Any], X: Any, empty: Callable[[], Any]) -> np.ndarray:
        """`f` of the rows that have a direction, and `empty()` for those that do not."""
        validation.check_is_fitted(self)
        X = self._read(X, reset=False)
        if not getattr(X, "has_canonical_format", True):
            X = X.copy()  # SciPy's comparisons tidy a matrix in place.
        present = np.asarray((X != 0).sum(axis=1)).ravel() > 0
        fill = np.asarray(empty())
        dtype = X.dtype if fill.dtype.kind == "f" else np.int32
        out = np.full((len(present), *fill.shape), fill, dtype)
        if present.any():
            with jax.enable_x64(X.dtype == np.float64):
                out[present] = f(X if present.all() else X[present])
        return out


class VonMisesFisherMixture(base.DensityMixin, _Estimator):
    """A mixture of von Mises-Fisher distributions, used like `GaussianMixture`.

    The parameters are those of `vmfjax.fit_mixture`, with `random_state` for the key and
    `verbose` for the progress bar. With `warm_start`, a fit goes on from the previous one.

    Rows are scaled to unit length. An all-zero row is an error in `fit`. Later it carries no
    evidence: it gets the prior weights, and the log density of the uniform law.

    Attributes:
        weights_: (K,) mixing weights.
        means_: (K, D) mean parameters, shorter than 1.
        mean_directions_: (K, D) unit vectors.
        concentrations_: (K,).
        converged_: Whether a step gained less than `tol`.
        n_iter_: The number of EM steps.
        lower_bound_: The mean log-likelihood of the training rows.
        lower_bounds_: The objective after each step.
    """

    def __init__(
        self,
        n_components: int = 1,
        *,
        assignment: str = "soft",
        tied: bool = False,
        init: Any = "anneal",
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 1e-4,
        max_concentration: float | None = None,
        concentration: Any = None,
        min_weight: float = 0.0,
        method: str = "table",
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.assignment = assignment
        self.tied = tied
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.max_concentration = max_concentration
        self.concentration = concentration
        self.min_weight = min_weight
        self.method = method
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose

    @property
    def mixture_(self) -> Mixture:
        """The fit as a `vmfjax.Mixture`."""
        validation.check_is_fitted(self)
        arrays = self.weights_, self.mean_directions_, self.concentrations_
        return Mixture._of(*map(jax.numpy.asarray, arrays))

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit by EM; `y` is ignored."""
        warm = self.warm_start and hasattr(self, "weights_")
        X = self._read(X, reset=not warm)
        names = "assignment", "tied", "max_concentration", "concentration", "min_weight", "method"
        options = {name: getattr(self, name) for name in names}
        with jax.enable_x64(X.dtype == np.float64):
            options |= {
                "init": self.mixture_ if warm else self.init,
                "sample_weight": sample_weight,
            }
            fit = self._fit(fit_mixture, X, self.n_components, **options)
            self.means_ = np.array(fit.mixture.means)
        self.weights_ = fit.mixture.weights
        self.mean_directions_ = fit.mixture.mean_directions
        self.concentrations_ = fit.mixture.concentrations
        self.converged_ = bool(fit.converged)
        self.lower_bound_ = float(fit.log_likelihood)
        self.lower_bounds_ = fit.history[: self.n_iter_]
        self._n_parameters = int(fit.n_parameters)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the most probable component of each row."""
        return self.fit(X, sample_weight=sample_weight).predict(X)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable component of each row."""
        return self._apply(lambda x: self.mixture_.predict(x), X, lambda: self.weights_.argmax())

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior over components for each row."""
        return self._apply(lambda x: self.mixture_.responsibilities(x), X, lambda: self.weights_)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row, by surface area."""
        return self._apply(
            lambda x: self.mixture_.log_prob(x), X, lambda: -log_area(self.n_features_in_)
        )

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density."""
        return float(np.average(self.score_samples(X).astype(float), weights=sample_weight))

    def aic(self, X: Any) -> float:
        """Akaike's information criterion on `X`; lower is better."""
        return float(-2 * self.score_samples(X).sum(dtype=float) + 2 * self._n_parameters)

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion on `X`; lower is better."""
        scores = self.score_samples(X)
        return float(-2 * scores.sum(dtype=float) + self._n_parameters * np.log(len(scores)))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows; returns them with their components."""
        validation.check_is_fitted(self)
        shape = (check_integer("n_samples", n_samples, 1),)
        with jax.enable_x64(self.weights_.dtype == np.float64):
            x, labels = self.mixture_._sample(_key(self.random_state), shape)
        return np.array(x), np.array(labels)


class SphericalKMeans(
    base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.ClusterMixin, _Estimator
):
    """k-means by cosine similarity, used like `KMeans`.

    The parameters are those of `vmfjax.spherical_kmeans`, with `random_state` for the key and
    `verbose` for the progress bar.

    Rows are scaled to unit length. An all-zero row is an error in `fit`. Later it goes to the
    heaviest cluster, and has cosine 0 with every center.

    Attributes:
        cluster_centers_: (K, D) unit vectors.
        labels_: The cluster of each training row.
        inertia_: The weighted sum of squared distances from unit rows to their centers.
        n_iter_: The number of steps.
    """

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "anneal",
        n_init: int = 1,
        max_iter: int = 100,
        tol: float = 1e-6,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centers; `y` is ignored."""
        X = self._read(X, reset=True)
        # Accept KMeans's spelling too.
        init = "kmeans++" if isinstance(self.init, str) and self.init == "k-means++" else self.init
        fit = self._fit(
            spherical_kmeans, X, self.n_clusters, init=init, sample_weight=sample_weight
        )
        sizes = np.bincount(
            fit.labels, None if sample_weight is None else np.asarray(sample_weight)
        )
        self.cluster_centers_, self.labels_ = fit.centers, fit.labels
        self.inertia_ = float(2 * sizes.sum() * max(1 - fit.similarity, 0))
        self._heaviest, self._n_features_out = sizes.argmax(), len(fit.centers)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The nearest center of each row."""
        return self._apply(
            lambda x: kmeans.nearest(self.cluster_centers_, x), X, lambda: self._heaviest
        )

    def _squared_distances(self, X: Any) -> np.ndarray:
        cosines = self._apply(
            lambda x: kmeans.cosines(self.cluster_centers_, x),
            X,
            lambda: np.zeros(len(self.cluster_centers_)),
        )
        return np.maximum(2 - 2 * cosines, 0)

    def transform(self, X: Any) -> np.ndarray:
        """The Euclidean distance from each unit row to each center."""
        return np.sqrt(self._squared_distances(X))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia of `X`."""
        nearest = self._squared_distances(X).min(axis=1).astype(float)
        return -float(
            nearest.sum() if sample_weight is None else nearest @ np.asarray(sample_weight)
        )
