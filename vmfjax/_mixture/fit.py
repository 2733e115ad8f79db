"""Maximum-likelihood mixtures by Bregman EM.

A fit reads the rows, runs `solve` on them where they are, and summarizes the result.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import jit, namespace
from vmfjax._backend.placement import placed_like, to_host
from vmfjax._checks import check_integer
from vmfjax._distribution.concentration import Estimator
from vmfjax._em.evidence import evidence
from vmfjax._em.iterate import Run
from vmfjax._em.options import Assignment, FitMethod, Options, checked_options
from vmfjax._em.parameters import at_cap
from vmfjax._em.solve import exact_posterior, solve
from vmfjax._leaves import are_arrays
from vmfjax._masking import nan_unless, stand_in
from vmfjax._mixture.arguments import prepared
from vmfjax._mixture.model import Mixture, mixture_of
from vmfjax._mixture.precision import warn_of_cap
from vmfjax._mixture.validity import nan_for_bad_input
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data, Input
from vmfjax._rows.reading import read
from vmfjax._types import Count, Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The result of `fit_mixture`.

    Attributes:
        mixture: The fitted `Mixture`.
        log_likelihood: Its weighted mean log density over the rows.
        history: The objective after each step, of length `max_iter`; from `n_iter` on, the
            last value repeats. For hard assignment it counts each row's best component only.
        n_iter: The number of steps taken.
        converged: Whether it is within about `tol` of an optimum. If not, and `n_iter` is below
            `max_iter`, the fit has stopped because going on would collapse a component.
        n_parameters: The free parameters of the components that have weight.
        total_weight: The number of rows, or the sum of `sample_weight`.
        log_evidence: The log probability of all the rows, with the weights and directions
            integrated out. Higher is better, and fits of different K can be compared by it.
        at_cap: For each component, whether `max_concentration` or precision held κ back.
    """

    mixture: Mixture
    log_likelihood: Array
    history: Array = field(repr=False)
    n_iter: Array
    converged: Array
    n_parameters: Array
    total_weight: Array
    log_evidence: Array
    at_cap: Array
    # The parts of the total log-likelihood and log evidence that are owed to collapse.
    _spurious: Array = field(repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(_with_later_fields(state))

    def predict(self, x: Any) -> Array:
        """The most probable component of each row of `x`, as `mixture.predict(x)` gives it."""
        return self.mixture.predict(x)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, 2 p − 2 N × `log_likelihood`, for p parameters. Lower is better."""
        return _information(self.log_likelihood, self.total_weight, self.n_parameters, "aic")

    @property
    def bic(self) -> Array:
        """The Bayesian criterion, p log N − 2 N × `log_likelihood`. Lower is better."""
        return _information(self.log_likelihood, self.total_weight, self.n_parameters, "bic")


def _with_later_fields(fields: dict[str, Any]) -> dict[str, Any]:
    """A fit of release 0.1 knows neither its evidence, which becomes NaN, nor its cap.

    A field need not be an array: Equinox puts None in its place, and `jax.eval_shape` a shape.
    """
    if "log_evidence" in fields:
        return fields
    mixture, likelihood = fields["mixture"], fields["log_likelihood"]
    if likelihood is None:
        return fields | dict.fromkeys(["log_evidence", "at_cap", "_spurious"])
    kappa = mixture.concentrations
    added = {
        "log_evidence": np.full(likelihood.shape, np.nan, likelihood.dtype),
        "at_cap": np.zeros(kappa.shape, bool),
        "_spurious": np.zeros((*likelihood.shape, 2), likelihood.dtype),
    }
    if not are_arrays([likelihood, kappa]):
        return fields | {name: jax.ShapeDtypeStruct(a.shape, a.dtype) for name, a in added.items()}
    added["at_cap"] = to_host(kappa) == max(1e6, 100 * mixture.dim)  # That was the default cap.
    return fields | {name: placed_like(a, likelihood) for name, a in added.items()}


@partial(jit, static_argnums=3)
def _information(mean: Scalar, total: Scalar, n_parameters: Count, name: str) -> Any:
    xp = namespace(mean, total)
    valid = ~xp.isnan(mean + total)
    mean, total = stand_in(valid, mean, 1), stand_in(valid, total, 1)
    charge = 2 if name == "aic" else xp.log(total)
    return nan_unless(valid, n_parameters.astype(total.dtype) * charge - 2 * total * mean)


def criterion_score(fit: MixtureFit, criterion: str) -> Array:
    """The criterion, less what collapsed components have gained for it."""
    spurious_likelihood, spurious_evidence = fit._spurious
    if criterion == "evidence":
        return -2 * (fit.log_evidence - spurious_evidence)
    return getattr(fit, criterion) + 2 * spurious_likelihood


@nan_for_bad_input
def _fit(data: Data, key: Array, init: Any, options: Options) -> MixtureFit:
    return summarize(data, solve(data, key, init, options), options)


def summarize(data: Data, run: Run, options: Options) -> MixtureFit:
    params, stats = exact_posterior(data, run, options)
    n_parameters, log_evidence, spurious = evidence(data, params, stats, options, run.collapsing)
    arrays: dict[str, Any] = {  # NumPy's, until they are delivered.
        "log_likelihood": stats.objective - log_area(data.dim),
        "history": run.history - log_area(data.dim),
        "n_iter": run.n_iter,
        "converged": run.converged,
        "n_parameters": n_parameters,
        "total_weight": data.total_weight(),
        "log_evidence": log_evidence,
        "at_cap": at_cap(params, options, data.summary()),
        "_spurious": spurious,
    }
    return MixtureFit(mixture_of(params, stats, options), **arrays)


def fit_input(key: Any, given: Input, init: Any, options: Options) -> MixtureFit:
    """A fit of rows that have been read. Its arrays stay where they were computed."""
    given, arguments = prepared(given, key, init, options)
    return given.run(_fit, *arguments)


def fit_mixture(
    key: Array,
    x: Any,
    n_components: int,
    *,
    assignment: Assignment = "soft",
    tied: bool = False,
    estimator: Estimator = "ml",
    init: str | Mixture | ArrayLike = "anneal",
    effort: float = 1.0,
    n_init: int = 1,
    max_iter: int = 100,
    tol: float | None = None,
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    method: FitMethod = "table",
    concentration: ArrayLike | None = None,
    min_weight: float = 0.0,
    progress: bool = False,
    init_size: int | None = None,
    equal_weights: bool = False,
) -> MixtureFit:
    """Fit a mixture of von Mises-Fisher distributions by EM.

    On concrete rows it compiles nothing on a CPU, and a few passes on a mesh or an accelerator.
    Under `jax.jit` or `jax.vmap` it is one program. A converged fit can be differentiated with
    respect to `x`, `sample_weight` and `concentration`. The gradient is that of EM's fixed point,
    and for a hard fit the labels are held fixed. An unconverged fit has NaN gradients, unless the
    loss leaves it out by `fit.converged`.

    Args:
        key: A JAX random key, for the start.
        x: N rows of length D: an array, list, data frame, column of vectors or sparse matrix,
            or the result of `pack`, `shard` or `stream`. Rows are scaled to unit length.
        n_components: K.
        assignment: "soft" shares each row among components; "hard" gives it to the best one.
        tied: Whether all components have one concentration. Pass True for text and embeddings:
            there, free ones are spent on a few tight or diffuse groups, and find worse topics.
        estimator: "ml" for maximum likelihood. With few rows in many dimensions its κ is far too
            high; "marginal" integrates the directions out, which removes that bias.
        init: "anneal" (annealing or k-means++, then exchanges), "kmeans++" (that alone, for
            large batches of small fits), "random" (the means of a random equal partition), a
            `Mixture`, (K, D) centers, or N integer labels with −1 for unknown.
        effort: Trades quality for time. The start's samples, annealing steps and exchanges grow
            with it, and below 1 the default `tol` is looser. 0 is the fastest.
        n_init: Starts to try; the most likely fit is returned. A given start is run once.
        max_iter: The most EM steps to take, not counting the start. With 0, given centers keep
            their directions.
        tol: Stop when the next step promises less than this, in nats per row. The default is
            1e-8; a large fit in many dimensions stops sooner, once its gains are noise. 0 takes
            `max_iter` plain EM steps, or for a hard fit as many as move a row.
        sample_weight: N weights, not negative, that count as repeats of the rows.
        max_concentration: A cap on κ. By default it stops only a collapse onto rows that are
            identical to rounding. A fit that reaches it has `at_cap` set, and warns.
        method: How κ follows from a mean: "table" or "ode" (exact), "closed_form" (the
            paper's ψ̃1 and ψ̃2′) or "natural" (Newton on Perron's fraction).
        concentration: One κ, or K of them, to hold fixed. The start finds which cluster suits which
            value. A 0 among them gives a uniform component, which takes the outliers.
        min_weight: A component lighter than this share is dropped. Like one that empties, it
            stays in place with weight 0; see `Mixture.prune`.
        progress: Whether to show a progress bar.
        init_size: The most rows that the start may hold in memory; at least K. By default a large K
            takes 128 to 256 rows for each component. A smaller sample gives a worse start.
        equal_weights: Whether to hold the weights at 1/K. The clusters' sizes may still differ.

    Raises:
        ValueError: For bad input, naming the cause and the first bad row. Traced input cannot
            be checked; it gives NaN and `converged=False`.

    Returns:
        A `MixtureFit`.

    Examples:
        >>> truth = vmf.Mixture([0.5, 0.5], vmf.VonMisesFisher(jnp.eye(2, 3), 50.0))
        >>> x = truth.sample(jax.random.key(0), 1000)
        >>> fit = vmf.fit_mixture(jax.random.key(1), x, 2)
        >>> print(fit.converged, fit.mixture.weights.round(1))
        True [0.5 0.5]

    References:
        Banerjee et al. (2005), "Clustering with Bregman divergences".
    """
    options = checked_options(
        check_integer("n_components", n_components, 1),
        assignment=assignment,
        tied=tied,
        estimator=estimator,
        method=method,
        max_concentration=max_concentration,
        concentration=concentration,
        min_weight=min_weight,
        effort=effort,
        n_init=n_init,
        max_iter=max_iter,
        tol=tol,
        progress=progress,
        init_size=init_size,
        equal_weights=equal_weights,
    )
    given = read(x, sample_weight, options.n_components, key, init, options, fitting=True)
    fit = fit_input(key, given, init, options)
    warn_of_cap(fit.at_cap, given.rows, options)
    return given.deliver(fit)
