"""Deterministic annealing: EM with one shared κ that is raised slowly.

At small κ the likelihood has one optimum, with all components merged. As κ rises they split,
the strongest structure first. Every constant here is relative to scales found in the data.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from vmfjax._arrays import dot, polar
from vmfjax._backend import AnyArray, namespace
from vmfjax._distribution.concentration import maximum_likelihood, pool
from vmfjax._em import progress
from vmfjax._em.distances import is_tight
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer
from vmfjax._em.starts.randomness import centered
from vmfjax._em.statistics import Statistics, expect
from vmfjax._em.update import Params, concentration_cap, finest_spread, maximize
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data

_POWER_STEPS = 4
_POWER_PROBES = 8
_RATE = 0.04  # Of log κ, in each step.
_JITTER = 0.03  # The size, in nats, of the push that keeps merged components apart.
_DECIDED = 0.1  # Stop when the responsibilities have this share of their first entropy.
_WIDEST_RANGE = 8.0  # Of log κ.


def _moments(block: Block, weight: AnyArray, _: None, shared: Any) -> tuple[AnyArray, AnyArray]:
    """With y = x − origin: Σ w y above Σ w y (y·v) for each probe v; and Σ w."""
    probes, origin = shared
    xp = namespace(weight)
    if origin is not None:
        block = block.minus(origin[None], xp.zeros(len(weight), np.int32))
    scores = xp.concatenate([weight[:, None], weight[:, None] * block.project(probes.T)], axis=1)
    return block.combine(scores), weight.sum()


class _Survey(NamedTuple):
    step: AnyArray
    mean: AnyArray
    probes: AnyArray
    variance: AnyArray  # The largest that the probes met, across the mean direction.


def _survey(data: Data, mean: AnyArray, probes: AnyArray, n_steps: int) -> _Survey:
    """Turn each probe toward the directions in which the rows vary, by power iteration."""

    def step(survey: _Survey) -> _Survey:
        origin = survey.mean if data.rows.has_differences else None
        sums, weight = data.with_width(len(probes)).total(_moments, (survey.probes, origin))
        offset = sums[0] / weight
        mean = offset if origin is None else origin + offset
        images = sums[1:] / weight - dot(survey.probes, offset[None])[:, None] * offset[None]
        axis = polar(mean)[0][None]
        turned, variances = polar(images - dot(images, axis)[:, None] * axis)
        return _Survey(survey.step + 1, mean, turned, variances.max())

    start = _Survey(data.xp.asarray(0, np.int32), mean, probes, probes[0, 0])
    return data.loop(lambda survey: survey.step < n_steps, step, start)


class _Stage(NamedTuple):
    step: AnyArray
    kappa: AnyArray
    stats: Statistics
    done: AnyArray


def _unit(x: AnyArray) -> AnyArray:
    return x * ((dot(x, x) + 1e-30) ** -0.5)[:, None]


def anneal(data: Data, seed: AnyArray, options: Options) -> Params:
    xp, count = data.xp, options.count
    probes = centered(seed, (count, data.dim), data.dtype)
    _, mean, nudges, _ = _survey(data, 0 * probes[0], probes, 2)
    _, mean, _, variance = _survey(data, mean, nudges[:_POWER_PROBES], _POWER_STEPS)
    spread = xp.sqrt(xp.maximum(variance, finest_spread(data)))
    # The first split is at ‖mean‖/variance. Rows with no mean split at once; for them, begin
    # where the responsibilities start to differ.
    first = xp.maximum(xp.sqrt(dot(mean, mean)), spread) / spread**2
    cap = concentration_cap(data, options)
    # With few rows for the dimension, EM is quick to harden, and κ must rise more slowly.
    rate = _RATE * (1 if data.rows.shape[0] < 4 * data.dim else 2) / max(options.effort, 0.125)

    def step(stage: _Stage) -> _Stage:
        directions = _unit(_unit(stage.stats.sums) + _JITTER / spread / stage.kappa * nudges)
        scorer = Scorer.of_distances(directions, stage.kappa, is_tight(stage.kappa, data.dim))
        stats = expect(data, scorer, entropy=True)
        pooled = pool(stats.counts, stats.lengths(), stats.spreads())
        supported = maximum_likelihood(*pooled, data.dim, cap)
        undecided = (stage.kappa < supported) & (stats.entropy > _DECIDED * math.log(count))
        done = ~undecided | (stage.step >= _WIDEST_RANGE / rate)
        if options.progress:
            progress.report("annealing", None, stage.step + 1, done)
        return _Stage(stage.step + 1, stage.kappa * math.exp(rate), stats, done)

    ones, zero = xp.ones(count, data.dtype), 0 * spread
    merged = Statistics(ones, mean[None] + spread * nudges, zero, ones, zero)
    start = _Stage(xp.asarray(0, np.int32), first, merged, xp.asarray(False))
    stats = data.loop(lambda stage: ~stage.done, step, start).stats
    return maximize(data, stats, None, options.for_start(tied=True))
