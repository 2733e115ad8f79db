"""Deterministic annealing: EM with one shared κ that is raised slowly.

At small κ the likelihood has one optimum, with all components merged. As κ rises they split,
the strongest structure first.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace, scoped
from vmfjax._backend.arrays import dot
from vmfjax._backend.control import select
from vmfjax._em import progress
from vmfjax._em.distances import finest_variance, is_tight
from vmfjax._em.em import e_step
from vmfjax._em.model import Model
from vmfjax._em.randomness import centered
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatD, FloatK, FloatKD, FloatN, PyTree, Scalar, Seed

# These steps of power iteration find the largest variance, which says where the first split is.
POWER_STEPS = 5
# Each step raises log κ by this much. With few rows it takes the slow rate.
RATE = 0.08
SLOW_RATE = 0.04
# A push of this many nats keeps components that have merged apart.
JITTER = 0.03
# It stops once the responsibilities have this share of their first entropy.
DECIDED = 0.1
# It also stops once log κ has risen by this much.
WIDEST_RANGE = 8.0


def unit(x: FloatKD) -> FloatKD:
    """The rows scaled to length 1. A zero row stays zero."""
    return x * ((dot(x, x) + 1e-36) ** -0.5)[..., None]


def _moments(block: Block, weight: FloatN, _: None, shared: PyTree) -> FloatKD:
    """With y = x − origin, the first row is Σ w y. Then comes Σ w y (y·v) for each probe v."""
    probes, origin = shared
    xp = namespace(weight)
    if origin is not None:
        block = block.centered(origin[None], xp.zeros(len(weight), np.int32))
    scores = xp.concatenate([weight[:, None], weight[:, None] * block.matmul(probes.T)], axis=1)
    return block.rmatmul(scores)


class _PowerIteration(NamedTuple):
    """The state of power iteration on the rows' covariance, with a probe for each component."""

    step: Count
    mean: FloatD
    probes: FloatKD
    nudges: FloatKD  # The probes after two steps, when they still differ.
    squares: FloatK  # The square of the variance along each probe, across the mean direction.


def _power_iteration(data: Data, probes: FloatKD) -> _PowerIteration:
    """Turn each probe toward the directions in which the rows vary, by power iteration."""
    xp = data.xp

    def step(state: _PowerIteration) -> _PowerIteration:
        origin = state.mean if data.rows.supports_centering else None
        sums = data.sum_blocks(_moments, (state.probes, origin), len(probes)) * (1 / data.mass)
        mean, images = sums[0] if origin is None else origin + sums[0], sums[1:]
        # This also removes the mean's part in a second moment that was taken about 0.
        images = images - (dot(images, mean[None]) / (dot(mean, mean) + 1e-36))[:, None] * mean
        turned = unit(images)
        nudges = select(state.step < 2, turned, state.nudges)
        return _PowerIteration(
            step=state.step + 1,
            mean=mean,
            probes=turned,
            nudges=nudges,
            squares=dot(images, images),
        )

    mean, squares = xp.zeros(data.dim, data.dtype), xp.zeros(len(probes), data.dtype)
    start = _PowerIteration(
        step=xp.asarray(0, np.int32), mean=mean, probes=probes, nudges=probes, squares=squares
    )
    return data.loop(lambda state: state.step < POWER_STEPS, step, start)


class _Stage(NamedTuple):
    step: Count
    kappa: Scalar
    stats: Statistics
    go: Flag


@dataclass(frozen=True)
class Annealing:
    """It gives the statistics of the rows once nearly every row belongs to one component."""

    effort: float
    few_rows: int  # With fewer rows than this it takes the slow rate. Weights count as repeats.
    shown: bool

    @scoped("anneal")
    def __call__(self, data: Data, seed: Seed, model: Model) -> Statistics:
        xp, count = data.xp, model.n_components
        _, mean, _, nudges, squares = _power_iteration(
            data, centered(seed, (count, data.dim), data.dtype)
        )
        deviation = xp.sqrt(xp.maximum(xp.sqrt(squares.max()), finest_variance(data.rows)))
        # The first split is at ‖mean‖/variance. Rows with no mean split at once; for them, begin
        # where the responsibilities start to differ.
        first = xp.maximum(xp.sqrt(dot(mean, mean)), deviation) / deviation**2
        rates = [rate / max(self.effort, 0.125) for rate in (SLOW_RATE, RATE)]
        schedules = [(data.dtype.type(math.exp(r)), np.int32(WIDEST_RANGE / r)) for r in rates]
        growth, last_step = select(1 / data.row_share < self.few_rows - 0.5, *schedules)

        def step(stage: _Stage) -> _Stage:
            # Merged components would stay merged, so each is nudged in a direction of its own.
            directions = unit(unit(stage.stats.sums) + JITTER / deviation / stage.kappa * nudges)
            scorer = Scorer.of_distances(directions, stage.kappa, is_tight(stage.kappa, data.dim))
            stats = e_step(data, scorer)
            go = stats.entropy(scorer) > DECIDED * math.log(count)
            go &= stage.step < last_step
            if self.shown:
                progress.report("annealing", None, stage.step + 1, ~go)
            return _Stage(step=stage.step + 1, kappa=stage.kappa * growth, stats=stats, go=go)

        # The components begin at the mean, slightly apart. The first step reads only these sums.
        merged = Statistics.of(
            weights=squares,
            sums=mean[None] + deviation * nudges,
            objective=deviation,
            scatter=squares,
        )
        start = _Stage(step=xp.asarray(0, np.int32), kappa=first, stats=merged, go=xp.asarray(True))
        return data.loop(lambda stage: stage.go, step, start).stats
