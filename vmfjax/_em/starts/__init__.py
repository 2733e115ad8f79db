"""The starts: how a fit finds the parameters that EM begins from."""

import math
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend import scoped
from vmfjax._backend.arrays import dot
from vmfjax._backend.control import select, while_loop
from vmfjax._em.centered import of_labels
from vmfjax._em.em import centered_e_step, m_step
from vmfjax._em.options import FEW_DIMENSIONS, MANY_COMPONENTS, Options
from vmfjax._em.parameters import Params, fixed_concentrations, scorer_of
from vmfjax._em.scores import Scorer
from vmfjax._em.starts import sampling, seeding, sweeps
from vmfjax._em.starts.annealing import anneal
from vmfjax._em.starts.exchanges import ROUNDS
from vmfjax._em.starts.randomness import centered, fork
from vmfjax._em.starts.split_merge import TRIAL_STEPS, split_and_merge
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatN, IntK, Seed

# Up to the first D a soft fit begins by k-means++. Up to the second, any other fit tries it too.
SEEDED_DIMENSIONS, RIVAL_DIMENSIONS = 32, 8
# EM may turn a promised loss of this many tolerances, divided by K, into a gain.
RECOVERABLE_LOSS = 2000


def _from(data: Data, stats: Statistics, options: Options, tied: bool) -> Params:
    return m_step(
        stats, Params.blank(data, options.n_components), options.for_start(tied), data.summary()
    )


def _held(data: Data, centers: Params, options: Options) -> Params:
    """These directions, with the weights and κ that suit the rows nearest to each."""
    xp, directions = data.xp, centers.directions
    stats = centered_e_step(data, Scorer.of_centers(data, directions), hard=True)
    apart = stats.means() - directions
    gap = xp.minimum((stats.variances() + dot(apart, apart)) / 2, 1)  # 1 − the mean cosine.
    sums = (stats.weights * (1 - gap))[:, None] * directions
    along = Statistics(stats.weights, sums, stats.objective, stats.weights * gap * (2 - gap))
    params = m_step(along, centers, options.for_start(options.tied), data.summary())
    return params._replace(directions=directions)


def _matched(data: Data, stats: Statistics, options: Options) -> Statistics:
    """The clusters, in the order in which the fixed concentrations suit them best.

    EM cannot swap two components. So this gives the tighter of any two the larger κ, and then swaps
    pairs while the likelihood gains.
    """
    xp, kappa, count = data.xp, fixed_concentrations(stats, options), options.n_components
    index = np.arange(count, dtype=np.uint32)
    # The log-likelihood of each cluster (column) under each κ (row) is n (at_mode − κ (1 − r)).
    shortfalls = stats.variances() / (1 + stats.lengths())
    values = log_density_at_mode(kappa, data.dim)[:, None] - kappa[:, None] * shortfalls
    values *= stats.weights
    rounding = 16 * np.finfo(data.dtype).eps

    def swap(state: tuple[Flag, IntK]) -> tuple[Flag, IntK]:
        order = state[1]
        own = xp.diagonal(table := values[:, order])
        before, after = own[:, None] + own, table + table.T
        gains = (after - before - rounding * (abs(table) + abs(table.T))).ravel()
        i, j = xp.divmod(best := gains.argmax(), count)
        swapped = xp.where(index == i, order[j], xp.where(index == j, order[i], order))
        return gains[best] > 0, select(gains[best] > 0, swapped, order)

    by_rank = xp.argsort(-shortfalls)[xp.argsort(xp.argsort(kappa, stable=True))].astype(np.uint32)
    return stats.at(
        while_loop(lambda state: state[0], swap, (xp.asarray(True), by_rank), values)[1]
    )


def _is_crowded(data: Data, options: Options) -> bool:
    """Whether annealing is too slow. Long sparse rows hardly resemble each other, and need it."""
    many = options.n_components > MANY_COMPONENTS * max(options.effort, 1)
    return many and data.rows.supports_centering


def _beginnings(data: Data, options: Options) -> list[seeding.Beginning]:
    """How a search begins. If there are two ways, it goes on with the better."""
    crowded = _is_crowded(data, options)
    # In few dimensions, soft steps take k-means++ as far as annealing would. Hard steps do not.
    seeded = data.dim <= SEEDED_DIMENSIONS and not (options.hard or crowded)
    if seeded or options.start == "kmeans++":
        return [seeding.kmeans_plus_plus]
    if options.uses_sweeps(data.dim):
        return [seeding.draw_rows]
    first: seeding.Beginning = seeding.random_rows if crowded else anneal
    has_rival = data.dim <= RIVAL_DIMENSIONS and options.effort > 0
    return [first, seeding.kmeans_plus_plus] if has_rival else [first]


