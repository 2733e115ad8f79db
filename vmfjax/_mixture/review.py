"""Second thoughts about an online fit, on the rows that it has kept. They run on the host."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from vmfjax._em import tuning
from vmfjax._em.loop import Run, iterate, scorer_of, spread, tolerance
from vmfjax._em.options import Options
from vmfjax._em.scores import labels_of
from vmfjax._em.solve import merit
from vmfjax._em.starts.cuts import bisect
from vmfjax._em.statistics import Statistics
from vmfjax._em.update import Params, maximize
from vmfjax._mixture.model import parameters
from vmfjax._mixture.steps import OnlineState, state_of
from vmfjax._rows.data import Data


def _params(data: Data, state: OnlineState, options: Options) -> Params:
    arrays = parameters(state.mixture, data.dtype)
    return Params.of_centers(arrays[1]) if options.kmeans else Params.of(*arrays)


def _renumbered(data: Data, run: Run, old: Params, options: Options) -> Run:
    """So that as many rows as possible keep their `old` labels."""
    overlap: Any = 1e-9 * data.mass * (old.directions @ run.params.directions.T).astype(float)
    labels = (labels_of(data, scorer_of(data, params, options)) for params in (old, run.params))
    np.add.at(overlap, tuple(labels), data.weight)
    if np.ndim(options.concentration):  # Each number has its own κ.
        overlap[options.concentration[:, None] != options.concentration] = -np.inf
    order = linear_sum_assignment(overlap, maximize=True)[1]
    arrays: Any = (None if a is None else a[order] for a in run.params)
    return run._replace(params=Params(*arrays), stats=run.stats.at(order))


def review(
    data: Data, fresh: Run, state: OnlineState, kept: float, options: Options
) -> tuple[Run, bool]:
    """The better of `fresh` and a run from `state`, and whether it should replace `state`.

    `data` has the share `kept` of the rows that `state` has seen.
    """
    old = _params(data, state, options)
    best = iterate(data, old, options)
    least = tuning.LEAST_GAIN * tolerance(best.params, best.stats, options)
    if merit(data, fresh, options) > merit(data, best, options) + least:
        best = _renumbered(data, fresh, old, options)
    if kept == 1:
        return best, True
    # A fit to a sample takes K/N of the spread for signal, and loses as much on other rows.
    noise = 2 * (1 - kept) * options.count / data.size * spread(best.params, best.stats)
    present = iterate(data, old, replace(options, max_iter=0))
    return best, bool(merit(data, best, options) > merit(data, present, options) + noise)


def revive(data: Data, seed: Any, state: OnlineState, idle: Any, options: Options) -> OnlineState:
    """Give each `idle` component half of a cluster, taking those that gain most by a cut."""
    old = _params(data, state, options)
    parts = bisect(data, seed, scorer_of(data, old, options))
    gains = parts.scatter[0] - parts.scatter[1] - parts.scatter[2]
    divisible = np.flatnonzero(~idle & (parts.counts[1:3].min(axis=0) > 0))
    stats = Statistics(*map(np.array, state._statistics))
    for j, k in zip(np.flatnonzero(idle), divisible[np.argsort(-gains[divisible])], strict=False):
        halves = parts.at((slice(1, 3), k)).scaled(stats.counts[k] / parts.counts[0, k])
        stats.counts[[k, j]], stats.sums[[k, j]], _, stats.scatter[[k, j]] = halves
    stats = stats.scaled(1 / stats.counts.sum())
    seen = replace(data, unit=state.total_weight / data.mass)
    return state_of(maximize(seen, stats, old, options), stats, state.total_weight, options)
