"""Sweeps by Hartigan's rule: the start for many clusters in many dimensions.

With few rows in each cluster, a row pulls its own center towards itself, so that Lloyd's steps and
EM hardly ever move it. Hartigan's rule removes that pull by asking what a move does to the
objective. Let S be a cluster's sum, s = ‖S‖, and c the cosine between S and a row of weight w.
The objective is Σ s, and for each unit of w,

    joining gains   (√(s² + 2swc + w²) − s) / w  ≈  c + w (1 − c²) / 2s
    leaving loses   (s − √(s² − 2swc + w²)) / w  ≈  c − w (1 − c²) / 2s.

A sweep visits the rows in random batches. One matrix product scores a batch, its rows move, and the
next batch sees the new centers. Early sweeps exaggerate the difference between c and the loss by a
factor, the temperature, which falls to 1. That anneals at no cost.

Sweeps alone do well on a continuum, such as embeddings of text. Where the clusters are separate, no
single row gains by moving to one that was missed. So rounds of exchanges follow, with a sweep each.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend import namespace, on_host, scoped
from vmfjax._backend.arrays import dot, matmul, segment_sum, set_at, transposed
from vmfjax._backend.control import select
from vmfjax._em import progress
from vmfjax._em.assignment import argmax_and_max
from vmfjax._em.distances import in_parts
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.randomness import Stream, derive, fork
from vmfjax._em.starts import Stage
from vmfjax._em.starts.cuts import bisect
from vmfjax._em.starts.exchanges import propose
from vmfjax._em.starts.seeding import drawn_rows
from vmfjax._em.statistics import Statistics, Sums
from vmfjax._em.stopping import gain_scale
from vmfjax._rows.base import Block, ceil_div
from vmfjax._rows.data import Data
from vmfjax._types import (
    BoolK,
    BoolN,
    Count,
    Flag,
    FloatK,
    FloatKD,
    FloatN,
    IntK,
    IntN,
    PyTree,
    Scalar,
    Seed,
)

# At effort 1, this many follow the one that first assigns the rows.
SWEEPS = 5
FIRST_TEMPERATURE = 10
# A sweep takes at least this many batches, of at most this many rows.
LEAST_BATCHES = 8
BATCH_ROWS = 8192
# In one batch, a cluster may take in this share of its own weight.
INTAKE = 0.5


# Clusters count as separate if this share of the centers is far from all the others.
SEPARATE_SHARE = 1 / 3
# A round of exchanges earns another if it gains this share of the scale.
SEPARATE_GAIN = 1e-4
CONTINUUM_GAIN = 5e-3
# Below this effort a continuum gets no exchanges, since a further sweep gains more in that time.
CONTINUUM_EFFORT = 0.5


class Partition(NamedTuple):
    """A cluster for each row, with the clusters' totals in the units of `Data.weight`."""

    labels: IntN  # −1 for a row that has no cluster yet.
    cosines: FloatN  # Between each row and its cluster, when the row was last visited.
    counts: FloatK
    sums: FloatKD
    # The part of `sums` that belongs to no row. It holds a new cluster in place for one sweep.
    seed_sums: FloatKD

    @classmethod
    def seeded(cls, data: Data, counts: FloatK, sums: FloatKD) -> "Partition":
        """Clusters with these totals, to which no row is assigned yet."""
        labels = data.xp.full(len(data.weight), -1, np.int32)
        return cls(labels, data.xp.zeros_like(data.weight), counts, sums, sums)

    def reseeded(self, chosen: BoolK, counts: FloatK, sums: FloatKD) -> "Partition":
        """Give the `chosen` clusters these totals, and take their rows away."""
        xp = namespace(self.labels)
        labels = xp.where(chosen[self.labels], -1, self.labels)
        counts, sums = (
            xp.where(chosen, counts, self.counts),
            xp.where(chosen[:, None], sums, self.sums),
        )
        return Partition(labels, self.cosines, counts, sums, chosen[:, None] * sums)

    def statistics(self, data: Data) -> Statistics:
        """Their objective is that of k-means: the mean cosine to the clusters' means, minus 1."""
        objective = _norms(self.sums).sum() - data.mass
        return Sums(self.counts, self.sums, self.counts, objective).statistics(None, data.mass)


def _norms(sums: FloatKD) -> FloatK:
    return namespace(sums).sqrt(dot(sums, sums))