def _improve(
    data: Data, seed: Seed, starts: list[Statistics], fresh: Flag, options: Options
) -> tuple[Params, Statistics]:
    """The rest of a search. Unless the `starts` are `fresh`, they were found on other rows."""
    if options.start == "kmeans++":
        return _from(data, starts[0], options, tied=True), starts[0]
    if options.uses_sweeps(data.dim):
        stats = sweeps.search(data, seed, starts[0], fresh, options)
        return _from(data, stats, options, tied=True), stats
    # Trials are on samples, where a step costs little and the default tolerance can be kept.
    trials = options.for_start(options.tied)
    trials = replace(trials, tol=None, effort=max(options.effort, 0.5), max_iter=TRIAL_STEPS)
    if (crowded := _is_crowded(data, options)) and data.dim > FEW_DIMENSIONS:
        trials = replace(trials, hard=True)  # A hard step takes one product in place of two.
    rounds = max(math.ceil(ROUNDS * options.effort), crowded)
    loss = fresh.astype(data.dtype) * (RECOVERABLE_LOSS / options.n_components)
    return split_and_merge(data, fork(seed, 3 + fresh), starts, trials, rounds, loss)


class _Search(NamedTuple):
    n_samples: Count
    params: Params
    stats: Statistics


def _search(data: Data, seed: Seed, options: Options) -> Statistics:
    """Search all rows if they are few. If not, a plain sample, and then the rows that fit worst."""
    xp, (first, second), ways = data.xp, sampling.sizes(data, options), _beginnings(data, options)
    count = options.n_components
    if first == data.size:
        data = data.in_memory(count)
        starts = [begin(data, seed, options) for begin in ways]
        return _improve(data, seed, starts, xp.asarray(True), options)[1]

    def step(state: _Search) -> _Search:
        def worst_first() -> FloatN:
            return sampling.importance_shares(data, second, scorer_of(data, state.params, options))

        fresh, plain = state.n_samples == 0, partial(sampling.plain_shares, data)
        shares = data.if_needed(~fresh, worst_first, plain) if second else plain()
        size, most = xp.where(fresh, first, second), max(first, second)
        sample = sampling.draw(data, fork(seed, state.n_samples + 1), shares, size, most, count)
        counted = replace(sample, row_share=xp.asarray(1 / first, data.dtype))
        starts = data.if_needed(
            fresh | (options.start == "kmeans++"),
            lambda: [begin(counted, seed, options) for begin in ways],
            lambda: [state.stats for _ in ways],
        )
        params, stats = _improve(sample, seed, starts, fresh, options)
        return _Search(n_samples=state.n_samples + 1, params=params, stats=stats)

    # This is a loop so that a compiled fit holds the search only once.
    blank = Params.blank(data, count)
    state = _Search(n_samples=xp.asarray(0, np.int32), params=blank, stats=blank.statistics())
    return data.loop(lambda state: state.n_samples <= bool(second), step, state).stats


def _in_order(data: Data, stats: Statistics) -> Statistics:
    """Sort the clusters along a fixed axis. Otherwise rounding would decide their order."""
    axis = centered(np.zeros(1, np.uint32), (1, data.dim), data.dtype)
    return stats.at(data.xp.argsort(dot(stats.sums, axis)).astype(np.uint32))


def is_a_partition_of_all_rows(data: Data, options: Options) -> bool:
    """Whether the start ends as a step of k-means does, with all rows assigned and an objective."""
    whole = sampling.sizes(data, options)[0] == data.size
    return options.kmeans and options.max_iter > 0 and whole and options.uses_sweeps(data.dim)


@scoped("start")
def initialize(data: Data, seed: Seed, init: Any, options: Options) -> Params | Statistics:
    """The first parameters or clusters. `init` holds the labels, centers or mixture, if given."""
    if options.start == "mixture":
        weights, directions, kappa = init
        if options.equal_weights:
            weights = data.xp.full_like(weights, 1 / options.n_components)
        return Params.of(weights, directions, kappa)
    if options.start == "centers":
        given = Params.of_centers(init)
        if options.kmeans:
            return given
        if options.max_iter == 0:
            return _held(data, given, options)
        return m_step(
            seeding.around(data, init), given, options.for_start(tied=True), data.summary()
        )
    if options.start == "labels":
        stats = of_labels(data, init, options.n_components)
        return _from(data, stats, options, options.tied)
    if options.start == "random" or options.n_components == 1:
        stats = seeding.random_partition(data, seed, options.n_components)
        return _from(data, stats, options, options.tied or options.hard)
    if np.ndim(options.concentration):
        # The search estimates each cluster's κ, since it cannot know yet which value is whose.
        stats = _search(data, seed, replace(options, concentration=None))
        return _matched(data, stats, options)
    stats = _search(data, seed, options)
    return stats if options.start == "kmeans++" else _in_order(data, stats)
