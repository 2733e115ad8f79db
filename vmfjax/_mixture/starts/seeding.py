"""The random and k-means++ starts. Neither depends on how rows are blocked or sharded."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from vmfjax._mixture.statistics import Scorer, expect, logits, of_labels
from vmfjax._mixture.update import Params, Rules, maximize
from vmfjax._rows.base import Block, Data


def random_partition(key: Array, data: Data, count: int, rules: Rules) -> Params:
    """The paper's start: the means of a random equal partition, of one length if hard."""
    labels = jax.random.permutation(key, data.rows.shape[0]) % count
    stats = of_labels(data, labels[data.rows.numbers()], count)
    return maximize(stats, None, for_start(rules, tied=rules.tied or rules.hard))


def for_start(rules: Rules, tied: bool) -> Rules:
    """Starts are the same for every method, and drop no component."""
    tied &= rules.concentration is None
    return replace(rules, tied=tied, method="table", min_weight=0.0)


def _pick(block: Block, weight: Array, numbers: Array, wanted: Array) -> Array:
    chosen = (numbers[:, None] == wanted[None]) & (weight > 0)[:, None]
    return block.combine(chosen.astype(weight.dtype))


def _draw_rows(key: Array, data: Data, odds: Array, count: int) -> Array:
    """`count` rows, with replacement, by a race in which each row has its own random numbers."""
    numbers = data.rows.numbers()

    def delays(number: Array) -> Array:
        return jax.random.exponential(jax.random.fold_in(key, number), (count,), jnp.float32)

    speed = (data.weight * odds)[:, None] / (jax.vmap(delays)(numbers) + 1e-10)
    winners = jnp.where(speed == speed.max(axis=0, keepdims=True), numbers[:, None], -1)
    return data.total(_pick, winners.max(axis=0), numbers)


def kmeans_plus_plus(key: Array, data: Data, count: int, rules: Rules) -> Params:
    """Greedy k-means++ (Arthur and Vassilvitskii, 2007), then the means of the nearest rows."""
    dtype, trials = data.weight.dtype, 2 + int(math.log(count))

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, centers, distance = state
        candidates = _draw_rows(jax.random.fold_in(key, k), data, distance, trials)
        cosines = data.rows.each(logits, Scorer(candidates.T, jnp.zeros(trials, dtype)))
        # The floor hides rounding, and lets a row be drawn again once all have been.
        distances = jnp.clip(1 - cosines, 1e-6, distance[:, None])
        cost = jnp.sum(data.weight[:, None] * distances, axis=0)
        # Two rows that help only each other tie; rounding must not choose between them.
        best = jnp.where(k == 0, 0, jnp.argmax(cost <= cost.min() * (1 + 1e-5)))
        return k + 1, centers.at[k].set(candidates[best]), distances[:, best]

    state = jnp.int32(0), jnp.zeros((count, data.rows.shape[1]), dtype), 0 * data.weight + 2
    _, centers, _ = data.rows.loop(lambda state: state[0] < count, add, state)
    zeros = jnp.zeros(count, dtype)
    stats = expect(data, Scorer(centers.T, zeros), hard=True)
    # Tied, so that a lone row does not start out as a spike.
    return maximize(stats, Params(zeros, centers, zeros, zeros), for_start(rules, tied=True))
