"""Single EM steps: on all the data, and online."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import is_traced
from vmfjax._checks import check_same_dim
from vmfjax._mixture.implicit import refuse_gradient
from vmfjax._mixture.model import Mixture
from vmfjax._mixture.statistics import Statistics, expect
from vmfjax._mixture.update import Assignment, FitMethod, Rules, maximize
from vmfjax._rows.reading import WeightedRows, read


def _check_mixture(mixture: Any) -> None:
    if not isinstance(mixture, Mixture):
        raise TypeError(f"mixture must be a Mixture, got {type(mixture).__name__}.")


@jax.jit
def _expect(mixture: Mixture, given: WeightedRows, rules: Rules) -> Statistics:
    check_same_dim("x", given.rows.shape[1], mixture.dim)
    scorer = jax.tree.map(lambda a: a.astype(given.rows.dtype), mixture._scorer())
    if rules.hard:
        scorer = refuse_gradient(scorer, "A hard step, with respect to its mixture,")
    return expect(given.data(), scorer, rules.hard)


@jax.jit
def _maximize(stats: Statistics, mixture: Mixture, rules: Rules) -> Mixture:
    return Mixture._of(*maximize(stats, mixture._params(stats.sums.dtype), rules)[:3])


def em_step(
    mixture: Mixture,
    x: Any,
    *,
    assignment: Assignment = "soft",
    tied: bool = False,
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    method: FitMethod = "table",
    concentration: ArrayLike | None = None,
    min_weight: float = 0.0,
) -> Mixture:
    """One EM step from `mixture`. The options are those of `fit_mixture`.

    A soft step is differentiable in `mixture`, `x` and `sample_weight`. A hard step is
    differentiable in the last two, with its assignments held fixed.
    """
    _check_mixture(mixture)
    shape = mixture.n_components, mixture.dim
    rules = Rules.checked(
        shape, assignment, tied, method, max_concentration, concentration, min_weight
    )
    given = read(x, sample_weight)
    return _maximize(given.rows.run(_expect)(mixture, given, rules), mixture, rules)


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
    _statistics: Statistics


def online_init(mixture: Mixture) -> OnlineState:
    """Begin online EM from `mixture`, for example a fit of the first batch."""
    _check_mixture(mixture)
    mixture._check_single()
    weights = mixture.weights
    zero = jnp.zeros((), weights.dtype)
    return OnlineState(mixture, zero, Statistics(weights, weights[:, None] * mixture.means, zero))


@jax.jit
def _blend(
    state: OnlineState, new: Statistics, mass: Array, decay: Any, rules: Rules
) -> OnlineState:
    mass, new = jax.tree.map(lambda a: a.astype(state.total_weight.dtype), (mass, new))
    total = state.total_weight + mass
    # The batch's share of all weight, raised so that old batches fade. The start counts as
    # a little data, so that a component which the first batch misses does not empty.
    rate = (1 - 1e-3) * (mass / total) ** jnp.asarray(decay, mass.dtype)
    stats = jax.tree.map(lambda old, new: old + rate * (new - old), state._statistics, new)
    return OnlineState(_maximize(stats, state.mixture, rules), total, stats)


def online_step(
    state: OnlineState,
    x: Any,
    *,
    decay: float = 0.7,
    assignment: Assignment = "soft",
    tied: bool = False,
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    concentration: ArrayLike | None = None,
) -> OnlineState:
    """Update with one batch, for data that is seen once and in no particular order.

    Args:
        state: From `online_init` or the previous step.
        x: A batch of rows.
        decay: The t-th of equal batches moves the statistics by t^(−decay). 1 averages all
            batches; smaller values forget the start sooner, and above 0.5 still converge.

    The other options are those of `fit_mixture`.

    References:
        Cappé and Moulines (2009), "On-line expectation-maximization algorithm for latent
        data models".
    """
    if not isinstance(state, OnlineState):
        raise TypeError(f"state must come from online_init, got {type(state).__name__}.")
    if not is_traced(decay) and not 0 < np.asarray(decay) <= 1:
        raise ValueError(f"decay must be in (0, 1], got {decay!r}.")
    shape = state.mixture.n_components, state.mixture.dim
    rules = Rules.checked(shape, assignment, tied, "table", max_concentration, concentration, 0.0)
    given = read(x, sample_weight)
    stats = given.rows.run(_expect)(state.mixture, given, rules)
    return _blend(state, stats, given.mass(), decay, rules)
