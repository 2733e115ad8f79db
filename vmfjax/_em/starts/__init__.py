"""The starts: how a fit finds the parameters that EM begins from."""

from dataclasses import replace
from typing import Any

import numpy as np

from vmfjax._backend import namespace, scoped
from vmfjax._backend.arrays import dot
from vmfjax._backend.control import select
from vmfjax._em.centered import of_labels
from vmfjax._em.em import centered_e_step, m_step
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params
from vmfjax._em.plan import Plan
from vmfjax._em.scores import Scorer
from vmfjax._em.starts import seeding
from vmfjax._em.starts.annealing import unit
from vmfjax._em.starts.matching import in_order
from vmfjax._em.starts.search import search
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Flag, Seed

# A background begins with this weight, unless a population has found it.
BACKGROUND_SHARE = 0.1


def _from(data: Data, stats: Statistics, options: Options, tied: bool) -> Params:
    return m_step(
        stats, Params.blank(data, options.n_components), options.for_start(tied), data.summary()
    )


def _with_background(data: Data, stats: Statistics, options: Options) -> Statistics:
    """K − 1 clusters and the background, if there is one."""
    if not options.background:
        return stats
    xp, share = data.xp, np.full(1, BACKGROUND_SHARE, data.dtype)
    weights, sums, objective, scatter = stats.scaled(1 - share)
    sums = xp.concatenate([sums, 0 * sums[:1]])
    return Statistics(xp.append(weights, share), sums, objective, xp.append(scatter, share))


def _held(data: Data, centers: Params, options: Options) -> Params:
    """These directions, with the weights and κ that suit the rows nearest to each."""
    xp, directions = data.xp, centers.directions[: options.n_components - options.background]
    stats = centered_e_step(data, Scorer.of_centers(data, directions), hard=True)
    apart = stats.means() - directions
    gap = xp.minimum((stats.variances() + dot(apart, apart)) / 2, 1)  # 1 − the mean cosine.
    sums = (stats.weights * (1 - gap))[:, None] * directions
    along = Statistics(stats.weights, sums, stats.objective, stats.weights * gap * (2 - gap))
    along = _with_background(data, along, options)
    params = m_step(along, centers, options.for_start(options.tied), data.summary())
    return params._replace(directions=centers.directions)


def gives_directions(options: Options) -> Flag:
    """Whether the prior gives every component a direction, and not all the same one."""
    xp, sums = namespace(*options.prior), options.prior[1][~options.is_background]
    directions = unit(sums)
    differ = (xp.abs(directions - directions[:1]).max() > 1e-6) | (len(sums) == 1)
    return xp.any(sums != 0, axis=1).all() & differ


def _at_prior(data: Data, options: Options) -> Params:
    centers, blank = unit(data.xp.asarray(options.prior[1], data.dtype)), Params.blank(data, 1)
    centers = data.xp.where(options.is_background[:, None], blank.directions, centers)
    return _held(data, Params.of_centers(centers), replace(options, tied=True))


def _clusters_alone(data: Data, seed: Seed, options: Options, plan: Plan) -> Statistics:
    """The K − 1 clusters beside a background. With a free κ, one would go to the outliers."""
    count = options.n_components - 1
    if count == 1:
        return seeding.random_partition(data, seed, 1)
    tied = replace(options.for_start(tied=True), n_components=count, background=False)
    return search(data, seed, tied, plan)


def _searched(data: Data, seed: Seed, options: Options, plan: Plan) -> Statistics:
    # With K fixed κ, the search estimates each cluster's, since it cannot know which is whose.
    several, model = bool(np.ndim(options.concentration)), options.for_search()
    model = replace(model, concentration=None) if several else model
    if options.background and plan.search != "population":
        stats = _with_background(data, _clusters_alone(data, seed, model, plan), options)
    else:
        stats = search(data, seed, model, plan)
    as_drawn = options.start == "kmeans++" and not several and options.prior is None
    return stats if as_drawn else in_order(data, stats, options)


@scoped("start")
def initialize(
    data: Data, seed: Seed, init: Any, options: Options, plan: Plan
) -> Params | Statistics:
    """The first parameters or clusters. `init` holds the labels, centers or mixture, if given."""
    if options.start == "mixture":
        weights, directions, kappa = init
        if options.equal_weights:
            weights = data.xp.full_like(weights, 1 / options.n_components)
        kappa = data.xp.where(options.is_background, 0, kappa) if options.background else kappa
        return Params.of(weights, directions, kappa)
    if options.start == "centers" and len(init) > options.background:
        given = Params.of_centers(init)
        if options.kmeans:
            return given
        if options.max_iter == 0:
            return _held(data, given, options)
        stats = seeding.around(data, init[: len(init) - options.background])
        stats = _with_background(data, stats, options)
        return m_step(stats, given, options.for_start(tied=True), data.summary())
    if options.start == "labels":
        stats = of_labels(data, init, options.n_components)
        return _from(data, stats, options, options.tied)
    if options.start == "prior":
        return _at_prior(data, options)
    if options.start == "random" or options.n_components == 1:
        stats = seeding.random_partition(data, seed, options.n_components)
        return _from(data, stats, options, options.tied or options.hard)
    if options.start != "prior or search":
        return _searched(data, seed, options, plan)

    # A traced prior's values are not known until the program runs.
    directed, at_prior = gives_directions(options), _at_prior(data, options)

    def either() -> Params:
        found = _from(data, _searched(data, seed, options, plan), options, options.tied)
        return select(directed, at_prior, found)

    return data.if_needed(~directed, either, lambda: at_prior)
