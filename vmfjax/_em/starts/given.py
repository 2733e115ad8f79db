"""The starts that need no search: from what the caller has given, or from a random partition."""

from typing import NamedTuple

from vmfjax._backend import namespace
from vmfjax._backend.arrays import dot
from vmfjax._backend.control import select
from vmfjax._em.centered import of_labels
from vmfjax._em.em import centered_e_step
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.scores import Scorer
from vmfjax._em.starts import Seeding, seeding
from vmfjax._em.starts.annealing import unit
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Flag, FloatK, FloatKD, IntN, Seed


def _parameters(data: Data, stats: Statistics, model: Model, tied: bool) -> Params:
    blank = Params.blank(data, model.n_components)
    return model.for_start(tied).m_step(stats, blank, data.summary())


def held(data: Data, directions: FloatKD, model: Model, tied: bool) -> Params:
    """These directions, with the weights and κ that suit the rows nearest to each."""
    xp, own = data.xp, directions[: model.n_clusters]
    stats = centered_e_step(data, Scorer.of_centers(data, own), hard=True)
    apart = stats.means() - own
    gaps = xp.minimum((stats.variances() + dot(apart, apart)) / 2, 1)  # 1 − the mean cosine.
    along = seeding.with_background(Statistics.of_gaps(stats.weights, own, gaps), model)
    params = model.for_start(tied).m_step(along, Params.of_centers(directions), data.summary())
    return params._replace(directions=directions)


class FromMixture(NamedTuple):
    weights: FloatK
    directions: FloatKD
    kappa: FloatK

    def __call__(self, data: Data, seed: Seed, model: Model) -> Params:
        weights = self.weights if model.min_weight is None else model.surviving(self.weights)[1]
        return model.project(weights, self.directions, self.kappa, data.summary())


class FromCenters(NamedTuple):
    """They move to the means of the rows that are nearest to each."""

    centers: FloatKD

    def __call__(self, data: Data, seed: Seed, model: Model) -> Params:
        stats, given = seeding.around(data, self.centers), Params.of_centers(self.centers)
        return model.for_start(tied=True).m_step(stats, given, data.summary())


class AtCenters(NamedTuple):
    """They stay where they are."""

    centers: FloatKD

    def __call__(self, data: Data, seed: Seed, model: Model) -> Params:
        if model.kmeans:
            return Params.of_centers(self.centers)
        return held(data, self.centers, model, model.tied)


class FromLabels(NamedTuple):
    labels: IntN

    def __call__(self, data: Data, seed: Seed, model: Model) -> Params:
        stats = of_labels(data, self.labels, model.n_components)
        return _parameters(data, stats, model, model.tied)


class FromRandomPartition(NamedTuple):
    """The paper's start."""

    def __call__(self, data: Data, seed: Seed, model: Model) -> Params:
        stats = seeding.random_partition(data, seed, model.n_components)
        return _parameters(data, stats, model, model.tied or model.hard)


def prior_gives_directions(model: Model) -> Flag:
    """Whether the prior gives every cluster a direction, and not all the same one."""
    assert model.prior is not None
    xp, sums = namespace(*model.prior), model.prior.sums[: model.n_clusters]
    directions = unit(sums)
    differ = (xp.abs(directions - directions[:1]).max() > 1e-6) | (len(sums) == 1)
    return xp.any(sums != 0, axis=1).all() & differ


class AtPrior(NamedTuple):
    def __call__(self, data: Data, seed: Seed, model: Model) -> Params:
        assert model.prior is not None
        centers, blank = unit(data.xp.asarray(model.prior.sums, data.dtype)), Params.blank(data, 1)
        centers = data.xp.where(model.is_cluster[:, None], centers, blank.directions)
        return held(data, centers, model, tied=True)


class AtPriorIfDirected(NamedTuple):
    """For a traced prior, whose values are not known until the program runs."""

    otherwise: Seeding | None = None  # The plan supplies it.

    def __call__(self, data: Data, seed: Seed, model: Model) -> Params:
        directed, at_prior = prior_gives_directions(model), AtPrior()(data, seed, model)

        def either() -> Params:
            assert self.otherwise is not None
            found = _parameters(data, self.otherwise(data, seed, model), model, model.tied)
            return select(directed, at_prior, found)

        return data.if_needed(~directed, either, lambda: at_prior)
