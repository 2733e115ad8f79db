"""Where EM begins."""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from vmfjax._arrays import dot, nan_unless
from vmfjax._backend import AnyArray
from vmfjax._em.loop import FEW_DIMENSIONS, scorer_of
from vmfjax._em.options import Options
from vmfjax._em.starts import sampling, seeding
from vmfjax._em.starts.annealing import anneal
from vmfjax._em.starts.exchange import improve
from vmfjax._em.starts.randomness import centered, derive
from vmfjax._em.statistics import of_labels
from vmfjax._em.update import Params, maximize
from vmfjax._rows.data import Data

_RIVALS_UP_TO = 8  # Dimensions. In more, no other start does better than annealing.
_MANY_COMPONENTS = 64
# In tolerances: EM may win back 4% of the spread of the rows that an exchange moves.
_RECOVERABLE_LOSS = 2000


def _has_many(data: Data, options: Options) -> bool:
    """Whether exchanges from random rows will do as well as annealing, in a fraction of the time.

    They do with many components; but not on long sparse rows, which hardly resemble each other.
    """
    return options.count > _MANY_COMPONENTS * max(options.effort, 1) and data.rows.has_differences


def _trials(data: Data, options: Options) -> Options:
    """The options of the short runs that a start makes."""
    # They are on samples, where a step costs little and the default tolerance can be kept.
    trials = replace(options.for_start(options.tied), tol=None, effort=max(options.effort, 0.5))
    if data.dim <= FEW_DIMENSIONS:  # Clusters overlap more, and EM is slower to show the best.
        return replace(trials, max_iter=40)
    # Responsibilities are nearly hard here, and hard steps take one product in place of two.
    return replace(trials, max_iter=8, hard=options.hard or _has_many(data, options))


def _rounds(options: Options) -> int:
    return math.ceil(6 * options.effort)


def _search(data: Data, seed: AnyArray, options: Options) -> Params:
    """The start, as if these rows were all."""
    if options.start == "kmeans++":
        return seeding.kmeans_plus_plus(data, seed, options)
    many = _has_many(data, options)
    starts = [(seeding.random_rows if many else anneal)(data, derive(seed, 0), options)]
    if data.dim <= _RIVALS_UP_TO and options.effort > 0:
        # The best optimum turns on weights and widths, which annealing does not see.
        rivals = seeding.kmeans_plus_plus, seeding.random_partition
        starts += [rival(data, seed, options) for rival in rivals]
    return improve(
        data,
        derive(seed, 1),
        starts,
        _trials(data, options),
        max(_rounds(options), many),
        _RECOVERABLE_LOSS / options.count,
    )


def _search_samples(data: Data, seed: AnyArray, options: Options) -> Params:
    """Search a plain sample, and then one that has the rows which the result fits worst."""
    size = sampling.first_size(data, options)
    if data.rows.shape[0] <= 2 * size:
        return _search(data.in_memory(), seed, options)
    params = _search(sampling.plain_sample(data, derive(seed, 2), size), seed, options)
    if options.effort == 0:
        return params
    size = min(sampling.second_size(data, options), data.rows.shape[0] // 2)
    sample = sampling.importance_sample(
        data, derive(seed, 3), size, scorer_of(data, params, options)
    )
    if options.start == "kmeans++":
        return seeding.kmeans_plus_plus(sample, seed, options)
    return improve(sample, derive(seed, 4), [params], _trials(data, options), _rounds(options), 0)


def _in_order(data: Data, params: Params) -> Params:
    """Sorted along a fixed axis. Else rounding would decide the order in which they were found."""
    axis = centered(data.xp.zeros(1, np.uint32), (1, data.dim), data.dtype)
    order = data.xp.argsort(dot(params.directions, axis))
    return jax.tree.map(lambda a: a[order], params)


def begin(data: Data, seed: AnyArray, init: Any, options: Options) -> Params:
    """The first parameters. `init` holds the labels, centers or mixture that were given."""
    if options.start == "mixture":
        return Params.of(*init)
    if options.start == "centers":
        return (
            Params.of_centers(init)
            if options.kmeans
            else seeding.around_centers(data, init, options)
        )
    if options.start == "labels":
        valid = ((init >= -1) & (init < options.count)).all()
        stats = of_labels(data, init, options.count)
        stats = stats._replace(counts=nan_unless(valid, stats.counts))
        return maximize(data, stats, None, options.for_start(options.tied))
    if options.start == "random" or options.count == 1:
        return seeding.random_partition(data, seed, options)
    params = _search_samples(data, seed, options)
    return params if np.ndim(options.concentration) else _in_order(data, params)
