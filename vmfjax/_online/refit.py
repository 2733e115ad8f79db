"""Corrections to an online fit, from the sample of rows that it has kept. They run on the host."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from vmfjax._em.em import m_step
from vmfjax._em.iterate import Run, gain_scale, iterate, tolerance
from vmfjax._em.kmeans import plain_solver
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, scorer_of
from vmfjax._em.scores import labels_of, row_losses
from vmfjax._em.solve import merit
from vmfjax._em.starts.exchanges import bisect
from vmfjax._em.starts.split_merge import LEAST_GAIN
from vmfjax._em.statistics import Statistics
from vmfjax._mixture.model import constrained
from vmfjax._mixture.scoring import parameters
from vmfjax._online.state import OnlineState, state_of, statistics_of
from vmfjax._rows.data import Data


def _params(data: Data, state: OnlineState, options: Options) -> Params:
    arrays = parameters(constrained(state.mixture), data.dtype)
    return Params.of_centers(arrays[1]) if options.kmeans else Params.of(*arrays)


def _renumbered(data: Data, run: Run, old: Params, options: Options) -> Run:
    """The run, with its components in the order that lets most rows keep their `old` labels."""
    overlap: Any = 1e-9 * data.mass * (old.directions @ run.params.directions.T).astype(float)
    labels = (labels_of(data, scorer_of(data, params, options)) for params in (old, run.params))
    np.add.at(overlap, tuple(labels), data.weight)
    if np.ndim(options.concentration):  # Each number has its own κ.
        overlap[options.concentration[:, None] != options.concentration] = -np.inf
    order = linear_sum_assignment(overlap, maximize=True)[1]
    arrays: Any = (None if a is None else a[order] for a in run.params)
    return run._replace(params=Params(*arrays), stats=run.stats.at(order))


def choose_refit(
    data: Data, fresh: Run, state: OnlineState, kept: float, options: Options
) -> tuple[Run, bool]:
    """The better of `fresh` and a run from `state`, and whether it should replace `state`.

    `data` has the share `kept` of the rows that `state` has seen.
    """
    old = _params(data, state, options)
    best = iterate(plain_solver(data, options), old)
    least = LEAST_GAIN * tolerance(best, options)
    if merit(data, fresh, options) > merit(data, best, options) + least:
        best = _renumbered(data, fresh, old, options)
    if kept == 1:
        return best, True
    # A fit to a sample explains K/N of the variance by chance, and loses as much on other rows.
    noise = 2 * (1 - kept) * options.n_components / data.size * gain_scale(best.params, best.stats)
    present = iterate(plain_solver(data, replace(options, max_iter=0)), old)
    return best, bool(merit(data, best, options) > merit(data, present, options) + noise)


def revive(data: Data, seed: Any, state: OnlineState, idle: Any, options: Options) -> OnlineState:
    """Give each `idle` component half of a cluster, taking those that gain most by a cut."""
    old = _params(data, state, options)
    parts = bisect(data, seed, old.directions, *row_losses(data, scorer_of(data, old, options)))
    whole, first_half, second_half, *_ = parts.scatter
    gains = whole - first_half - second_half
    divisible = np.flatnonzero(~idle & (parts.weights[1:3].min(axis=0) > 0))
    stats = Statistics(*map(np.array, statistics_of(state)))
    for j, k in zip(np.flatnonzero(idle), divisible[np.argsort(-gains[divisible])], strict=False):
        halves = parts.at((slice(1, 3), k)).scaled(stats.weights[k] / parts.weights[0, k])
        stats.weights[[k, j]], stats.sums[[k, j]], _, stats.scatter[[k, j]] = halves
    stats = stats.scaled(1 / stats.weights.sum())
    seen = replace(data, unit=state.total_weight / data.mass)
    return state_of(m_step(stats, old, options, seen.summary()), stats, state.total_weight, options)
