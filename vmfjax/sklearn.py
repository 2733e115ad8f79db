"""scikit-learn estimators over `fit_mixture` and `spherical_kmeans`.

As elsewhere in scikit-learn, float32 input is computed in float32 and anything else in float64,
whatever JAX's global setting. Fitted attributes are NumPy arrays.
"""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np

from vmfjax import _checks
from vmfjax._backend import to_device, to_host
from vmfjax._em.evidence import evidence
from vmfjax._em.options import Options, checked_options
from vmfjax._em.statistics import expect
from vmfjax._em.update import Params
from vmfjax._mixture import fit, kmeans, model, precision
from vmfjax._radial.log_partition import mean_length
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data, Input
from vmfjax._rows.reading import read

try:
    from sklearn import base
    from sklearn.utils import validation

    from vmfjax._estimator import (
        Estimator,
        absolute_weights,
        check_same_count,
        key_from,
        mend_labels,
        precision_of,
    )
except ImportError as error:
    raise ImportError(
        "vmfjax.sklearn needs scikit-learn: pip install scikit-learn, or vmfjax's extra [sklearn]."
    ) from error

__all__ = ["SphericalKMeans", "VonMisesFisherMixture"]


class VonMisesFisherMixture(base.DensityMixin, Estimator):
    """A mixture of von Mises-Fisher distributions, used like `GaussianMixture`.

    The parameters are those of `vmfjax.fit_mixture`, with `random_state` for the key and
    `verbose` for the progress bar. With `warm_start`, a fit goes on from the previous one.
    Pass `tied=True` for text and embeddings: there, free concentrations are spent on a few tight
    or diffuse groups, and find worse topics.

    Rows are scaled to unit length. An all-zero row is an error in `fit`, unless its weight is 0.
    Later it carries no evidence: it gets the prior weights, and the uniform law's log density.

    Attributes:
        weights_: (K,) mixing weights.
        means_: (K, D) mean parameters, shorter than 1.
        mean_directions_: (K, D) unit vectors.
        concentrations_: (K,).
        at_cap_: (K,) whether `max_concentration` or precision held κ back.
        labels_: The most probable component of each training row.
        converged_: Whether a step gained less than `tol`.
        n_iter_: The number of EM steps.
        lower_bound_: The mean log-likelihood of the training rows.
        lower_bounds_: The objective after each step.
        log_evidence_: The log evidence of the training rows; higher is better.
    """

    estimator: Any = "ml"  # For estimators pickled before there was one.

    def __init__(
        self,
        n_components: int = 1,
        *,
        assignment: str = "soft",
        tied: bool = False,
        estimator: str = "ml",
        init: Any = "anneal",
        effort: float = 1.0,
        n_init: int | str = 1,
        max_iter: int = 100,
        tol: float | None = None,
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
        self.estimator = estimator
        self.init = init
        self.effort = effort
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
    def _mixture(self) -> model.Mixture:
        return model.assemble(self.weights_, self.mean_directions_, self.concentrations_)

    @property
    def mixture_(self) -> model.Mixture:
        """The fit as a `vmfjax.Mixture`. With x64 off, a float64 fit keeps its NumPy arrays."""
        validation.check_is_fitted(self)
        copy = jax.tree.map(np.array, self._mixture)
        fits = jax.dtypes.canonicalize_dtype(self.weights_.dtype) == self.weights_.dtype
        return to_device(copy) if fits else copy

    def _options(self) -> Options:
        names = "assignment", "tied", "estimator", "method"
        names += "max_concentration", "concentration", "min_weight"  # type: ignore[assignment]
        count = _checks.check_integer("n_components", self.n_components, 1)
        own = {name: getattr(self, name) for name in names}
        return checked_options(count, **own, **self._shared_options())

    def _adopt(self, mixture: model.Mixture, given: Input, X: Any, sample_weight: Any) -> None:
        self.weights_, self.mean_directions_, self.concentrations_ = map(
            np.array, model.parameters(mixture, mixture.weights.dtype)
        )
        self.means_ = (
            mean_length(self.concentrations_, mixture.dim)[:, None] * self.mean_directions_
        )
        labels = to_host(given.run(model.predict, mixture))
        self.labels_ = mend_labels(labels, X, sample_weight, self.weights_.argmax())

    def _fit(self, given: Input, options: Options, init: Any) -> model.Mixture:
        result = to_host(fit.fit_input(key_from(self.random_state), given, init, options))
        self._note_convergence(result)
        self.converged_, self.at_cap_ = bool(result.converged), np.array(result.at_cap)
        self.lower_bound_ = float(result.log_likelihood)
        self.lower_bounds_ = np.array(result.history[: self.n_iter_])
        self.log_evidence_ = float(result.log_evidence)
        self._n_parameters = int(result.n_parameters)
        self._online, self._total_weight = None, float(result.total_weight)
        return result.mixture

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit by EM; `y` is ignored."""
        warm = self.warm_start and hasattr(self, "weights_")
        X, options = self._validate(X, reset=not warm), self._options()
        with precision_of(X):
            given = read(X, sample_weight, options.count, fitting=True)
            mixture = self._fit(given, options, self._mixture if warm else self.init)
            precision.warn_of_cap(self.at_cap_, given.rows, options)
            self._adopt(mixture, given, X, sample_weight)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Update with one batch of any size, by online EM. Batches should come in random order.

        The first call fits its batch, which needs K rows or more. `labels_` is for the last
        batch; `lower_bound_` and `log_evidence_` stay those of the first.
        """
        if not hasattr(self, "weights_"):
            return self.fit(X, sample_weight=sample_weight)
        X, options = self._validate(X, reset=False), self._options()
        check_same_count(options.count, len(self.weights_))
        with precision_of(X):
            given = read(X, sample_weight, options.count)
            mixture, self.at_cap_ = self._advance(given, options, self._mixture)
            self._adopt(mixture, given, X, sample_weight)
        return self

    def fit_predict(self, X: Any, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the most probable component of each row."""
        return self.fit(X, sample_weight=sample_weight).labels_.copy()

    def _evaluate(self, algorithm: Any, X: Any, empty: Callable[[], Any]) -> np.ndarray:
        return self._apply(lambda x: model.evaluate(algorithm, self._mixture, x, False), X, empty)

    def predict(self, X: Any) -> np.ndarray:
        """The most probable component of each row."""
        return self._evaluate(model.predict, X, lambda: self.weights_.argmax())

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior over components for each row."""
        return self._evaluate(model.responsibilities, X, lambda: self.weights_)

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row, by surface area."""
        return self._evaluate(model.log_prob, X, lambda: -log_area(self.n_features_in_))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density."""
        scores = self.score_samples(X).astype(float)
        return float(np.average(scores, weights=absolute_weights(sample_weight, len(scores))))

    def aic(self, X: Any) -> float:
        """Akaike's information criterion on `X`; lower is better."""
        return float(-2 * self.score_samples(X).sum(dtype=float) + 2 * self._n_parameters)

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion on `X`; lower is better."""
        scores = self.score_samples(X)
        return float(-2 * scores.sum(dtype=float) + self._n_parameters * np.log(len(scores)))

    def log_evidence(self, X: Any, sample_weight: Any = None) -> float:
        """The log evidence of `X`, divided among the components as this fit would divide it.

        Higher is better. Unlike BIC, it holds with few rows in many dimensions.
        """
        validation.check_is_fitted(self)
        X, options = self._validate(X, reset=False), self._options()
        check_same_count(options.count, len(self.weights_))
        with precision_of(X):
            given = read(X, sample_weight, options.count)
            return float(given.run(_log_evidence, self._mixture, options))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows; returns them with their components."""
        validation.check_is_fitted(self)
        shape = (_checks.check_integer("n_samples", n_samples, 1),)
        with precision_of(self.weights_):
            key = jax.random.wrap_key_data(key_from(self.random_state), impl="threefry2x32")
            x, labels = model.sample_with_labels(self._mixture, key, shape)
        return np.array(x), np.array(labels)


def _log_evidence(data: Data, mixture: model.Mixture, options: Options) -> Any:
    params = Params.of(*model.parameters(mixture, data.dtype))
    return evidence(data, params, expect(data, params.scorer()), options)[1]


class SphericalKMeans(
    base.ClassNamePrefixFeaturesOutMixin, base.TransformerMixin, base.ClusterMixin, Estimator
):
    """k-means by cosine similarity, used like `KMeans`.

    The parameters are those of `vmfjax.spherical_kmeans`, with `random_state` for the key and
    `verbose` for the progress bar.

    Rows are scaled to unit length. An all-zero row is an error in `fit`, unless its weight is 0.
    Later it goes to the heaviest cluster, and has cosine 0 with every center.

    Attributes:
        cluster_centers_: (K, D) unit vectors.
        labels_: The cluster of each training row.
        inertia_: The weighted sum of squared distances from unit rows to their centers.
        n_iter_: The number of steps.
    """

    _sizes: Any = None  # Unknown in estimators that release 0.1 pickled.

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        init: Any = "anneal",
        effort: float = 1.0,
        n_init: int | str = 1,
        max_iter: int = 100,
        tol: float | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_clusters = n_clusters
        self.init = init
        self.effort = effort
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _fit(self, given: Input, options: Options) -> tuple[Any, float]:
        result, distance = to_host(
            kmeans.fit_input(key_from(self.random_state), given, self.init, options)
        )
        self._note_convergence(result)
        self.cluster_centers_, self._n_features_out = np.array(result.centers), options.count
        return result.labels, float(distance)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the centers; `y` is ignored."""
        X = self._validate(X, reset=True)
        options = kmeans.kmeans_options(self.n_clusters, **self._shared_options())
        with precision_of(X):
            given = read(X, sample_weight, options.count, fitting=True)
            labels, distance = self._fit(given, options)
        precision.warn_of_blur(distance, given.rows)
        self._sizes = np.bincount(
            labels, absolute_weights(sample_weight, len(labels)), options.count
        )
        self._online, self._total_weight = None, float(self._sizes.sum())
        self._heaviest, self.inertia_ = self._sizes.argmax(), distance * self._total_weight
        self.labels_ = mend_labels(labels, X, sample_weight, self._heaviest)
        return self

    def partial_fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Update with one batch of any size. Batches should come in random order.

        The first call fits its batch, which needs K rows or more. `labels_` and `inertia_` are
        for the last batch, as in `MiniBatchKMeans`.
        """
        if not hasattr(self, "cluster_centers_"):
            return self.fit(X, sample_weight=sample_weight)
        X, centers = self._validate(X, reset=False), self.cluster_centers_
        options = kmeans.kmeans_options(self.n_clusters)
        check_same_count(options.count, len(centers))
        if self._sizes is None:
            self._sizes = np.bincount(self.labels_, minlength=len(centers))
            self._total_weight = float(len(self.labels_))
        # The old rows count as lying on their centers.
        shares, kappa = (self._sizes / self._sizes.sum(), np.full(len(centers), 1e12))
        start = model.assemble(shares.astype(centers.dtype), centers, kappa.astype(centers.dtype))
        with precision_of(X):
            given = read(X, sample_weight, options.count)
            mixture, _ = self._advance(given, options, start)
            self.cluster_centers_ = centers = np.array(mixture.mean_directions)
            labels = to_host(given.run(kmeans.nearest, centers))
            distances = to_host(given.run(kmeans.least_squared_distance, centers))
        self._heaviest, self.inertia_ = mixture.weights.argmax(), _inertia(distances, sample_weight)
        self.labels_ = mend_labels(labels, X, sample_weight, self._heaviest)
        return self

    def _evaluate(self, algorithm: Any, X: Any, empty: Callable[[], Any]) -> np.ndarray:
        def f(x: Any) -> Any:
            centers = self.cluster_centers_
            return model.for_each_row(algorithm, centers, centers.shape, x, deliver=False)

        return self._apply(f, X, empty)

    def predict(self, X: Any) -> np.ndarray:
        """The nearest center of each row."""
        return self._evaluate(kmeans.nearest, X, lambda: self._heaviest)

    def transform(self, X: Any) -> np.ndarray:
        """The Euclidean distance from each unit row to each center."""
        squares = self._evaluate(
            kmeans.squared_distances, X, lambda: np.full(len(self.cluster_centers_), 2.0)
        )
        return np.sqrt(squares)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """Minus the inertia of `X`."""
        distances = self._evaluate(kmeans.least_squared_distance, X, lambda: 2.0)
        return -_inertia(distances, sample_weight)


def _inertia(distances: np.ndarray, sample_weight: Any) -> float:
    return float(distances.astype(float) @ absolute_weights(sample_weight, len(distances)))
