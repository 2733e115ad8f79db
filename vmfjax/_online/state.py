"""Online EM: a moving average of the sufficient statistics, and an M-step after each batch."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import is_traced, namespace
from vmfjax._backend.control import select
from vmfjax._backend.placement import place_beside, snapshot, to_device, to_host
from vmfjax._checks import check_number
from vmfjax._distribution.concentration import Estimator
from vmfjax._em.em import centered_e_step
from vmfjax._em.model import FitMethod, Model
from vmfjax._em.options import Assignment, checked_model
from vmfjax._em.parameters import Params
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics, merge
from vmfjax._masking import nan_unless, stand_in
from vmfjax._mixture.conversions import mixture_of, params_of
from vmfjax._mixture.mixture import Mixture, check_single
from vmfjax._mixture.steps import run_step, step_scorer
from vmfjax._mixture.summing import summary_of
from vmfjax._mixture.validity import nan_for_bad_input
from vmfjax._rows.checks import NoWeightError
from vmfjax._rows.data import Data, RowSummary
from vmfjax._types import BoolK, FloatK, FloatKD, RowsLike, Scalar
from vmfjax.compat._states import online_statistics


class StoredStatistics(NamedTuple):
    """`Statistics`, under the field names that users' checkpoints have."""

    counts: FloatK
    sums: FloatKD
    objective: Scalar
    scatter: FloatK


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
    _statistics: StoredStatistics = field(repr=False)

    def __post_init__(self) -> None:
        # A stored structure may bring another kind of tuple.
        if isinstance(self._statistics, tuple) and type(self._statistics) is not StoredStatistics:
            self.__setstate__(vars(self))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_statistics": tuple(self._statistics)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(
            state, _statistics=StoredStatistics(*online_statistics(*state["_statistics"]))
        )


def statistics_of(state: OnlineState) -> Statistics:
    return Statistics.of(*state._statistics)


def resume_online(mixture: Mixture, model: Model, rows: RowSummary) -> OnlineState:
    """The state in which `mixture` has been fitted to these `rows`."""
    weights, directions, kappa, *_ = params_of(mixture, mixture.weights.dtype)
    xp = namespace(weights)
    total, valid = xp.asarray(rows.total_weight, weights.dtype), xp.isfinite(weights + kappa)
    params = Params.of(stand_in(valid, weights, 1), directions, stand_in(valid, kappa, 1))
    counts, sums, _, scatter, _ = model.statistics_behind(params, rows)
    counts, sums, scatter = (nan_unless(valid, a) for a in (counts, sums, scatter))
    return OnlineState(mixture, total, StoredStatistics(counts, sums, 0 * total, scatter))


def online_init(mixture: Mixture) -> OnlineState:
    """Begin online EM.

    Args:
        mixture: The first estimate, for example a fit of the first batch.

    Returns:
        An `OnlineState` that has seen no rows.
    """
    check_single(mixture)
    own = mixture if is_traced(mixture) else snapshot(to_host(mixture))
    state = resume_online(
        own, Model(n_components=own.n_components), summary_of(0.0, own.mean_directions)
    )
    return to_device(state, place_beside(mixture))


def _advance(data: Data, state: OnlineState, decay: Any, model: Model) -> tuple[OnlineState, BoolK]:
    new, capped = _absorb_batch(data, state, decay, model)
    # A batch with no weight leaves the state as it was.
    leaves, structure = jax.tree.flatten(new)
    leaves = select(data.unit == 0, jax.tree.leaves(state), leaves)
    return (jax.tree.unflatten(structure, leaves) if is_traced(new) else new), capped


@nan_for_bad_input
def _absorb_batch(
    data: Data, state: OnlineState, decay: Any, model: Model
) -> tuple[OnlineState, BoolK]:
    total = state.total_weight.astype(data.dtype) + data.total_weight()
    share = data.total_weight() / total
    seen = replace(data, unit=total / data.mass, row_share=share * data.row_share)
    new = centered_e_step(data, online_scorer(seen, state, model), model.hard)
    # The batch's share of all weight, raised so that old batches fade.
    rate = share ** data.xp.asarray(decay, data.dtype)
    return absorb(seen, state, new, rate, model)


