"""The starts: how a fit finds the parameters that EM begins from."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from vmfjax._backend import dot
from vmfjax._em import tuning
from vmfjax._em.centered import of_labels
from vmfjax._em.em import centered_e_step, m_step
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, scorer_of
from vmfjax._em.scores import Scorer
from vmfjax._em.starts import many, sampling, seeding
from vmfjax._em.starts.annealing import anneal
from vmfjax._em.starts.matching import matched
from vmfjax._em.starts.randomness import centered, fork
from vmfjax._em.starts.split_merge import split_and_merge
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Scalar, Seed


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


def _search(
    data: Data, seed: Seed, options: Options, n_rows: Scalar | int, found: Statistics | None = None
) -> tuple[Params, Statistics]:
    """Search these rows for a start. It goes on from what was `found` on other rows, if given."""
    if options.start == "kmeans++":
        stats = seeding.kmeans_plus_plus(data, seed, options)
        return _from(data, stats, options, tied=True), stats
    if options.uses_sweeps(data.dim):
        stats = many.search(data, seed, options, found)
        return _from(data, stats, options, tied=True), stats
    # Trials are on samples, where a step costs little and the default tolerance can be kept.
    trials = options.for_start(options.tied)
    trials = replace(trials, tol=None, effort=max(options.effort, 0.5), max_iter=tuning.TRIAL_STEPS)
    rounds = math.ceil(tuning.ROUNDS * options.effort)
    # Many components that sweeps do not suit begin on random rows, since annealing would be slow.
    crowded = options.n_components > tuning.MANY_COMPONENTS * max(options.effort, 1)
    crowded &= data.rows.supports_centering  # Long sparse rows hardly resemble each other.
    if crowded and data.dim > tuning.FEW_DIMENSIONS:
        # A hard step takes one product in place of two.
        trials = replace(trials, hard=True)
    if found is not None:
        return split_and_merge(data, fork(seed, 3), [found], trials, rounds, 0)
    starts = [
        seeding.random_rows(data, seed, options) if crowded else anneal(data, seed, options, n_rows)
    ]
    if data.dim <= tuning.RIVAL_DIMENSIONS and options.effort > 0:
        starts.append(seeding.kmeans_plus_plus(data, seed, options))
    loss = tuning.RECOVERABLE_LOSS / options.n_components
    return split_and_merge(data, fork(seed, 4), starts, trials, max(rounds, crowded), loss)


def _search_samples(data: Data, seed: Seed, options: Options) -> Statistics:
    """Search a plain sample, and then one that has the rows which the result fits worst."""
    first, second = sampling.sizes(data, options)
    if data.size <= 2 * first:
        return _search(data.in_memory(options.n_components), seed, options, 1 / data.row_share)[1]
    sample = sampling.plain_sample(data, fork(seed, 1), first, options)
    params, stats = _search(sample, seed, options, first)
    if not second:
        return stats
    scorer = scorer_of(data, params, options)
    sample = sampling.importance_sample(data, fork(seed, 2), second, scorer, options)
    return _search(sample, seed, options, second, stats)[1]


def _in_order(data: Data, stats: Statistics) -> Statistics:
    """Sort the clusters along a fixed axis. Otherwise rounding would decide their order."""
    axis = centered(np.zeros(1, np.uint32), (1, data.dim), data.dtype)
    return stats.at(data.xp.argsort(dot(stats.sums, axis)).astype(np.uint32))


def is_a_partition_of_all_rows(data: Data, options: Options) -> bool:
    """Whether the start ends as a step of k-means does, with all rows assigned and an objective."""
    whole = data.size <= 2 * sampling.sizes(data, options)[0]
    return options.kmeans and options.max_iter > 0 and whole and options.uses_sweeps(data.dim)


def initialize(data: Data, seed: Seed, init: Any, options: Options) -> Params | Statistics:
    """The first parameters or clusters. `init` holds the labels, centers or mixture, if given."""
    if options.start == "mixture":
        return Params.of(*init)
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
        stats = _search_samples(data, seed, replace(options, concentration=None))
        return matched(data, stats, options)
    return _in_order(data, _search_samples(data, seed, options))
