"""Maximum-likelihood mixtures by Bregman EM."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from vmfjax._checks import check_integer, check_option
from vmfjax._mixture.loop import Run
from vmfjax._mixture.model import Mixture
from vmfjax._mixture.solve import solve
from vmfjax._mixture.update import Assignment, FitMethod, Rules
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.reading import as_rows, read


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class MixtureFit:
    """The result of `fit_mixture`.

    Attributes:
        mixture: The fitted `Mixture`.
        log_likelihood: Its weighted mean log density over the rows.
        history: The objective after each step, of length `max_iter`; from `n_iter` on, the
            last value repeats. For hard assignment it counts each row's best component only.
        n_iter: The number of EM steps taken.
        converged: Whether a step gained less than `tol`.
        n_parameters: The free parameters of the components that have weight.
        total_weight: The number of rows, or the sum of `sample_weight`.
    """

    mixture: Mixture
    log_likelihood: Array
    history: Array
    n_iter: Array
    converged: Array
    n_parameters: Array
    total_weight: Array

    @property
    def aic(self) -> Array:
        """Akaike's information criterion; lower is better."""
        return 2 * self.n_parameters - 2 * self.total_weight * self.log_likelihood

    @property
    def bic(self) -> Array:
        """The Bayesian information criterion; lower is better."""
        penalty = self.n_parameters * jnp.log(self.total_weight)
        return penalty - 2 * self.total_weight * self.log_likelihood


@jax.jit
def _summarize(run: Run, mass: Array, rules: Rules) -> MixtureFit:
    mixture = Mixture._of(*run.params[:3])
    alive, constant = jnp.count_nonzero(mixture.weights), log_area(mixture.dim)
    n_concentrations = 0 if rules.concentration is not None else 1 if rules.tied else alive
    n_parameters = (alive * mixture.dim - 1 + n_concentrations).astype(jnp.int32)
    likelihoods = run.objective - constant, run.history - constant
    return MixtureFit(mixture, *likelihoods, run.n_iter, run.converged, n_parameters, mass)


def fit_mixture(
    key: Array,
    x: Any,
    n_components: int,
    *,
    assignment: Assignment = "soft",
    tied: bool = False,
    init: str | Mixture | ArrayLike = "anneal",
    n_init: int = 1,
    max_iter: int = 100,
    tol: float = 1e-4,
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    method: FitMethod = "table",
    concentration: ArrayLike | None = None,
    min_weight: float = 0.0,
    progress: bool = False,
) -> MixtureFit:
    """Fit a mixture of von Mises-Fisher distributions by EM, as one compiled function.

    It works under `jax.jit` and `jax.vmap`. A converged soft fit can be differentiated with
    respect to `x`, `sample_weight` and `concentration`; an unconverged one has NaN gradients.

    Args:
        key: A JAX random key, for the start.
        x: N rows of length D: an array, list, data frame or sparse matrix, or the result of
            `pack`, `shard` or `stream`. Rows are scaled to unit length.
        n_components: K.
        assignment: "soft" shares each row among components; "hard" gives it to the best one.
        tied: Whether all components have one concentration. It clusters text better.
        init: "anneal" (deterministic annealing), "kmeans++", "random" (the means of a random
            equal partition), a `Mixture`, or N integer labels with −1 for unknown.
        n_init: Starts to try; the most likely fit is returned. A given start is run once.
        max_iter: The most EM steps to take, not counting the start.
        tol: Stop when a step gains less than this, in nats per row. 0 runs `max_iter` steps.
        sample_weight: N weights, not negative, that count as repeats of the rows.
        max_concentration: Where a component that collapses onto identical rows stops. The
            default is the larger of 10⁶ and 100 D.
        method: How κ follows from a mean: "table" or "ode" (exact), "closed_form" (the
            paper's ψ̃1 and ψ̃2′) or "natural" (Newton on Perron's fraction).
        concentration: One κ, or K of them, to hold fixed.
        min_weight: A component lighter than this share is dropped. Like one that empties, it
            stays in place with weight 0; see `Mixture.prune`.
        progress: Whether to show a progress bar.

    Raises:
        ValueError: For bad input, naming the cause and the first bad row. Traced input cannot
            be checked; it gives NaN and `converged=False`.

    References:
        Banerjee et al. (2005), "Clustering with Bregman divergences".
    """
    count = check_integer("n_components", n_components, 1)
    given = read(x, sample_weight, count)
    shape = count, given.rows.shape[1]
    rules = Rules.checked(
        shape, assignment, tied, method, max_concentration, concentration, min_weight
    )
    start = init._params(given.rows.dtype) if isinstance(init, Mixture) else init
    return _summarize(
        *solve(key, given, count, rules, start, n_init, max_iter, tol, progress), rules
    )


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Selection:
    """The result of `select_mixture`.

    Attributes:
        fit: The best `MixtureFit`.
        scores: The criterion for each candidate K.
    """

    fit: MixtureFit
    scores: dict[int, Array]

    @property
    def n_components(self) -> int:
        return self.fit.mixture.n_components


def select_mixture(
    key: Array,
    x: Any,
    candidates: Iterable[int],
    *,
    criterion: Literal["bic", "aic"] = "bic",
    **options: Any,
) -> Selection:
    """Fit each K in `candidates`, and keep the fit with the lowest criterion.

    `options` go to `fit_mixture`. Each K compiles once; the choice is made outside `jit`.
    """
    check_option("criterion", criterion, ("bic", "aic"))
    rows, best, scores = as_rows(x), None, {}
    for count in sorted({check_integer("candidates", k, 1) for k in candidates}):
        fit = fit_mixture(key, rows, count, **options)
        scores[count] = getattr(fit, criterion)
        if best is None or scores[count] < getattr(best, criterion):
            best = fit
    if best is None:
        raise ValueError("candidates is empty: give at least one number of components.")
    return Selection(best, scores)
