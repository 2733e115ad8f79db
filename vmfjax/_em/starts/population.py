"""A search by a small population of mixtures, for few components in few dimensions.

There the likelihood has many optima, which differ in their κ as much as in their directions: one
has a tight clump, and another has one broad component for all the rest. So several mixtures, the
members, take steps of EM side by side. In each round the best two go on. The others become copies
of the best, in which a newcomer replaces one component. The newcomers are the most promising of
many candidates, each of which has taken a few steps alone, against the fixed rest.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax._backend import scoped
from vmfjax._backend.arrays import dot, largest_few, matmul, set_at, top_k
from vmfjax._backend.control import repeat
from vmfjax._em import progress
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.randomness import Stream, fork, uniform
from vmfjax._em.starts import Stage
from vmfjax._em.starts.annealing import unit
from vmfjax._em.starts.components import Components, Sample
from vmfjax._em.starts.cuts import CLUMP_SEEDS, closeness
from vmfjax._em.statistics import Spread, Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Flag, FloatK, FloatN, Scalar, Seed

# In a round, each member takes this many steps. The best of them are the next round's parents.
MEMBERS, STEPS, PARENTS = 8, 8, 2
# There are as many candidates as the members have components, or at least this many.
CANDIDATES, CANDIDATE_STEPS, NEWCOMERS = 64, 3, 3
# A candidate's gap is that of its row's component times exp(u / √(D − 1)), for u in this range. A
# first member's gaps are drawn likewise, from that of all the rows.
CANDIDATE_GAPS, FIRST_GAPS = (-8, 2), (-3.5, 0)
# A round has gained if a new member beats the parents by this many nats in all.
LEAST_NATS = 0.5
# A newcomer gains up to this many nats for each of its parameters by chance. If no candidate
# promises more, nothing is left to explain.
NOISE_NATS = 2


class _Members(NamedTuple):
    """The members' components, one member after another, and their last E-step."""

    parts: Components
    shares: Array  # The responsibilities, of shape (members, K, N).
    densities: Array  # The log densities, of shape (members, N).
    imagined: Array  # What the prior's rows add to each member's objective.


class _Candidates(NamedTuple):
    parts: Components
    gains: FloatK  # What each would add to the best member.
    row_weights: FloatK  # The mean weight of its rows.


class _Generation(NamedTuple):
    """The members of a round, before their steps."""

    parts: Components
    row_weights: Array  # That of each member's newcomer, or 0 if it has none.
    promise: Scalar  # The most that a newcomer has promised.


def _after_steps(sample: Sample, parts: Components) -> _Members:
    model, xp = sample.model, sample.data.xp
    shape = MEMBERS, model.n_components, len(sample.weight)

    def step(parts: Components) -> tuple[Components, tuple[Any, ...]]:
        scored = sample.scored(parts, model)
        scores = scored.scores.reshape(shape)
        top = scores.max(axis=1, keepdims=True)
        scores -= top
        shares = (scores == 0).astype(top.dtype) if model.hard else sample.odds(scores)
        total = shares.sum(axis=1, keepdims=True)
        shares *= 1 / total
        shares = shares.reshape(scored.scores.shape)
        new, n_rows = sample.averaged(scored, shares)
        return sample.pooled(new, n_rows, model), (scored.scorer, shares, top, total)

    parts, (scorer, shares, top, total) = repeat(step, parts, STEPS, sample.weight)
    each = jax.tree.map(lambda a: a.reshape(*shape[:2], *a.shape[1:]) if a.ndim else a, scorer)
    imagined = xp.zeros(MEMBERS, top.dtype) + model.log_prior(each, sample.data.summary())
    densities = top if model.hard else top + xp.log(total)
    return _Members(parts, shares.reshape(shape), densities[:, 0], imagined)


def _factors(draws: Array, bounds: tuple[float, float], data: Data) -> Array:
    low, high = (bound / math.sqrt(data.dim - 1) for bound in bounds)
    return data.xp.exp(low + (high - low) * draws)


def _draws(sample: Sample, seed: Seed, count: int) -> Array:
    """Two rows of `count` uniform numbers."""
    counters = sample.data.xp.arange(2 * count, dtype=np.int32)
    return uniform(seed, counters, sample.data.dtype).reshape(2, count)


