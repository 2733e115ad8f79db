"""Rounds of exchanges, each of which is judged after a few steps of EM."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend import scoped
from vmfjax._backend.control import select
from vmfjax._em import progress
from vmfjax._em.collapse import spurious_likelihood
from vmfjax._em.iterate import iterate, tolerance
from vmfjax._em.kmeans import plain_solver
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, scorer_of
from vmfjax._em.scores import row_losses
from vmfjax._em.starts.exchanges import bisect, propose
from vmfjax._em.starts.peaks import may_have_peaks, propose_peak
from vmfjax._em.starts.randomness import fork
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, Scalar, Seed

# A round is judged after this many steps of EM.
TRIAL_STEPS = 8
# It earns another round if it has gained this many tolerances.
LEAST_GAIN = 25


class _Round(NamedTuple):
    number: Count
    trial: Statistics
    best: tuple[Params, Statistics]
    merit: Scalar
    n_peaks: Count  # The trials so far that have looked for a peak. They come last.
    go: Flag


@scoped("exchanges")
def split_and_merge(
    data: Data, seed: Seed, starts: list[Statistics], options: Options, rounds: int, loss: Any
) -> tuple[Params, Statistics]:
    """Take the better of one or two `starts`, then up to `rounds` of exchanges while they gain.

    Every trial is judged after at most `options.max_iter` EM steps. Those can turn a promised
    loss into a gain, so a round is tried unless it promises to lose over `loss` tolerances.
    As many rounds may follow that look for a peak on a base.
    """
    xp, solver = data.xp, plain_solver(data, replace(options, progress=False), trial=True)

    def step(state: _Round) -> _Round:
        run, number = iterate(solver, state.trial), state.number + 1
        merit = run.objective - spurious_likelihood(data, run.params, run.stats, options)
        best = select(merit > state.merit, (run.params, run.stats), state.best)
        least = tolerance(run, options)
        gained = (number <= len(starts)) | (merit - state.merit > LEAST_GAIN * least)
        trial, go, n_peaks = starts[-1], number < len(starts), state.n_peaks

        def exchange() -> tuple[Statistics, Flag]:
            params = best[0]
            assigned = row_losses(data, scorer_of(data, params, options))
            parts = bisect(data, fork(seed, number), params.directions, *assigned)
            stats, changed = propose(data, parts, params, -loss * least, options)
            return stats, xp.any(changed)

        def attempt(wanted: Flag, proposal: Callable[[], Any]) -> tuple[Statistics, Flag]:
            kept = trial, go
            return data.if_needed(wanted, lambda: select(wanted, proposal(), kept), lambda: kept)

        if rounds:
            wanted = ~go & gained & (n_peaks == 0) & (number < len(starts) + rounds)
            trial, go = attempt(wanted, exchange)
        if rounds and may_have_peaks(data, options):
            wanted = ~go & ((n_peaks == 0) | (merit > state.merit)) & (n_peaks < rounds)
            trial, go = attempt(wanted, lambda: propose_peak(data, *best, options))
            n_peaks = n_peaks + wanted
        if options.progress:
            progress.report("exchanges", None, number, ~go)
        merit = xp.maximum(merit, state.merit)
        return _Round(number=number, trial=trial, best=best, merit=merit, n_peaks=n_peaks, go=go)

    zero = xp.asarray(0, np.int32)
    state = _Round(
        number=zero,
        trial=starts[0],
        best=(Params.blank(data, options.n_components), starts[0]),
        merit=xp.asarray(-np.inf, data.dtype),
        n_peaks=zero,
        go=xp.asarray(True),
    )
    return data.loop(lambda state: state.go, step, state).best
