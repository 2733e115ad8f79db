"""Maximum-likelihood mixtures by Bregman EM.

A fit reads the rows, and runs `_fit` on them where they are. That function is its outline.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import jit, namespace
from vmfjax._distribution.concentration import Estimator
from vmfjax._em.evidence import evidence
from vmfjax._em.implicit import with_gradient
from vmfjax._em.iterate import Run
from vmfjax._em.model import FitMethod, Model
from vmfjax._em.options import Assignment, Options
from vmfjax._em.plan import plan_for
from vmfjax._em.solve import exact_posterior, start_and_iterate
from vmfjax._em.starts import Start
from vmfjax._masking import nan_unless, stand_in
from vmfjax._mixture.arguments import fewest_rows, mixture_options, prepared
from vmfjax._mixture.conversions import mixture_of
from vmfjax._mixture.mixture import Mixture
from vmfjax._mixture.precision import warn_of_cap
from vmfjax._mixture.sufficient import SufficientStatistics
from vmfjax._mixture.validity import nan_for_bad_input
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data, Input
from vmfjax._rows.reading import read
from vmfjax._types import Count, RowsLike, Scalar
from vmfjax.compat._states import fit_fields


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The result of `fit_mixture`.

    Attributes:
        mixture: The fitted `Mixture`.
        log_likelihood: Its weighted mean log density over the rows.
        history: The objective after each step, which includes the prior. Its length is `max_iter`,
            or by default 100, and it ends with the final value or repeats it. For hard assignment
            it counts each row's best component only.
        n_iter: The number of steps taken.
        converged: Whether it is within about `tol` of an optimum.
        n_parameters: The free parameters of the components that have weight.
        total_weight: The number of rows, or the sum of `sample_weight`.
        log_evidence: The log probability of all the rows, with the weights and directions
            integrated out under uniform priors. Higher is better, and fits of different K can be
            compared by it.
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
    # If its first entry is negative, the weights stand for so many more rows than their sum. The
    # name and the shape are those that checkpoints have.
    _spurious: Array = field(repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(fit_fields(state))

    def predict(self, x: RowsLike) -> Array:
        """The most probable component of each row of `x`, as `mixture.predict(x)` gives it."""
        return self.mixture.predict(x)

    @property
    def aic(self) -> Array:
        """Akaike's criterion, 2 p − 2 N × `log_likelihood`, for p parameters. Lower is better."""
        return _information(
            self.log_likelihood, self.total_weight, self._spurious, self.n_parameters, "aic"
        )

    @property
    def bic(self) -> Array:
        """The Bayesian criterion, p log N − 2 N × `log_likelihood`. Lower is better."""
        return _information(
            self.log_likelihood, self.total_weight, self._spurious, self.n_parameters, "bic"
        )


def rows_behind(total_weight: Scalar, spurious: Any) -> Scalar:
    """How many rows a fit's weights stand for, from these two of its fields."""
    return total_weight - namespace(spurious).where(spurious[..., 0] < 0, spurious[..., 0], 0)


@partial(jit, static_argnums=4)
def _information(mean: Scalar, total: Scalar, extra: Any, n_parameters: Count, name: str) -> Any:
    xp = namespace(mean, total)
    valid, total = ~xp.isnan(mean + total), rows_behind(total, extra)
    mean, total = stand_in(valid, mean, 1), stand_in(valid, total, 1)
    charge = 2 if name == "aic" else xp.log(total)
    return nan_unless(valid, n_parameters.astype(total.dtype) * charge - 2 * total * mean)


@nan_for_bad_input
def _fit(data: Data, key: Array, given: Start | None, options: Options) -> MixtureFit:
    plan = plan_for(data.rows.kind, options, given)
    data, model = options.model.with_copies(data)
    run = start_and_iterate(data, key, model, plan)
    run = with_gradient(run, data, given, model)
    return summarize(data, run, model)


