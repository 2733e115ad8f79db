"""The annealed start: EM with one shared κ that is raised slowly, followed by exchanges.

At small κ the likelihood has one optimum, with all components merged. As κ rises they split,
the strongest structure first. Every constant here is relative to scales found in the data.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vmfjax._arrays import dot, polar
from vmfjax._mixture import progress
from vmfjax._mixture.starts import seeding
from vmfjax._mixture.starts.exchange import improve
from vmfjax._mixture.statistics import Scorer, Statistics, expect
from vmfjax._mixture.update import Params, Rules, concentrations, maximize
from vmfjax._rows.base import Block, Data

_POWER_STEPS = 6
_GROWTH = 1.04  # Of κ, in each step.
_JITTER = 0.03  # The size, in nats, of the push that keeps merged components apart.
_DECIDED = 0.1  # Stop when the responsibilities have this share of their first entropy.
_MAX_STEPS = 200
_FEW_DIMENSIONS = 32


def _moments(block: Block, weight: Array, _: None, probes: Array) -> tuple[Array, Array]:
    """Σ w x above Σ w x (x·v) for each probe v; and Σ w."""
    scores = jnp.pad(block.project(probes.T), ((0, 0), (1, 0)), constant_values=1)
    return block.combine(weight[:, None] * scores), weight.sum()


class _Survey(NamedTuple):
    step: Array
    probes: Array
    mean: Array
    variance: Array  # The largest across the mean direction.
    nudges: Array  # (K, D) random directions in which the rows vary.


def _survey(key: Array, data: Data, count: int) -> _Survey:
    def step(survey: _Survey) -> _Survey:
        sums, weight = data.total(_moments, survey.probes)
        mean, images = sums[0] / weight, sums[1:] / weight
        axis = polar(mean)[0][None]
        probes, variances = polar(images - dot(images, axis)[:, None] * axis)
        nudges = jnp.where(survey.step == 1, probes, survey.nudges)
        return _Survey(survey.step + 1, probes, mean, variances.max(), nudges)

    probes = jax.random.normal(key, (count, data.rows.shape[1]), jnp.float32)
    probes = probes.astype(data.weight.dtype)
    start = _Survey(jnp.int32(0), probes, probes[0], probes[0, 0], probes)
    return data.rows.loop(lambda survey: survey.step < _POWER_STEPS, step, start)


class _Stage(NamedTuple):
    step: Array
    kappa: Array
    stats: Statistics
    done: Array


def _cool(key: Array, data: Data, count: int, rules: Rules, show: bool) -> Statistics:
    _, _, mean, variance, nudges = _survey(key, data, count)
    spread = jnp.sqrt(jnp.maximum(variance, jnp.finfo(variance.dtype).eps))
    # The first split is at ‖mean‖/variance. Rows with no mean split at once; for them, begin
    # where the responsibilities start to differ.
    first = jnp.maximum(jnp.sqrt(dot(mean, mean)), spread) / spread**2
    free = Rules(rules.max_concentration)

    def step(stage: _Stage) -> _Stage:
        sums = stage.stats.sums
        scale = stage.kappa * jax.lax.rsqrt(dot(sums, sums) + 1e-30)
        natural = scale[:, None] * sums + _JITTER / spread * nudges
        natural *= (stage.kappa * jax.lax.rsqrt(dot(natural, natural) + 1e-30))[:, None]
        stats = expect(data, Scorer(natural.T, jnp.zeros_like(scale)), hard=False)
        entropy = stats.objective - dot(stats.sums, natural).sum()
        r = jnp.sqrt(dot(stats.sums, stats.sums)).sum()
        supported, _ = concentrations(r, len(mean), free)
        undecided = (stage.kappa < supported) & (entropy > _DECIDED * math.log(count))
        done = ~undecided | (stage.step >= _MAX_STEPS)
        if show:
            progress.report("annealing", None, stage.step + 1, done)
        return _Stage(stage.step + 1, stage.kappa * _GROWTH, stats, done)

    merged = Statistics(jnp.ones(count, mean.dtype), mean[None] + spread * nudges, 0 * spread)
    start = _Stage(jnp.int32(0), first, merged, jnp.array(False))
    return data.rows.loop(lambda stage: ~stage.done, step, start).stats


def anneal(key: Array, data: Data, count: int, rules: Rules, show: bool) -> Params:
    if count == 1:
        return seeding.random_partition(key, data, count, rules)
    cool_key, exchange_key = jax.random.split(jax.random.fold_in(key, 2**31 - 1))
    stats = _cool(cool_key, data, count, rules, show)
    starts, steps = [maximize(stats, None, seeding.for_start(rules, tied=True))], 8
    if data.rows.shape[1] <= _FEW_DIMENSIONS:
        # Clusters overlap more here: the best optimum turns on weights and widths, which
        # annealing does not see, and EM is slower to show it. Steps are cheap, though.
        rivals = seeding.kmeans_plus_plus, seeding.random_partition
        starts, steps = starts + [rival(key, data, count, rules) for rival in rivals], 40
    return improve(exchange_key, data, starts, seeding.for_start(rules, rules.tied), steps, show)
