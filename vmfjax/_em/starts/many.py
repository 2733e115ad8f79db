"""The search for many clusters: annealed sweeps, and then exchanges with one sweep after each.

Sweeps alone do well on a continuum, such as embeddings of text. Where the clusters are separate,
no single row gains by moving to one that was missed, and only an exchange finds it.
"""

import math
from typing import NamedTuple

import numpy as np

from vmfjax._backend import matmul, select
from vmfjax._em import progress, tuning
from vmfjax._em.distances import in_chunks
from vmfjax._em.em import m_step
from vmfjax._em.iterate import gain_scale
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params
from vmfjax._em.starts import seeding
from vmfjax._em.starts.cuts import bisect
from vmfjax._em.starts.exchanges import likelihoods, propose
from vmfjax._em.starts.randomness import fork
from vmfjax._em.starts.sweeps import Partition, sweep, temperatures
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatK, FloatKD, IntK, Seed


def _are_separate(data: Data, stats: Statistics, directions: FloatKD) -> Flag:
    """Whether many centers are far from all others, at under half of the rows' mean cosine."""

    def nearest(index: IntK) -> FloatK:
        is_own = index[:, None] == np.arange(len(directions))[None]
        return data.xp.where(is_own, -1, matmul(directions[index], directions.T)).max(axis=1)

    cosines = in_chunks(nearest, len(directions), directions)
    return (cosines < (1 + stats.objective) / 2).mean() > tuning.SEPARATE_SHARE


def _exchange(
    data: Data, seed: Seed, partition: Partition, free: Flag, options: Options
) -> tuple[Partition, Flag]:
    """The partition after a round of exchanges, and whether they gain enough to earn a sweep.

    If they do not, they are made only if the sweep is `free`, because it is due in any case.
    """
    xp, stats, zero = data.xp, partition.statistics(data), data.xp.zeros((), data.dtype)
    params = m_step(stats, Params.blank(data, options.n_components), options, data.summary())
    separate = _are_separate(data, stats, params.directions)
    allowed = separate | (options.effort > 0)

    def attempt() -> tuple[Partition, Flag]:
        losses = xp.where(data.weight > 0, -partition.cosines, -np.inf)
        parts = bisect(data, seed, params.directions, partition.labels, losses, quick=True)
        new, changed = propose(data, parts, params, zero, options)
        before, after = (
            likelihoods(data, params, s.weights, s.scatter, zero, options).sum()
            for s in (parts.at(0), new)
        )
        # For long sparse rows a round costs several sweeps, so it must always gain much.
        least = xp.where(
            separate & data.rows.supports_centering, tuning.SEPARATE_GAIN, tuning.CONTINUUM_GAIN
        )
        earned = allowed & (after - before > least * gain_scale(params, stats))
        changed &= earned | (free & (after > before))
        return partition.reseeded(changed, data.mass * new.weights, data.mass * new.sums), earned

    if options.effort > 0:
        return attempt()
    return data.if_needed(allowed, attempt, lambda: (partition, allowed))


class _Round(NamedTuple):
    number: Count
    partition: Partition
    exchanging: Flag  # Whether every round of exchanges so far has gained enough.
    go: Flag


def search(data: Data, seed: Seed, options: Options, found: Statistics | None) -> Statistics:
    """Cluster these rows. It goes on from what was `found` on other rows, if that is given."""
    xp, count, options = data.xp, options.n_components, options.for_start(tied=True)
    if found is None:
        one_row = data.mass / (data.weight > 0).sum(dtype=data.dtype)
        counts = xp.full(count, one_row, data.dtype)
        first = Partition.seeded(data, counts, one_row * seeding.draw_rows(data, seed, count))
        schedule = temperatures(data, options.effort)
    else:
        first = Partition.seeded(data, data.mass * found.weights, data.mass * found.sums)
        schedule = np.ones(2, data.dtype)
    n_sweeps = len(schedule)
    most_sweeps = n_sweeps + math.ceil(tuning.ROUNDS * max(options.effort, 0.5))

    def step(state: _Round) -> _Round:
        temperature = xp.asarray(schedule)[xp.minimum(state.number, n_sweeps - 1)]
        partition = sweep(
            data, fork(seed, 100 + state.number), state.partition, temperature, not options.kmeans
        )
        number = state.number + 1
        scheduled = number < n_sweeps
        # The first round comes before the last scheduled sweep, which then assigns its rows.
        due = state.exchanging & (number >= n_sweeps - 1) & (number < most_sweeps)
        swept = partition, state.exchanging

        def exchanged() -> tuple[Partition, Flag]:
            return select(
                due, _exchange(data, fork(seed, number), swept[0], scheduled, options), swept
            )

        partition, exchanging = data.if_needed(due, exchanged, lambda: swept)
        go = scheduled | (due & exchanging)
        if options.progress:
            progress.report("sweeps", None, number, ~go)
        return _Round(number, partition, exchanging, go)

    state = _Round(xp.asarray(0, np.int32), first, xp.asarray(True), xp.asarray(True))
    return data.loop(lambda state: state.go, step, state).partition.statistics(data)