def _gain(s: FloatN, c: FloatN, w: FloatN) -> FloatN:
    """(‖S + wx‖ − ‖S‖)/w, in a form that does not cancel. With −w, it is the loss of leaving."""
    xp = namespace(s)
    new_length = xp.sqrt(xp.maximum(s * (s + 2 * w * c) + w * w, 0))
    return (2 * s * c + w) / xp.maximum(new_length + s, 1e-30)


def _best_other(
    x: Block, shared: PyTree, labels: IntN, pull: FloatN | None
) -> tuple[IntN, FloatN, FloatN]:
    """For each row: the best cluster but its own, the cosine to that, and the cosine to its own.

    The best is found by the approximate gain, c + `pull` × `bonus` + `prior`.
    """
    (directions, bonus, prior), xp = shared, namespace(labels)
    scores, own = x.matmul(directions), xp.maximum(labels, 0)
    rows = np.arange(len(labels), dtype=np.int32)
    to_own = scores[rows, own]
    scores += (bonus + prior)[None] if pull is None else pull[:, None] * bonus[None] + prior[None]
    if on_host(scores):
        scores[rows[labels >= 0], labels[labels >= 0]] = -np.inf
    else:
        scores = xp.where(labels[:, None] == np.arange(len(bonus))[None], -np.inf, scores)
    best, top = argmax_and_max(scores)
    to_best = top - prior[best] - bonus[best] * (1 if pull is None else pull)
    return best.astype(np.int32), to_best, to_own


def _within_quota(targets: IntN, merits: FloatN, weight: FloatN, quotas: FloatK) -> BoolN:
    """Which rows their targets take, best first, before the weight taken reaches the quota."""
    xp = namespace(targets)
    order = xp.lexsort((-merits, targets))
    totals = segment_sum(weight, targets, len(quotas))
    before = xp.cumsum(weight[order]) - weight[order] - (xp.cumsum(totals) - totals)[targets[order]]
    return set_at(xp.zeros(len(order), bool), order, before < quotas[targets[order]])


def _transfer(x: Block, weight: FloatN, per_row: PyTree, like: FloatK) -> tuple[FloatK, FloatKD]:
    """The change in the clusters' totals as rows move from their `old` clusters to `new` ones."""
    (old, new), xp, count = per_row, namespace(weight), len(like)
    joining = xp.where(new != old, weight, 0)
    leaving, old = xp.where(old >= 0, joining, 0), xp.maximum(old, 0)
    sums = x.segment_sum(new, joining, count)
    sums -= x.segment_sum(old, leaving, count)
    return segment_sum(joining, new, count) - segment_sum(leaving, old, count), sums


def _visit(batch: Data, labels: IntN, state: "_State", temperature: Scalar, model: Model) -> Any:
    """Move one batch's rows. Returns their labels and cosines, and the change in the totals."""
    xp, w, (counts, sums) = batch.xp, batch.weight, state.totals
    norms, typical = _norms(sums), batch.mass / (w > 0).sum(dtype=w.dtype)
    directions = transposed(sums * (1 / xp.maximum(norms, 1e-30))[:, None])
    # This is what a row of the typical weight gains beyond its cosine by joining each cluster.
    bonus = state.sine2 / (2 * norms / typical + 1)
    prior = xp.zeros_like(bonus)
    if model.has_weights:  # Its score is κ c + log(weight), and κ is about D c/(1 − c²).
        kappa = batch.dim * xp.sqrt(1 - state.sine2) / xp.maximum(state.sine2, 1e-30)
        kappa = model.allowed(kappa, batch.summary())
        prior = xp.log(xp.maximum(counts / typical, 1)) / xp.maximum(kappa, 1)
    # Equal weights need no N × K product of their own.
    pull = None if on_host(w) and w.min() == w.max() else w / typical
    best, to_best, to_own = batch.map_blocks(
        _best_other, (directions, bonus, prior), len(norms), labels, pull
    )

    loss = _gain(norms[labels], to_own, -w)
    advantage = _gain(norms[best], to_best, w) - (to_own - temperature * (to_own - loss))
    advantage += prior[best] - prior[labels]
    wanted = (labels >= 0) & (advantage > 8 * np.finfo(w.dtype).eps)  # Less is rounding.
    # The rows of a batch do not see each other move. With no quota they would all rush into the
    # smallest cluster, which offers each of them the largest gain.
    quotas = xp.maximum(INTAKE * counts, typical / 2)
    moves = (wanted & _within_quota(best, advantage, w * wanted, quotas)) | (labels < 0)
    new = xp.where(moves, best, labels)
    change = batch.by_label().sum_blocks(_transfer, counts, len(counts), (labels, new))
    return new, xp.where(moves, to_best, to_own), change