def summarize(data: Data, run: Run, model: Model) -> MixtureFit:
    (params, stats), rows = exact_posterior(data, run, model), data.summary()
    n_parameters, log_evidence = evidence(data, params, stats, model)
    fewer = rows.total_weight < (1 - 1e-5) * rows.n_rows
    extra = data.xp.where(fewer & np.array([True, False]), rows.total_weight - rows.n_rows, 0)
    # The engine leaves out the uniform density, which every row has, real or imagined.
    n_rows = 1 + model.prior_counts(rows).sum()
    arrays: dict[str, Any] = {  # NumPy's, until they are delivered.
        "log_likelihood": stats.objective - log_area(data.dim),
        "history": run.history - n_rows * log_area(data.dim),
        "n_iter": run.n_iter,
        "converged": run.converged,
        "n_parameters": n_parameters,
        "total_weight": data.total_weight(),
        "log_evidence": log_evidence,
        "at_cap": model.at_cap(params, rows),
        "_spurious": extra,
    }
    return MixtureFit(mixture_of(params, model.with_prior(stats, rows), model), **arrays)


def fit_input(key: Any, given: Input, init: Any, options: Options) -> MixtureFit:
    """A fit of rows that have been read. Its arrays stay where they were computed."""
    given, arguments = prepared(given, key, init, options)
    return given.run(_fit, *arguments, fitting=True)


def fit_mixture(
    key: Array,
    x: RowsLike,
    n_components: int,
    *,
    assignment: Assignment = "soft",
    tied: bool = False,
    estimator: Estimator = "ml",
    init: str | Mixture | ArrayLike = "anneal",
    effort: float = 1.0,
    n_init: int = 1,
    max_iter: int | None = None,
    tol: float | None = None,
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    method: FitMethod = "table",
    concentration: ArrayLike | None = None,
    min_weight: float = 0.0,
    progress: bool = False,
    init_size: int | None = None,
    equal_weights: bool = False,
    shrinkage: float | None = None,
    prior: SufficientStatistics | None = None,
    background: bool = False,
) -> MixtureFit:
    """Fit a mixture of von Mises-Fisher distributions by EM.

    On concrete rows it compiles nothing on a CPU, and a few passes on a mesh or an accelerator.
    Under `jax.jit` or `jax.vmap` it is one program. A converged fit can be differentiated with
    respect to `x`, `sample_weight`, `concentration`, `shrinkage` and `prior`. The gradient is that
    of EM's fixed point, and for a hard fit the labels are held fixed. An unconverged fit has NaN
    gradients, unless the loss leaves it out by `fit.converged`.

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
        init: "anneal" (a search that suits the size of the problem), "kmeans++" (that alone, for
            large batches of small fits), "random" (the means of a random equal partition), a
            `Mixture`, (K, D) centers, or N integer labels with −1 for unknown.
        effort: Trades quality for time. The search's samples, annealing steps and rounds grow
            with it, and below 1 the default `tol` is looser. 0 is the fastest.
        n_init: Starts to try; the most likely fit is returned. A given start is run once.
        max_iter: The most EM steps to take, not counting the start. By default it is 1,000, or 100
            with `tol=0`. With 0, given centers keep their directions.
        tol: Stop when the next step promises less than this, in nats per row. The default is
            1e-8; a large fit stops sooner, once its gains are a small share of noise. 0 takes
            `max_iter` plain EM steps, or for a hard fit as many as move a row.
        sample_weight: N weights, not negative, that count as repeats of the rows. Scaling them
            down, as to a sum of 1, does not make the rows count as fewer than they are.
        max_concentration: A cap on κ. By default it holds only for rows that give no scale, as
            when all are the same. A fit that reaches it has `at_cap` set, and warns.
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
        shrinkage: Each free κ is estimated as if its component had this many more rows, with the
            pooled spread of all components. 0 is plain maximum likelihood. By default only
            components of under four rows are shrunk, and with `tol=0` none. Unless either is 0, a
            floor also keeps a component from collapsing onto a heavy or repeated row.
        prior: Statistics that are added after every E-step: one for all components, or K of them,
            such as those of labelled rows. If they give each component a direction and `init` is
            the default, the fit starts there and keeps their order. `log_likelihood`, `bic` and
            `log_evidence` remain those of `x` alone.
        background: Whether the last of the K components is the uniform law, which takes the
            outliers. The others are free, tied or fixed as usual.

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
    options = mixture_options(
        n_components,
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
        shrinkage=shrinkage,
        prior=prior,
        background=background,
    )
    count, least = options.model.n_components, fewest_rows(init, options.model)
    given = read(x, sample_weight, count, key, init, options, fitting=True, least=least)
    fit = fit_input(key, given, init, options)
    warn_of_cap(fit.at_cap, given.rows, options.model)
    return given.deliver(fit)
