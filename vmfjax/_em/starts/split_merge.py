"""Rounds of exchanges, each of which is judged after a few steps of EM."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmfjax._backend import scoped
from vmfjax._backend.control import select
from vmfjax._em import progress
from vmfjax._em.collapse import spurious_likelihood
from vmfjax._em.iterate import iterate
from vmfjax._em.kmeans import plain_solver
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, scorer_of
from vmfjax._em.plan import Plan
from vmfjax._em.scores import row_losses
from vmfjax._em.starts.exchanges import bisect, propose
from vmfjax._em.starts.randomness import Stream, fork
from vmfjax._em.statistics import Statistics
from vmfjax._em.stopping import gain_scale
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, Scalar, Seed

# A round earns another if it has gained this share of `gain_scale`.
LEAST_GAIN = 5e-4
# In a fresh search, EM may turn a promised loss of this share, divided by K, into a gain.
RECOVERABLE_LOSS = 0.04


class _Round(NamedTuple):
    number: Count
    trial: Statistics
    best: tuple[Params, Statistics]
    merit: Scalar
    go: Flag


@scoped("exchanges")
def split_and_merge(
    data: Data, seed: Seed, start: Statistics, fresh: Flag, options: Options, plan: Plan
) -> tuple[Params, Statistics]:
    """Rounds of exchanges, while they gain. Unless `fresh`, the `start` was found on other rows."""
    xp, rounds, options = data.xp, plan.rounds, replace(options, hard=plan.hard_trials)
    solver = plain_solver(data, replace(options, progress=False), plan.trial_stopping, False)
    loss = fresh.astype(data.dtype) * (RECOVERABLE_LOSS / options.n_components)

    def step(state: _Round) -> _Round:
        run, number = iterate(solver, state.trial), state.number + 1
        merit = run.objective - spurious_likelihood(data, run.params, run.stats, options)
        best = select(merit > state.merit, (run.params, run.stats), state.best)
        scale = gain_scale(run.params, run.stats)
        gained = (number == 1) | (merit - state.merit > LEAST_GAIN * scale)
        wanted = gained & (number <= rounds)

        def exchange() -> tuple[Statistics, Flag]:
            params = best[0]
            assigned = row_losses(data, scorer_of(data, params, options))
            parts = bisect(data, fork(seed, Stream.CUT, number), params.directions, *assigned)
            stats, changed = propose(data, parts, params, -loss * scale, options)
            return stats, wanted & xp.any(changed)

        kept = state.trial, wanted
        trial, go = data.if_needed(wanted, exchange, lambda: kept) if rounds else kept
        if options.progress:
            progress.report("exchanges", None, number, ~go)
        merit = xp.maximum(merit, state.merit)
        return _Round(number=number, trial=trial, best=best, merit=merit, go=go)

    state = _Round(
        number=xp.asarray(0, np.int32),
        trial=start,
        best=(Params.blank(data, options.n_components), start),
        merit=xp.asarray(-np.inf, data.dtype),
        go=xp.asarray(True),
    )
    return data.loop(lambda state: state.go, step, state).best