def _first_members(sample: Sample, seed: Seed, start: Statistics, fresh: Flag) -> Components:
    """They lie on random rows. Unless the search is `fresh`, the first is the `start`."""
    data, count = sample.data, sample.model.n_components
    xp, (places, sizes) = data.xp, _draws(sample, seed, MEMBERS * count)
    apart = sample.rows - (mean := matmul(sample.weight, sample.rows))[None]
    whole = dot(sample.weight, dot(apart, apart)) / (1 + xp.sqrt(dot(mean, mean)))
    sizes = sizes if sample.model.free else sizes[::count].repeat(count)
    directions = sample.rows[sample.draw(sample.weight, places)]
    drawn = Components(0 * sizes + 1 / count, directions, whole * _factors(sizes, FIRST_GAPS, data))
    gaps, index = start.gaps(), np.arange(MEMBERS * count)
    given = Components(start.weights + 1e-20, unit(start.sums), gaps).at(index % count)
    return drawn.replaced(~fresh & (index < count), given)


def _densest_outlier(sample: Sample, seed: Seed, shares: FloatN) -> Count:
    """Of the rows that a background has these `shares` of, the one with the most close others."""
    shares, count = shares * (sample.weight > 0), min(CLUMP_SEEDS, len(shares))
    places = (np.arange(count, dtype=shares.dtype) + _draws(sample, seed, count)[1]) / count
    cosines = matmul(sample.rows[index := sample.draw(shares, places)], sample.columns)
    return index[matmul(closeness(cosines, shares.sum(), sample.data.dim), shares).argmax()]


def _newcomers(
    sample: Sample, seed: Seed, best: Components, shares: Array, density: FloatN
) -> _Candidates:
    """The candidates that would add most to the `best` member, the most promising first."""
    data, model, weight = sample.data, sample.model, sample.weight
    xp, count = data.xp, max(CANDIDATES, MEMBERS * model.n_components)
    places, sizes = _draws(sample, seed, count)
    # Half of the rows are drawn by their weight, and half by how badly they fit.
    misfit = weight * xp.maximum(dot(weight, density) - density, 0)
    chances = weight + misfit / (misfit.sum() + 1e-30)
    index = sample.draw(chances, (np.arange(count, dtype=data.dtype) + places) / count)
    if model.n_clusters < model.n_components:
        index = set_at(index, 0, _densest_outlier(sample, seed, shares[-1]))
    own, alone = shares[:, index].T, replace(model.clusters_alone(), n_components=count)
    pool = model.pool(best.weights, Spread.of_gaps(best.gaps))
    # A row of the background says nothing of a newcomer's spread.
    gaps = matmul(own, xp.where(model.is_cluster, best.gaps, pool.gap))
    gaps = xp.minimum(gaps * _factors(sizes, CANDIDATE_GAPS, data), 0.9)
    gaps = gaps if model.free else 0 * gaps + pool.gap
    first = Components(matmul(own, best.weights) / 4, sample.rows[index], gaps)

    def step(parts: Components) -> tuple[Components, tuple[Array, ...]]:
        # Each candidate forms a mixture of two with the best member, which stays as it is.
        scored = sample.scored(parts, alone)
        rest = model.log_weights(1 - xp.minimum(parts.weights, 0.9))
        margins = scored.scores
        margins -= density[None]
        margins -= rest[:, None]
        odds = xp.maximum(margins, 0) if model.hard else sample.odds(margins)
        new, n_rows = sample.averaged(scored, shares_of(odds))
        return sample.pooled(new, n_rows, alone, pool), (odds, rest)

    def shares_of(odds: Array) -> Array:
        return xp.sign(odds) if model.hard else odds / (1 + odds)

    parts, (odds, rest) = repeat(step, first, CANDIDATE_STEPS, weight)
    gains = matmul(odds if model.hard else xp.log(1 + odds), weight) + rest
    chosen = largest_few(gains, NEWCOMERS)
    parts = parts.at(chosen)
    row_weights = matmul(shares_of(odds[chosen]), weight**2) / parts.weights
    return _Candidates(parts, gains[chosen], row_weights)


def _copies(parts: Components, members: Array, count: int) -> Components:
    """The components of these `members`, one member after another."""
    index = count * members[:, None].astype(np.int32) + np.arange(count, dtype=np.int32)[None]
    return parts.at(index.ravel())


