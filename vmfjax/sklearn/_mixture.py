"""The mixture as a scikit-learn estimator."""

from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from sklearn import base

from vmfjax import _checks
from vmfjax._backend.placement import to_device, to_host
from vmfjax._em.assignment import log_weights
from vmfjax._em.em import e_step
from vmfjax._em.evidence import evidence
from vmfjax._em.model import Model
from vmfjax._em.options import Options
from vmfjax._mixture import fit, precision, scoring, serving
from vmfjax._mixture.arguments import fewest_rows, mixture_options
from vmfjax._mixture.conversions import assemble, params_of
from vmfjax._mixture.mixture import Mixture, constrained, sample_with_labels
from vmfjax._mixture.selection import rank_of
from vmfjax._online.streaming import SETTLED_ROWS, StreamingEM
from vmfjax._radial.log_partition import mean_length
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data, Input, rows_in
from vmfjax._rows.reading import read
from vmfjax._types import HostMatrix, RowsLike
from vmfjax.sklearn._base import (
    absolute_weights,
    blank_rows,
    check_same_count,
    key_from,
    mended,
    precision_of,
)
from vmfjax.sklearn._online import OnlineEstimator


class VonMisesFisherMixture(OnlineEstimator, base.DensityMixin, base.BaseEstimator):
    """A mixture of von Mises-Fisher distributions, used like `GaussianMixture`.

    The parameters are those of `vmfjax.fit_mixture`, with `random_state` for the key and
    `verbose` for the progress bar. With `warm_start`, a fit goes on from the previous one.
    Pass `tied=True` for text and embeddings: there, free concentrations are spent on a few tight
    or diffuse groups, and find worse topics. For `partial_fit`, the t-th of equal batches counts
    t^(−`decay`) of the whole: 1 weighs all rows alike, and less follows data that drifts.
    `init` may also be a function `(X, K, random_state)` that returns centers.

    Rows are scaled to unit length. An all-zero row is an error in `fit`, unless its weight is 0.
    Later it carries no evidence: it gets the prior weights, and the uniform law's log density.

    Attributes:
        weights_: (K,) mixing weights.
        means_: (K, D) mean parameters, shorter than 1.
        mean_directions_: (K, D) unit vectors.
        concentrations_: (K,).
        at_cap_: (K,) whether `max_concentration` or precision held κ back.
        labels_: The most probable component of each training row.
        converged_: Whether the fit is within about `tol` of an optimum.
        n_iter_: The number of EM steps.
        lower_bound_: The mean log-likelihood of the training rows.
        lower_bounds_: The objective after each step. By default it has at most 100 entries.
        log_evidence_: The log evidence of the training rows; higher is better.

    After `partial_fit`, the last five describe the last fit of the kept rows. `X` may also be a
    column of vectors.
    """

    _CHANGING = "weights_", "means_", "mean_directions_", "concentrations_", "at_cap_", "labels_"
    _MODEL = (
        *("assignment", "tied", "estimator", "method", "equal_weights", "shrinkage", "prior"),
        *("max_concentration", "concentration", "min_weight", "background"),
    )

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
        max_iter: int | None = None,
        tol: float | None = None,
        max_concentration: float | None = None,
        concentration: Any = None,
        min_weight: float = 0.0,
        method: str = "table",
        decay: float = 1.0,
        random_state: Any = None,
        warm_start: bool = False,
        verbose: int = 0,
        init_size: int | None = None,
        equal_weights: bool = False,
        shrinkage: float | None = None,
        prior: Any = None,
        background: bool = False,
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
        self.decay = decay
        self.random_state = random_state
        self.warm_start = warm_start
        self.verbose = verbose
        self.init_size = init_size
        self.equal_weights = equal_weights
        self.shrinkage = shrinkage
        self.prior = prior
        self.background = background

    def _parameters(self) -> list[np.ndarray]:
        return [self.weights_, self.mean_directions_, self.concentrations_]

    def _fitted_mixture(self) -> Mixture:
        return assemble(*self._parameters())

    @property
    def mixture_(self) -> Mixture:
        """The fit as a `vmfjax.Mixture`. With x64 off, a float64 fit keeps its NumPy arrays."""
        self._check_fitted()
        copy = jax.tree.map(np.array, self._fitted_mixture())
        fits = jax.dtypes.canonicalize_dtype(self.weights_.dtype) == self.weights_.dtype
        return to_device(copy) if fits else copy

    def _options(self) -> Options:
        own = {name: getattr(self, name) for name in self._MODEL}
        return mixture_options(self.n_components, **own, **self._shared_options())

    def _adopt(self, mixture: Mixture, given: Input, blank: np.ndarray) -> None:
        params = params_of(mixture, mixture.weights.dtype)
        weights, directions, kappa = map(np.array, params[:3])
        self.weights_, self.mean_directions_, self.concentrations_ = weights, directions, kappa
        self.means_ = mean_length(kappa, mixture.dim)[:, None] * directions
        self.labels_ = mended(
            to_host(given.run(scoring.predict, constrained(mixture))), blank, weights.argmax()
        )

    def _describe(self, result: fit.MixtureFit) -> None:
        self.n_iter_, self.converged_ = int(result.n_iter), bool(result.converged)
        self.lower_bound_ = float(result.log_likelihood)
        self.lower_bounds_ = np.array(result.history[: self.n_iter_])
        self.log_evidence_ = float(result.log_evidence)
        self._n_parameters = int(result.n_parameters)

    def fit(self, X: RowsLike, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit by EM; `y` is ignored."""
        warm = self.warm_start and hasattr(self, "weights_")
        X, options = self._validate(X, reset=not warm), self._options()
        with precision_of(X):
            least = fewest_rows(self.init, options.model)
            given = read(X, sample_weight, options.model.n_components, fitting=True, least=least)
            key = key_from(self.random_state)
            starts = [self._fitted_mixture()] if warm else self._starts(X, options)
            fits = (to_host(fit.fit_input(key, given, init, options)) for init in starts)
            result = min(fits, key=lambda result: rank_of(result, "aic", options.model))
            self._warn_unless_converged(result)
            precision.warn_of_cap(result.at_cap, given.rows, options.model)
            self._end_stream(float(result.total_weight))
            blank = blank_rows(X, absolute_weights(sample_weight, X.shape[0]))
            self._adopt(result.mixture, given, blank)
        self._describe(result)
        self.at_cap_ = np.array(result.at_cap)
        return self

    def _show(
        self, learner: StreamingEM, mixture: Mixture, given: Input, weight: Any, blank: Any
    ) -> None:
        options = learner.options
        self._adopt(mixture, given, blank)
        if learner.last_fit is not None:
            self._describe(learner.last_fit)
        self.at_cap_ = given.run(_at_cap, mixture, options.model)
        settled = (
            max(learner.n_rows, learner.total_weight) >= SETTLED_ROWS * options.model.n_components
        )
        if settled or options.model.max_concentration is not None:
            precision.warn_of_cap(self.at_cap_, given.rows, options.model, stacklevel=5)

    def fit_predict(self, X: RowsLike, y: Any = None, sample_weight: Any = None) -> np.ndarray:
        """Fit, and return the most probable component of each row."""
        return self.fit(X, sample_weight=sample_weight).labels_.copy()

    def _evaluate(self, algorithm: Any, X: RowsLike, empty: Callable[[], Any]) -> np.ndarray:
        def f(x: HostMatrix) -> Any:
            mixture, shape = constrained(self._fitted_mixture()), self.mean_directions_.shape
            return serving.for_each_row(algorithm, mixture, shape, x, deliver=False)

        return self._apply(f, X, empty)

    def predict(self, X: RowsLike) -> np.ndarray:
        """The most probable component of each row."""
        return self._evaluate(scoring.predict, X, lambda: self.weights_.argmax())

    def predict_proba(self, X: RowsLike) -> np.ndarray:
        """The posterior over components for each row."""
        return self._evaluate(scoring.responsibilities, X, lambda: self.weights_)

    def predict_log_proba(self, X: RowsLike) -> np.ndarray:
        """The logarithm of `predict_proba`, which stays finite where that underflows."""
        return self._evaluate(scoring.log_responsibilities, X, lambda: log_weights(self.weights_))

    def score_samples(self, X: RowsLike) -> np.ndarray:
        """The log density of each row, by surface area."""
        return self._evaluate(scoring.log_prob, X, lambda: -log_area(self.n_features_in_))

    def score(self, X: RowsLike, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log density."""
        scores = self.score_samples(X).astype(float)
        return float(np.average(scores, weights=absolute_weights(sample_weight, len(scores))))

    def aic(self, X: RowsLike, sample_weight: Any = None) -> float:
        """Akaike's information criterion on `X`; lower is better."""
        return self._deviance(X, sample_weight)[0] + 2 * self._n_parameters

    def bic(self, X: RowsLike, sample_weight: Any = None) -> float:
        """The Bayesian information criterion on `X`; lower is better."""
        deviance, total = self._deviance(X, sample_weight)
        return float(deviance + self._n_parameters * np.log(total))

    def _deviance(self, X: RowsLike, sample_weight: Any) -> tuple[float, float]:
        """−2 × the log-likelihood, and the number of rows that the weights stand for."""
        scores = self.score_samples(X)
        weight = absolute_weights(sample_weight, len(scores))
        total = float(rows_in(weight, 1))
        return float(-2 * total * np.average(scores, weights=weight)), total

    def log_evidence(self, X: RowsLike, sample_weight: Any = None) -> float:
        """The log evidence of `X`, divided among the components as this fit would divide it.

        Higher is better. Unlike BIC, it holds with few rows in many dimensions.
        """
        self._check_fitted()
        X, options = self._validate(X, reset=False), self._options()
        check_same_count(options.model.n_components, len(self.weights_))
        with precision_of(X):
            given = read(X, sample_weight, options.model.n_components)
            return float(given.run(_log_evidence, self._fitted_mixture(), options.model))

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw rows; returns them with their components."""
        self._check_fitted()
        shape = (_checks.check_integer("n_samples", n_samples, 1),)
        with precision_of(self.weights_):
            key = jax.random.wrap_key_data(key_from(self.random_state), impl="threefry2x32")
            x, labels = sample_with_labels(self._fitted_mixture(), key, shape)
        return np.array(x), np.array(labels)


def _at_cap(data: Data, mixture: Mixture, model: Model) -> Any:
    return model.at_cap(params_of(mixture, data.dtype), data.summary())


def _log_evidence(data: Data, mixture: Mixture, model: Model) -> Any:
    (data, model), params = model.with_copies(data), params_of(mixture, data.dtype)
    return evidence(data, params, e_step(data, params.scorer()), model)[1]