def online_scorer(seen: Data, state: OnlineState, model: Model) -> Scorer:
    """The scores for the next batch. `seen` are any rows, with the total weight of all so far."""
    if model.estimator == "ml":
        return step_scorer(seen, state.mixture, model)
    old, params = statistics_of(state), params_of(state.mixture, seen.dtype)
    norms = (old.weights * old.lengths()).astype(seen.dtype)
    params = model.with_posterior(params, norms, seen.summary())
    return step_scorer(seen, state.mixture, model, params.posterior_kappa)


def absorb(
    seen: Data,
    state: OnlineState,
    new: Statistics,
    rate: Any,
    model: Model,
    varieties: FloatK | None = None,
) -> tuple[OnlineState, BoolK]:
    """Mix the statistics `new` in with the share `rate`, and take an M-step.

    The statistics do not know which rows repeat, so the floor needs the clusters' `varieties`.
    Returns the new state, and which of its components are at the cap.
    """
    dtype, total = state.total_weight.dtype, seen.total_weight()
    old = jax.tree.map(lambda a: a.astype(seen.dtype), statistics_of(state))
    stats = merge(old.scaled(1 - rate), new.scaled(rate))
    # A thousandth of the start's statistics keeps alive a component that the first batch misses.
    missed = (state.total_weight == 0) & (stats.weights < 1e-3 * old.weights)
    stats = merge(old.scaled(1e-3 * missed.astype(seen.dtype)), stats)
    stats = stats.scaled(1 / stats.weights.sum())
    if varieties is not None:
        stats = stats._replace(repeats=(1 - varieties) * stats.weights**2)
    params = model.m_step(stats, params_of(state.mixture, seen.dtype), seen.summary())
    rounded, stats, total = jax.tree.map(lambda a: a.astype(dtype), (params, stats, total))
    capped = model.at_cap(params, seen.summary())
    return state_of(rounded, stats, total, model, state.mixture), capped


def state_of(
    params: Params, stats: Statistics, total: Any, model: Model, old: Mixture | None = None
) -> OnlineState:
    params = params._replace(weights=stats.weights) if model.kmeans else params
    return OnlineState(mixture_of(params, stats, model, old), total, StoredStatistics(*stats[:4]))


def check_decay(decay: Any) -> None:
    check_number("decay", decay, lambda v: 0 < v <= 1, "in (0, 1]")


def online_step(
    state: OnlineState,
    x: RowsLike,
    *,
    decay: float = 0.7,
    assignment: Assignment = "soft",
    tied: bool = False,
    estimator: Estimator = "ml",
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    concentration: ArrayLike | None = None,
    method: FitMethod = "table",
    min_weight: float = 0.0,
    equal_weights: bool = False,
    shrinkage: float | None = None,
    background: bool = False,
) -> OnlineState:
    """Update with one batch, for data that is seen once and in no particular order.

    The options that are not listed here are those of `em_step`.

    Args:
        state: From `online_init` or the previous step.
        x: A batch of rows. If all their weights are 0, the state is returned as it was.
        decay: The t-th of equal batches moves the statistics by t^(−decay). 1 averages all
            batches; smaller values forget the start sooner, and above 0.5 still converge.

    Returns:
        The new `OnlineState`.

    References:
        Cappé and Moulines (2009), "On-line expectation-maximization algorithm for latent
        data models".
    """
    if not isinstance(state, OnlineState):
        raise TypeError(f"state must come from online_init, got {type(state).__name__}.")
    check_decay(decay)
    check_single(state.mixture)
    model = checked_model(
        state.mixture.n_components,
        assignment=assignment,
        tied=tied,
        estimator=estimator,
        max_concentration=max_concentration,
        concentration=concentration,
        method=method,
        min_weight=min_weight,
        equal_weights=equal_weights,
        shrinkage=shrinkage,
        background=background,
    )
    try:
        return run_step(_advance, x, sample_weight, state.mixture.dim, [state, decay], model)
    except NoWeightError:
        return state
