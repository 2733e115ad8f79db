"""Single EM steps: on all the data, and online."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import jax
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import is_traced, namespace, place_beside, select, to_device, to_host
from vmfjax._checks import check_number, check_same_dim
from vmfjax._distribution.concentration import Estimator
from vmfjax._em.implicit import refuse_gradient
from vmfjax._em.options import Assignment, FitMethod, Options, checked_options
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics, expect_resolved, merge
from vmfjax._em.update import Params, at_cap, maximize, with_posterior
from vmfjax._masking import nan_unless, stand_in
from vmfjax._mixture.model import Mixture, check_single, mixture_of, parameters, scorer
from vmfjax._mixture.precision import warn_of_cap
from vmfjax._mixture.validity import nan_for_bad_input
from vmfjax._radial.log_partition import mean_length, moments
from vmfjax._rows.checks import NoWeightError
from vmfjax._rows.data import Data
from vmfjax._rows.reading import read
from vmfjax._types import BoolK, FloatK

T = TypeVar("T")


def _scorer(
    data: Data, mixture: Mixture, options: Options, posterior_kappa: FloatK | None = None
) -> Scorer:
    if options.hard and is_traced(mixture):
        mixture = refuse_gradient(mixture, "A hard step, with respect to its mixture,")
    if options.kmeans:
        return Scorer.of_centers(data, mixture.mean_directions.astype(data.dtype))
    return scorer(mixture, data.dtype, options.hard, posterior_kappa)


@nan_for_bad_input
def _step(data: Data, mixture: Mixture, options: Options) -> tuple[Mixture, BoolK]:
    previous = Params.of(*parameters(mixture, data.dtype))
    stats = expect_resolved(data, _scorer(data, mixture, options), options.hard)
    if options.estimator == "marginal":
        # A mixture does not say how certain its directions are; that first pass does.
        previous = with_posterior(data, previous, stats.counts * stats.lengths(), options)
        uncertain = _scorer(data, mixture, options, previous.posterior_kappa)
        stats = expect_resolved(data, uncertain, options.hard)
    params = maximize(data, stats, previous, options)
    return mixture_of(params, stats, options), at_cap(data, params, options)


def _run(
    step: Callable[..., tuple[T, BoolK]], x: Any, weight: Any, dim: int, args: Any, options: Options
) -> T:
    """`step(data, *args, options)`, with a warning if it reaches the cap."""
    given = read(x, weight, options.count, args, options)
    check_same_dim("x", given.rows.shape[1], dim)
    new, capped = given.run(step, *args, options)
    warn_of_cap(capped, given.rows, options, stacklevel=4)
    return given.deliver(new)


def em_step(
    mixture: Mixture,
    x: Any,
    *,
    assignment: Assignment = "soft",
    tied: bool = False,
    estimator: Estimator = "ml",
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    method: FitMethod = "table",
    concentration: ArrayLike | None = None,
    min_weight: float = 0.0,
) -> Mixture:
    """One EM step from `mixture`. The options are those of `fit_mixture`.

    A soft step is differentiable in `mixture`, `x` and `sample_weight`. A hard step is
    differentiable in the last two, with its assignments held fixed. When the step is a layer of a
    network, pass `max_concentration`: a component that is left with one row has no finite κ.
    """
    check_single(mixture)
    options = checked_options(
        mixture.n_components,
        assignment=assignment,
        tied=tied,
        estimator=estimator,
        method=method,
        max_concentration=max_concentration,
        concentration=concentration,
        min_weight=min_weight,
    )
    return _run(_step, x, sample_weight, mixture.dim, [mixture], options)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OnlineState:
    """The state of online EM; a pytree.

    Attributes:
        mixture: The current estimate.
        total_weight: The number of rows seen, or the sum of their weights.
    """

    mixture: Mixture
    total_weight: Array
    _statistics: Statistics = field(repr=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        from vmfjax.compat._fields import statistics

        self.__dict__.update(state, _statistics=statistics(*state["_statistics"]))


def resume_online(mixture: Mixture, total_weight: float) -> OnlineState:
    """The state in which `mixture` has been fitted to rows of that weight."""
    weights, directions, kappa = parameters(mixture, mixture.weights.dtype)
    xp = namespace(weights)
    total, valid = xp.asarray(total_weight, weights.dtype), xp.isfinite(weights + kappa)
    weights, kappa = stand_in(valid, weights, 1), stand_in(valid, kappa, 1)
    sums = (weights * mean_length(kappa, mixture.dim))[:, None] * directions
    scatter = weights * moments(kappa, mixture.dim).c
    counts, sums, scatter = (nan_unless(valid, a) for a in (weights, sums, scatter))
    return OnlineState(mixture, total, Statistics(counts, sums, 0 * total, scatter))


def online_init(mixture: Mixture) -> OnlineState:
    """Begin online EM from `mixture`, for example a fit of the first batch."""
    check_single(mixture)
    state = resume_online(mixture if is_traced(mixture) else to_host(mixture), 0)
    return to_device(state, place_beside(mixture))


def _advance(
    data: Data, state: OnlineState, decay: Any, options: Options
) -> tuple[OnlineState, BoolK]:
    new, capped = _absorb_batch(data, state, decay, options)
    # A batch with no weight leaves the state as it was.
    leaves, structure = jax.tree.flatten(new)
    leaves = select(data.unit == 0, jax.tree.leaves(state), leaves)
    return (jax.tree.unflatten(structure, leaves) if is_traced(new) else new), capped


@nan_for_bad_input
def _absorb_batch(
    data: Data, state: OnlineState, decay: Any, options: Options
) -> tuple[OnlineState, BoolK]:
    total = state.total_weight.astype(data.dtype) + data.total_weight()
    seen = replace(data, unit=total / data.mass)
    new = expect_resolved(data, online_scorer(seen, state, options), options.hard)
    # The batch's share of all weight, raised so that old batches fade.
    rate = (data.total_weight() / total) ** data.xp.asarray(decay, data.dtype)
    return absorb(seen, state, new, rate, options)


def online_scorer(seen: Data, state: OnlineState, options: Options) -> Scorer:
    """Here and below, `seen` are rows that have the weight of all so far."""
    if options.estimator == "ml":
        return _scorer(seen, state.mixture, options)
    old, params = state._statistics, Params.of(*parameters(state.mixture, seen.dtype))
    params = with_posterior(seen, params, (old.counts * old.lengths()).astype(seen.dtype), options)
    return _scorer(seen, state.mixture, options, params.posterior_kappa)


def absorb(
    seen: Data, state: OnlineState, new: Statistics, rate: Any, options: Options
) -> tuple[OnlineState, BoolK]:
    """The state in which `new` has the share `rate`, and its components at the cap."""
    dtype, total = state.total_weight.dtype, seen.total_weight()
    old = jax.tree.map(lambda a: a.astype(seen.dtype), state._statistics)
    previous = Params.of(*parameters(state.mixture, seen.dtype))
    stats = merge(old.scaled(1 - rate), new.scaled(rate))
    # A component that the first batch misses lives on, as a little of the start.
    missed = (state.total_weight == 0) & (stats.counts < 1e-3 * old.counts)
    stats = merge(old.scaled(1e-3 * missed.astype(seen.dtype)), stats)
    stats = stats.scaled(1 / stats.counts.sum())
    params = maximize(seen, stats, previous, options)
    rounded, stats, total = jax.tree.map(lambda a: a.astype(dtype), (params, stats, total))
    return state_of(rounded, stats, total, options), at_cap(seen, params, options)


def state_of(params: Params, stats: Statistics, total: Any, options: Options) -> OnlineState:
    params = params._replace(weights=stats.counts) if options.kmeans else params
    return OnlineState(mixture_of(params, stats, options), total, stats)


def check_decay(decay: Any) -> None:
    check_number("decay", decay, lambda v: 0 < v <= 1, "in (0, 1]")


def online_step(
    state: OnlineState,
    x: Any,
    *,
    decay: float = 0.7,
    assignment: Assignment = "soft",
    tied: bool = False,
    estimator: Estimator = "ml",
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    concentration: ArrayLike | None = None,
) -> OnlineState:
    """Update with one batch, for data that is seen once and in no particular order.

    Args:
        state: From `online_init` or the previous step.
        x: A batch of rows. If all their weights are 0, the state is returned as it was.
        decay: The t-th of equal batches moves the statistics by t^(−decay). 1 averages all
            batches; smaller values forget the start sooner, and above 0.5 still converge.

    The other options are those of `fit_mixture`.

    References:
        Cappé and Moulines (2009), "On-line expectation-maximization algorithm for latent
        data models".
    """
    if not isinstance(state, OnlineState):
        raise TypeError(f"state must come from online_init, got {type(state).__name__}.")
    check_decay(decay)
    check_single(state.mixture)
    options = checked_options(
        state.mixture.n_components,
        assignment=assignment,
        tied=tied,
        estimator=estimator,
        max_concentration=max_concentration,
        concentration=concentration,
    )
    try:
        return _run(_advance, x, sample_weight, state.mixture.dim, [state, decay], options)
    except NoWeightError:
        return state
