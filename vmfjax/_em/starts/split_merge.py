"""Rounds of exchanges, each of which is judged after a few steps of EM."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmfjax._backend import select
from vmfjax._em import progress, tuning
from vmfjax._em.collapse import spurious_likelihood
from vmfjax._em.em import run_em
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params
from vmfjax._em.run import scorer_of, tolerance
from vmfjax._em.scores import row_losses
from vmfjax._em.starts.cuts import bisect
from vmfjax._em.starts.exchanges import propose
from vmfjax._em.starts.randomness import fork
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, Scalar, Seed


class _Round(NamedTuple):
    number: Count
    trial: Statistics
    best: tuple[Params, Statistics]
    merit: Scalar
    go: Flag


def split_and_merge(
    data: Data, seed: Seed, starts: list[Statistics], options: Options, rounds: int, loss: float
) -> tuple[Params, Statistics]:
    """Take the better of one or two `starts`, then up to `rounds` of exchanges while they gain.

    Every trial is judged after at most `options.max_iter` EM steps. Those can turn a promised
    loss into a gain, so a round is tried unless it promises to lose over `loss` tolerances.
    """
    xp, quietly = data.xp, replace(options, progress=False)

    def step(state: _Round) -> _Round:
        run, number = run_em(data, state.trial, quietly, trial=True), state.number + 1
        merit = run.objective - spurious_likelihood(data, run.params, options)
        best = select(merit > state.merit, (run.params, run.stats), state.best)
        least = tolerance(run.params, run.stats, options)
        gained = (number <= len(starts)) | (merit - state.merit > tuning.LEAST_GAIN * least)
        trial, go = starts[-1], gained & (number < len(starts) + rounds)
        wanted = go & (number >= len(starts))

        def exchange() -> tuple[Statistics, Flag]:
            params = best[0]
            assigned = row_losses(data, scorer_of(data, params, options))
            parts = bisect(data, fork(seed, number), params.directions, *assigned)
            stats, changed = propose(data, parts, params, -loss * least, options)
            proposal = stats, xp.any(changed)
            return proposal if len(starts) == 1 else select(wanted, proposal, (trial, go))

        if rounds:
            trial, more = data.if_needed(wanted, exchange, lambda: (trial, go))
            go &= more
        if options.progress:
            progress.report("exchanges", None, number, ~go)
        return _Round(number, trial, best, xp.maximum(merit, state.merit), go)

    blank, lowest = Params.blank(data, options.n_components), xp.asarray(-np.inf, data.dtype)
    state = _Round(xp.asarray(0, np.int32), starts[0], (blank, starts[0]), lowest, xp.asarray(True))
    return data.loop(lambda state: state.go, step, state).best
