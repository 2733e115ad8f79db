"""The loop that drives every solver, and what the solvers have in common.

A solver has `init`, `step` and `terminate`, and a state of its own. There are three: `em.EM`,
`accelerated.AcceleratedEM` and `kmeans.KMeans`. Each step is one pass over the rows.
"""

from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import set_at
from vmfjax._em import progress
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.statistics import Statistics
from vmfjax._em.stopping import Stopping
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Flag, IntN, Scalar

Initial = Params | Statistics  # Parameters to be scored, or clusters to take an M-step from.


class Run(NamedTuple):
    """A solver's present point."""

    params: Params
    stats: Statistics  # From an E-step under `params`.
    # `stats.objective` with the prior's term, and less the posteriors' KL if the estimator is
    # "marginal". For k-means it is the mean cosine minus 1.
    objective: Scalar
    n_iter: Count  # The pass that scores the start is step 0.
    converged: Flag
    tight: Any = None  # Whether k-means has found that it needs exact distances.
    labels: IntN | None = None  # Each row's cluster under `params`, if k-means has kept them.
    history: Any = None  # The objective after each step. `iterate` adds it at the end.

    @classmethod
    def before(cls, start: Initial, data: Data, model: Model) -> "Run":
        """The run before its first pass. What `start` does not give is a placeholder."""
        xp, lowest = data.xp, data.xp.asarray(-np.inf, data.dtype)
        if isinstance(start, Statistics):
            params, stats = Params.blank(data, model.n_components), start
        else:
            params, stats = start, start.statistics()
        # A start's directions count as known, so their posteriors are very narrow.
        params = model.with_posterior(params, xp.full_like(params.kappa, 1e6), data.summary())
        return cls(
            params=params,
            stats=stats,
            objective=lowest,
            n_iter=xp.asarray(-1, np.int32),
            converged=xp.asarray(False),
        )

    def is_over(self, stopping: Stopping) -> Flag:
        failed = namespace(self.objective).isnan(self.objective)
        return self.converged | failed | (self.n_iter >= stopping.max_iter)


class Solver(Protocol):
    """Its state is a pytree with a field `run`, which is a `Run`."""

    @property
    def data(self) -> Data: ...

    @property
    def stopping(self) -> Stopping: ...

    def init(self, start: Initial) -> Any: ...

    def step(self, state: Any) -> Any: ...

    def terminate(self, state: Any) -> Flag: ...


def iterate(solver: Solver, start: Initial, shown: bool = False, wanted: Flag | bool = True) -> Run:
    """Take the solver's steps from `start`. The history ends with the last value, or repeats it.

    If they are `shown`, they move a progress bar. Unless the run is `wanted`, it takes none.
    """
    data, length = solver.data, solver.stopping.history_length

    def step(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        run = (state := solver.step(carry[0])).run
        if shown:
            progress.report("EM", solver.stopping.given_limit, run.n_iter, solver.terminate(state))
        return state, set_at(carry[1], data.xp.minimum(run.n_iter, length), run.objective)

    first = solver.init(start), data.xp.zeros(length + 1, data.dtype)
    with jax.named_scope(f"vmfjax.{type(solver).__name__}"):
        state, history = data.loop(lambda carry: wanted & ~solver.terminate(carry[0]), step, first)
    run, steps = state.run, np.arange(1, length + 1, dtype=np.int32)
    return run._replace(history=data.xp.where(steps < run.n_iter, history[1:], run.objective))


def has_same_partition(old: Run, new: Run) -> Flag:
    """Whether a hard step has moved no row. A move would change the counts, or else gain."""
    return (new.stats.weights == old.stats.weights).all() & (new.objective <= old.objective)


def drops_a_component(old: Params, new: Params) -> Flag:
    return ((old.weights > 0) != (new.weights > 0)).any()
