"""A second chance for components that have lost all their rows, which EM never gives back."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vmfjax._backend.arrays import replace_rows, top_k
from vmfjax._backend.control import select, while_loop
from vmfjax._em.iterate import Run
from vmfjax._em.kmeans import rows_at
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.scores import row_losses
from vmfjax._em.starts.given import held
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, Count, Flag, Scalar

# A component with fewer rows than this has lost them all.
NO_ROWS = 0.1


class _State(NamedTuple):
    start: Params
    best: Run
    merit: Scalar
    n_runs: Count
    go: Flag


def _restarted(data: Data, params: Params, lost: BoolK, unused: BoolK, model: Model) -> Params:
    """The `lost` components move to the rows that fit worst, and all share the rows anew."""
    xp, worst = data.xp, top_k(row_losses(data, params.scorer())[1], len(lost))[1]
    rows = rows_at(data, worst[xp.maximum(xp.cumsum(lost) - 1, 0)])
    directions = replace_rows(1 * params.directions, lost & xp.any(rows != 0, axis=1), rows)
    new = held(data, directions, model, tied=True)
    weights = xp.where(unused, 0, new.weights + data.row_share)
    return model.project(weights / weights.sum(), directions, new.kappa, data.summary())


def with_revivals(
    data: Data,
    start: Params,
    unused: BoolK,
    model: Model,
    run_from: Callable[[Params, Flag], Run],
    merit_of: Callable[[Run], Scalar],
    history_length: int,
) -> Run:
    """A run from `start`; and while it ends with lost components, another, as long as that gains.

    The `unused` components stay empty.
    """
    xp = data.xp

    def step(state: _State) -> _State:
        # Under `vmap`, a member that has ended takes no more steps while others run again.
        run, first = run_from(state.start, state.go), state.n_runs == 0
        shares = model.with_prior(run.stats, data.summary()).weights
        lost = (shares < NO_ROWS * data.row_share) & model.is_cluster & ~unused
        # A merit may cost a pass, and a first run that has lost nothing is compared with no other.
        merit = data.if_needed(~first | lost.any(), lambda: merit_of(run), lambda: run.objective)
        better = first | (run.converged & (merit > state.merit))
        go = better & run.converged & lost.any() & (state.n_runs < model.n_components)
        again = data.if_needed(
            go, lambda: _restarted(data, run.params, lost, unused, model), lambda: state.start
        )
        return _State(again, select(better, run, state.best), merit, state.n_runs + 1, go)

    blank = Run.before(start, data, model)._replace(history=xp.zeros(history_length, data.dtype))
    state = _State(start, blank, blank.objective, xp.asarray(0, np.int32), xp.asarray(True))
    return while_loop(lambda state: state.go, step, state, data.weight).best