def _next_generation(sample: Sample, seed: Seed, members: _Members, ranks: Array) -> _Generation:
    """The parents, and then the children of the best."""
    xp, count, number = sample.data.xp, sample.model.n_components, np.arange(MEMBERS)
    is_child, newcomer = number >= PARENTS, number % NEWCOMERS
    copies = _copies(members.parts, ranks[np.where(is_child, 0, number)], count)
    best, shares = copies.at(slice(count)), members.shares[ranks[0]]
    new = _newcomers(sample, seed, best, shares, members.densities[ranks[0]])

    # A component is replaced with a chance of 1 over its rank by what its removal would cost.
    costs = xp.log(1 + 1e-6 - best.weights) - matmul(xp.log(1 + 1e-6 - shares), sample.weight)
    ranked = 1 + (costs[:, None] > costs[None]).sum(axis=1, dtype=costs.dtype)
    draws = _draws(sample, fork(seed, Stream.REMOVAL, 0), MEMBERS * count)[0]
    waits = -xp.log(draws).reshape(MEMBERS, count) * ranked[None]
    removed = xp.where(sample.model.is_cluster[None], waits, np.inf).argmin(axis=1)
    replaced = (removed[:, None] == xp.arange(count)[None]) & is_child[:, None]
    parts = copies.replaced(replaced.ravel(), new.parts.at(newcomer.repeat(count)))
    weights = parts.weights.reshape(MEMBERS, count)
    parts = parts._replace(weights=(weights / weights.sum(axis=1, keepdims=True)).ravel())
    return _Generation(parts, xp.where(is_child, new.row_weights[newcomer], 0), new.gains[0])


class _Round(NamedTuple):
    number: Count
    generation: _Generation  # Once the search has ended, its first member is the best.
    n_idle: Count  # The rounds in a row that have gained nothing.
    go: Flag


@dataclass(frozen=True)
class Population:
    """Unless the search is fresh, one member goes on from the clusters that were found before."""

    rounds: int
    patience: int  # It stops once this many rounds in a row have gained nothing.
    shown: bool

    @scoped("population")
    def __call__(
        self, data: Data, seed: Seed, model: Model, stage: Stage
    ) -> tuple[Params, Statistics]:
        start, fresh, row_share = stage
        xp, count, sample = data.xp, model.n_components, Sample.of(data, seed, model)
        patience = xp.where(fresh, self.patience, math.ceil(self.patience / 2))

        def step(state: _Round) -> _Round:
            old = state.generation
            members = _after_steps(sample, old.parts)
            # The objective of k-means is a log-likelihood over κ, and κ is about (D − 1)/(2 gap).
            nat = 2 * members.parts.gaps[0] / (data.dim - 1) if model.kmeans else 1
            noise = NOISE_NATS * (data.dim + 1) * nat
            # A child must make up for its newcomer's chance gains from rows that stand for more.
            unseen = xp.maximum(xp.minimum(old.row_weights, data.row_share) - row_share, 0)
            merits = matmul(members.densities, sample.weight) + members.imagined - noise * unseen
            top, ranks = top_k(merits, PARENTS)

            least = LEAST_NATS * nat * data.row_share
            gained = top[0] - merits[:PARENTS].max() > least
            n_idle = xp.where(gained | (state.number == 0), 0, state.n_idle + 1)
            explained = (n_idle > 0) & (old.promise < noise * data.row_share)
            go = (state.number < self.rounds) & (n_idle < patience) & ~explained
            own_seed = fork(seed, Stream.CANDIDATE, state.number)
            new = data.if_needed(
                go,
                lambda: _next_generation(sample, own_seed, members, ranks),
                lambda: old._replace(
                    parts=_copies(members.parts, ranks[:1].repeat(MEMBERS), count)
                ),
            )
            # If two of the first members agree and nothing is left to explain, no child is needed.
            agreed = fresh & (state.number == 0) & (top[0] - top[1] < least)
            go &= ~agreed | (new.promise >= noise * data.row_share)
            if self.shown:
                progress.report("search", None, state.number + 1, ~go)
            return _Round(state.number + 1, new, n_idle, go)

        parts = _first_members(sample, fork(seed, Stream.MEMBER, 0), start, fresh)
        zero, zeros = xp.asarray(0, np.int32), xp.zeros(MEMBERS, data.dtype)
        state = _Round(zero, _Generation(parts, zeros, zeros[0]), zero, xp.asarray(True))
        state = data.loop(lambda state: state.go, step, state)
        stats = Statistics.of_gaps(*state.generation.parts.at(slice(count)))
        return model.m_step(stats, Params.blank(data, count), data.summary()), stats
