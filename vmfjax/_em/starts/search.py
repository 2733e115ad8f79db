"""The search for a start, on all the rows if they are few, and otherwise on two samples."""

from functools import partial
from typing import NamedTuple

import numpy as np

from vmfjax._em.em import m_step
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, scorer_of
from vmfjax._em.plan import Plan
from vmfjax._em.priors import shrunk
from vmfjax._em.starts import sampling, seeding, sweeps
from vmfjax._em.starts.annealing import anneal
from vmfjax._em.starts.population import evolve
from vmfjax._em.starts.randomness import Stream, fork
from vmfjax._em.starts.split_merge import split_and_merge
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatN, Seed


class _Found(NamedTuple):
    n_samples: Count
    params: Params
    stats: Statistics


def _seeded(data: Data, seed: Seed, options: Options, plan: Plan) -> Statistics:
    if plan.seeding is None:  # A population draws its own members.
        return Params.blank(data, options.n_components).statistics()
    if plan.seeding == "anneal":
        return anneal(data, seed, options, plan.few_rows)
    if plan.seeding == "kmeans++":
        return seeding.kmeans_plus_plus(data, seed, options)
    # The first sweep assigns the rows, so it needs only the centers.
    on_rows = seeding.draw_rows if plan.search == "sweeps" else seeding.random_rows
    return on_rows(data, seed, options)


def search(data: Data, seed: Seed, options: Options, plan: Plan) -> Statistics:
    """The clusters. The first sample is a plain one, and the second has the rows that fit worst."""
    xp, (first, second), count = data.xp, plan.samples, options.n_components

    def improved(rows: Data, stats: Statistics, fresh: Flag) -> tuple[Params, Statistics]:
        """The search on these `rows`. Unless the `stats` are `fresh`, they were found on others."""
        own_seed, tied = fork(seed, Stream.SEARCH, fresh), True
        if plan.search == "exchanges":
            return split_and_merge(rows, own_seed, stats, fresh, options, plan)
        if plan.search == "sweeps":
            stats = sweeps.search(rows, own_seed, stats, fresh, options, plan.rounds)
        elif plan.search == "population":
            stats = evolve(rows, own_seed, stats, fresh, options, plan, data.row_share)
            tied = options.tied
        blank = Params.blank(rows, count)
        return m_step(stats, blank, options.for_start(tied), rows.summary()), stats

    if first == data.size:
        rows = data.in_memory(count)
        return improved(rows, _seeded(rows, seed, options, plan), xp.asarray(True))[1]

    def step(state: _Found) -> _Found:
        def worst_first() -> FloatN:
            return sampling.importance_shares(data, second, scorer_of(data, state.params, options))

        fresh, plain = state.n_samples == 0, partial(sampling.plain_shares, data)
        shares = data.if_needed(~fresh, worst_first, plain) if second else plain()
        size, most = xp.where(fresh, first, second), max(first, second)
        own_seed = fork(seed, Stream.SAMPLE, state.n_samples)
        sample = sampling.draw(data, own_seed, shares, size, most, count)
        seeded = partial(_seeded, sample, seed, options, plan)
        start = data.if_needed(fresh | (plan.search is None), seeded, lambda: state.stats)
        params, stats = improved(sample, start, fresh)
        if plan.search != "population":  # The next M-step would take these rows for all of them.
            stats = shrunk(stats, options, sample.summary())
        return _Found(state.n_samples + 1, params, stats)

    # This is a loop so that a compiled fit holds the search only once.
    blank = Params.blank(data, count)
    state = _Found(n_samples=xp.asarray(0, np.int32), params=blank, stats=blank.statistics())
    return data.loop(lambda state: state.n_samples <= bool(second), step, state).stats