class _State(NamedTuple):
    batch: Count
    labels: IntN
    cosines: FloatN
    totals: tuple[FloatK, FloatKD]
    sine2: Scalar  # The mean of 1 − c² in the last batch.


def sweep(
    data: Data, seed: Seed, partition: Partition, temperature: Scalar, model: Model
) -> Partition:
    """Visit every row once. Afterwards all have a cluster, and the totals are the rows' own."""
    xp, count, n_rows = data.xp, len(partition.counts), len(data.weight)
    # Where rows are masked and not gathered, each batch costs a whole pass.
    n_batches = ceil_div(data.size, BATCH_ROWS) if data.rows.gathers else 0
    n_batches = max(n_batches, LEAST_BATCHES)
    most, numbers = ceil_div(n_rows, n_batches), data.numbers()
    n_batches = xp.minimum(n_batches, numbers[-1] + 1)  # No batch may be left without weight.
    # A random permutation would need a sort. This deals the rows out in turn, in runs that each
    # begin at a random batch, so that all batches have one size.
    offsets = (derive(seed, numbers // n_batches) >> 1).astype(np.int32) % n_batches
    batch_of = (numbers + offsets) % n_batches

    def step(state: _State) -> _State:
        weight = xp.where(batch_of == state.batch, data.weight, 0)
        batch, index = data.take_with_index(weight, most, count)
        labels, cosines, change = _visit(
            batch, state.labels.take(index, mode="clip"), state, temperature, model
        )
        sine2 = xp.maximum(1 - dot(batch.weight, cosines**2) / batch.mass, 0)
        (counts, sums), (old_counts, old_sums) = change, state.totals
        counts += old_counts
        sums += old_sums  # On the host this reuses the change's memory.
        labels, cosines = set_at(state.labels, index, labels), set_at(state.cosines, index, cosines)
        return _State(
            batch=state.batch + 1,
            labels=labels,
            cosines=cosines,
            totals=(counts, sums),
            sine2=sine2,
        )

    assigned = data.weight * (partition.labels >= 0)
    sine2 = dot(assigned, 1 - partition.cosines**2) / xp.maximum(assigned.sum(), 1e-30)
    # The last entry takes what a batch's padding writes.
    labels, cosines = (xp.append(a, a[:1]) for a in (partition.labels, partition.cosines))
    zero, totals = xp.asarray(0, np.int32), (partition.counts, partition.sums)
    state = _State(batch=zero, labels=labels, cosines=cosines, totals=totals, sine2=sine2)
    state = data.loop(lambda state: state.batch < n_batches, step, state)

    labels = xp.maximum(state.labels[:-1], 0)
    counts = segment_sum(data.weight, labels, count)
    sums = state.totals[1] - partition.seed_sums
    sums *= (counts > 0)[:, None]  # Rounding leaves a trace of the rows that have gone.
    return Partition(labels, state.cosines[:-1], counts, sums, xp.zeros_like(sums))


def temperatures(data: Data, effort: float) -> np.ndarray:
    """One for each sweep. The first sweep only assigns the rows, so its own has no effect."""
    count = math.ceil(SWEEPS * effort)
    # A lone sweep takes the middle of the range, which does best on rows that are held out.
    falling = np.geomspace(FIRST_TEMPERATURE ** (0.5 if count == 1 else 1), 1, count)
    return np.append(1, falling).astype(data.dtype)


def _are_separate(data: Data, stats: Statistics, directions: FloatKD) -> Flag:
    """Whether many centers are far from all others, at under half of the rows' mean cosine."""
    index = data.xp.arange(len(directions), dtype=np.int32)

    def nearest(some: FloatKD, own: IntK) -> FloatK:
        is_own = own[:, None] == index[None]
        return data.xp.where(is_own, -1, matmul(some, directions.T)).max(axis=1)

    cosines = in_parts(nearest, directions, index)
    return (cosines < (1 + stats.objective) / 2).mean() > SEPARATE_SHARE


def _exchange(
    data: Data, seed: Seed, partition: Partition, free: Flag, model: Model, effort: float
) -> tuple[Partition, Flag]:
    """The partition after a round of exchanges, and whether they gain enough to earn a sweep.

    If they do not, they are made only if the sweep is `free`, because it is due in any case.
    """
    xp, stats, zero = data.xp, partition.statistics(data), data.xp.zeros((), data.dtype)
    params = model.m_step(stats, Params.blank(data, model.n_components), data.summary())
    separate = _are_separate(data, stats, params.directions)
    allowed = separate | (effort >= CONTINUUM_EFFORT)

    def attempt() -> tuple[Partition, Flag]:
        losses = xp.where(data.weight > 0, -partition.cosines, -np.inf)
        parts = bisect(data, seed, params.directions, partition.labels, losses, quick=True)
        new, changed = propose(data, parts, params, zero, model)
        before, after = (
            model.likelihoods(
                params, (s.weights, s.scatter), model.is_cluster, zero, data.summary()
            ).sum()
            for s in (parts.at(0), new)
        )
        # For long sparse rows a round costs several sweeps, so it must always gain much.
        least = xp.where(separate & data.rows.supports_centering, SEPARATE_GAIN, CONTINUUM_GAIN)
        earned = allowed & (after - before > least * gain_scale(params, stats))
        changed &= earned | (free & (after > before))
        return partition.reseeded(changed, data.mass * new.weights, data.mass * new.sums), earned

    if effort >= CONTINUUM_EFFORT:
        return attempt()
    return data.if_needed(allowed, attempt, lambda: (partition, allowed))


class _Round(NamedTuple):
    number: Count
    partition: Partition
    exchanging: Flag  # Whether every round of exchanges so far has gained enough.
    go: Flag


@dataclass(frozen=True)
class Sweeps:
    """Only a fresh start is annealed. Any other was found on other rows."""

    rounds: int
    effort: float
    shown: bool

    @scoped("sweeps")
    def __call__(
        self, data: Data, seed: Seed, model: Model, stage: Stage
    ) -> tuple[Params, Statistics]:
        xp, model, (start, fresh, _) = data.xp, model.for_start(tied=True), stage
        first = Partition.seeded(data, data.mass * start.weights, data.mass * start.sums)
        schedule = temperatures(data, self.effort)
        n_sweeps = xp.where(fresh, len(schedule), 2)
        most_sweeps = n_sweeps + self.rounds

        def step(state: _Round) -> _Round:
            temperature = xp.asarray(schedule)[xp.minimum(state.number, len(schedule) - 1) * fresh]
            partition = sweep(
                data, fork(seed, Stream.SWEEP, state.number), state.partition, temperature, model
            )
            number = state.number + 1
            scheduled = number < n_sweeps
            # The first round comes before the last scheduled sweep, which then assigns its rows.
            due = state.exchanging & (number >= n_sweeps - 1) & (number < most_sweeps)
            swept = partition, state.exchanging

            def exchanged() -> tuple[Partition, Flag]:
                return select(
                    due,
                    _exchange(
                        data,
                        fork(seed, Stream.CUT, number),
                        swept[0],
                        scheduled,
                        model,
                        self.effort,
                    ),
                    swept,
                )

            partition, exchanging = data.if_needed(due, exchanged, lambda: swept)
            go = scheduled | (due & exchanging)
            if self.shown:
                progress.report("sweeps", None, number, ~go)
            return _Round(number=number, partition=partition, exchanging=exchanging, go=go)

        yes = xp.asarray(True)
        state = _Round(number=xp.asarray(0, np.int32), partition=first, exchanging=yes, go=yes)
        stats = data.loop(lambda state: state.go, step, state).partition.statistics(data)
        return model.m_step(stats, Params.blank(data, model.n_components), data.summary()), stats


@dataclass(frozen=True)
class Swept:
    """Sweeps from random rows, as the seeding of another search."""

    sweeps: Sweeps

    def __call__(self, data: Data, seed: Seed, model: Model) -> Statistics:
        stage = Stage(drawn_rows(data, seed, model), data.xp.asarray(True), data.row_share)
        return self.sweeps(data, seed, model, stage)[1]
