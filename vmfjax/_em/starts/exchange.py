"""Exchanges: merge two components that say the same, and split one that covers two clusters.

Annealing hands out components in proportion to mass, so a heavy cluster may get several while
two light ones share one. EM cannot move a component that far; an exchange can.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax._arrays import select
from vmfjax._backend import AnyArray, namespace, top_k, while_loop
from vmfjax._em import progress
from vmfjax._em.collapse import spurious_likelihood
from vmfjax._em.distances import rough_separations, separations
from vmfjax._em.loop import iterate
from vmfjax._em.options import Options
from vmfjax._em.starts.cuts import ClusterLikelihood, Cut, bisect
from vmfjax._em.starts.randomness import derive
from vmfjax._em.statistics import Statistics, merge
from vmfjax._em.update import Params, maximize
from vmfjax._rows.data import Data

_LEAST_GAIN = 25  # The gain, in tolerances, that earns another round.


def _merge_gains(data: Data, value: ClusterLikelihood, a: Statistics, b: Statistics) -> AnyArray:
    """For each cluster of `a` and each of `b`, what joining them gains; as a rule, a loss."""
    xp, means = data.xp, (a.means(), b.means())
    tight = b.any_tight() & data.rows.has_differences
    apart = data.if_needed(tight, lambda: separations(*means), lambda: rough_separations(*means))
    shares = xp.maximum(a.counts[:, None] + b.counts[None], 1e-30)
    scatter = a.scatter[:, None] + b.scatter[None]
    scatter += a.counts[:, None] * b.counts[None] / shares * xp.maximum(apart, 0)
    before = value(a.counts, a.spreads())[:, None] + value(b.counts, b.spreads())[None]
    return xp.where(
        xp.eye(len(shares), dtype=bool), -np.inf, value(shares, scatter / shares) - before
    )


class _Choice(NamedTuple):
    go: AnyArray
    free: AnyArray  # (K,) Which clusters no exchange has touched.
    first: AnyArray  # (K,) The two parts that each new component is the sum of. Clusters are
    second: AnyArray  # numbered from 0, lighter halves from K and heavier from 2K; 3K is nothing.
    gain: AnyArray


def _choose(split: AnyArray, merged: AnyArray, rejoined: AnyArray) -> _Choice:
    """The most promising exchange, and every further one that promises a gain.

    An exchange splits k, and joins j either to a third cluster i or to the heavier half of k.
    """
    xp, count = namespace(split), len(split)
    index = xp.arange(count, dtype=np.int32)

    # Only each cluster's best few partners are considered.
    merges, rejoins = (top_k(gains, min(count, 8)) for gains in (merged, rejoined))

    def best_pair(pairs: Any, free: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        gains, partners = pairs
        gains = xp.where(free[:, None] & free[partners], gains, -np.inf).ravel()
        best = gains.argmax()
        return gains[best], best // partners.shape[1], partners.ravel()[best].astype(best.dtype)

    def step(choice: _Choice) -> _Choice:
        loss, i, j = best_pair(merges, choice.free)
        splits = xp.where(choice.free & (index != i) & (index != j), split, -np.inf)
        by_three = loss + splits.max(), i, j, splits.argmax()
        gain, own, other = best_pair(rejoins, choice.free)
        three = by_three[0] >= gain
        gain, i, j, k = select(three, by_three, (gain, own, other, own))
        go = gain > xp.where(choice.free.all(), -np.inf, 0)
        at_i, at_j, at_k = ((index == a) & go for a in (i, j, k))
        first = xp.where(at_j, count + k, xp.where(at_k, 2 * count + k, choice.first))
        second = xp.where(at_i, j, choice.second)
        free = choice.free & ~(at_i | at_j | at_k)
        gain = choice.gain + xp.where(go, gain, 0)
        return _Choice(go, free, first.astype(np.int32), second.astype(np.int32), gain)

    nothing = xp.full_like(index, 3 * count)
    start = _Choice(xp.asarray(True), index >= 0, index, nothing, xp.zeros((), split.dtype))
    return while_loop(lambda choice: choice.go, step, start, split)


def _propose(data: Data, params: Params, cut: Cut, options: Options) -> tuple[Params, AnyArray]:
    """The components after the exchanges, and the gain that they promise."""
    xp, value = data.xp, ClusterLikelihood(data, params, options, cut.whole)
    merged = _merge_gains(data, value, cut.whole, cut.whole)
    rejoined = _merge_gains(data, value, cut.heavier, cut.whole) + cut.gain[:, None]
    choice = _choose(cut.gain, merged, rejoined)
    parts = [
        xp.concatenate([*arrays, 0 * arrays[0][:1]])
        for arrays in zip(*((s.counts, s.sums, s.scatter) for s in cut[:3]), strict=True)
    ]
    first, second = (
        Statistics(parts[0][i], parts[1][i], cut.whole.objective, parts[2][i])
        for i in (choice.first, choice.second)
    )
    return maximize(data, merge(first, second), params, options), choice.gain


class _Round(NamedTuple):
    number: AnyArray
    trial: Params
    best: Params
    merit: AnyArray
    done: AnyArray


def improve(
    data: Data,
    seed: AnyArray,
    starts: list[Params],
    options: Options,
    rounds: int,
    recoverable_loss: float,
) -> Params:
    """Take the best of `starts`, then try up to `rounds` of exchanges until one gains nothing.

    Every trial is judged after at most `options.max_iter` EM steps. Those can turn a promised
    loss into a gain, so a round is tried unless it promises to lose `recoverable_loss` tolerances.
    """
    xp, stacked = data.xp, jax.tree.map(lambda *a: data.xp.stack(a), *starts)
    n_rounds = len(starts) + rounds
    quietly = replace(options, progress=False)

    def step(state: _Round) -> _Round:
        run = iterate(data, state.trial, quietly)
        merit = run.objective - spurious_likelihood(data, run.params, options)
        number = state.number + 1
        best = select(merit > state.merit, run.params, state.best)
        failed = (number > len(starts)) & ~(merit - state.merit > _LEAST_GAIN * run.tolerance)
        done = failed | (number == n_rounds)
        trial = jax.tree.map(lambda a: a[xp.minimum(number, len(starts) - 1)], stacked)
        wanted = ~done & (number >= len(starts))

        def exchange() -> tuple[Params, AnyArray]:
            cut = bisect(data, derive(seed, number), best, options)
            proposal, promise = _propose(data, best, cut, options)
            return select(wanted, proposal, trial), done | (
                wanted & ~(promise > -recoverable_loss * run.tolerance)
            )

        if rounds:
            trial, done = data.if_needed(wanted, exchange, lambda: (trial, done))
        if options.progress:
            progress.report("exchanges", None, number, done)
        return _Round(number, trial, best, xp.maximum(merit, state.merit), done)

    lowest = xp.asarray(-np.inf, data.dtype)
    state = _Round(xp.asarray(0, np.int32), starts[0], starts[0], lowest, xp.asarray(False))
    return data.loop(lambda state: ~state.done, step, state).best
