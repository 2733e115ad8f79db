"""The starts that draw rows or labels at random."""

import math
from typing import NamedTuple

import numpy as np

from vmfjax._arrays import polar, select
from vmfjax._backend import AnyArray, set_at, top_k
from vmfjax._em.distances import tight_spread
from vmfjax._em.options import Options
from vmfjax._em.refill import pick_first, pick_rows
from vmfjax._em.scores import Scorer, all_scores
from vmfjax._em.starts.randomness import derive, uniform
from vmfjax._em.statistics import expect, of_labels
from vmfjax._em.update import Params, finest_spread, maximize
from vmfjax._rows.data import Data


def random_partition(data: Data, seed: AnyArray, options: Options) -> Params:
    """The paper's start: the means of a random equal partition, of one length if hard."""
    xp = data.xp
    labels = data.numbers() * 0
    if options.count > 1:
        order = xp.argsort(derive(seed, xp.arange(data.rows.shape[0], dtype=np.int32)))
        labels = (order % options.count)[data.numbers()]
    stats = of_labels(data, labels, options.count)
    return maximize(data, stats, None, options.for_start(tied=options.tied or options.hard))


def around_centers(data: Data, centers: AnyArray, options: Options) -> Params:
    """The means of the rows nearest to each center; tied, so that a lone row is no spike."""
    stats = expect(data, Scorer.of_centers(data, centers), hard=True)
    previous = Params.of_centers(centers)
    return maximize(data, stats, previous, options.for_start(tied=True))


def random_rows(data: Data, seed: AnyArray, options: Options) -> Params:
    """Rows drawn by weight, without replacement."""
    xp = data.xp
    speeds = data.weight / -xp.log(uniform(seed, data.numbers(), data.dtype))
    chosen = (speeds >= top_k(speeds, options.count)[0][-1]) & (speeds > 0)
    rows = pick_first(data, chosen, options.count)
    return around_centers(data, polar(rows)[0], options)


class _Seeds(NamedTuple):
    count: AnyArray
    centers: AnyArray
    distances: AnyArray  # Squared, from each row to the nearest center.
    tight: AnyArray


def kmeans_plus_plus(data: Data, seed: AnyArray, options: Options) -> Params:
    """Greedy k-means++ (Arthur and Vassilvitskii, 2007), then the means of the nearest rows."""
    xp, n_trials = data.xp, 2 + int(math.log(options.count))
    data, trials = data.with_width(n_trials), xp.arange(n_trials, dtype=np.int32)

    def add(state: _Seeds) -> _Seeds:
        odds = data.weight * state.distances
        ends = xp.cumsum(odds)
        marks = uniform(derive(seed, state.count), trials, data.dtype) * ends[-1]
        # The last row of any weight that begins before each mark; rounding cannot miss one.
        positions = xp.arange(len(odds), dtype=np.int32)
        passed = ((ends - odds)[None] <= marks[:, None]) & (odds > 0)[None]
        drawn = (passed * positions[None]).max(axis=1)
        first = (drawn[:, None] == drawn[None]).argmax(axis=1)  # Of trials that drew one row.
        hits = positions[None] == drawn[:, None]
        slots = (hits * (first + 1)[:, None]).max(axis=0) - 1
        candidates = pick_rows(data, slots, n_trials)[first]
        distances = -Scorer.of_distances(candidates, 2, state.tight).each(data, all_scores)
        # The floor hides rounding, and lets a row be drawn again once all have been.
        floor = xp.where(state.tight, finest_spread(data), 16 * np.finfo(data.dtype).eps)
        distances = xp.minimum(
            xp.maximum(distances, floor.astype(data.dtype)), state.distances[:, None]
        )
        cost = (data.weight[:, None] * distances).sum(axis=0)
        # Two rows that help only each other tie; rounding must not choose between them.
        best = xp.where(state.count == 0, 0, xp.argmax(cost <= cost.min() * (1 + 1e-5)))
        centers = set_at(state.centers, state.count, candidates[best])
        new = _Seeds(state.count + 1, centers, distances[:, best], state.tight)
        # Once the rows turn out to be tight, begin again with exact distances.
        blurred = ~state.tight & (cost[best] < tight_spread(data.dtype) * data.weight.sum())
        return select(blurred, start._replace(tight=blurred), new)

    centers = xp.zeros((options.count, data.dim), data.dtype)
    start = _Seeds(xp.asarray(0, np.int32), centers, 0 * data.weight + 4, xp.asarray(False))
    centers = data.loop(lambda state: state.count < options.count, add, start).centers
    return around_centers(data.with_width(options.count), centers, options)
