"""Exchanges: merge two components that say the same, and split one that covers two clusters.

Annealing hands out components in proportion to mass, so a heavy cluster may get several while
two light ones share one. EM cannot move a component that far; an exchange can.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import xlogy

from vmfjax._arrays import HIGHEST, dot, select
from vmfjax._mixture import progress
from vmfjax._mixture.loop import iterate
from vmfjax._mixture.statistics import Statistics, best_component
from vmfjax._mixture.update import Params, Rules, concentrations, maximize
from vmfjax._radial.log_partition import mean_length
from vmfjax._rows.base import Block, Data

_MAX_ROUNDS = 6
_POWER_STEPS = 4
_TWO_MEANS_STEPS = 2
_SMALLEST_GAIN = 1e-3  # Nats per row.

_ALL, _LINEAR, _POSITIVE = range(3)


def _scaled_sums(
    block: Block, weight: Array, labels: Array, shared: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Each cluster's count and sum, its rows scaled by a function of x·(the cluster's axis)."""
    axes, mode = shared
    own = jnp.take_along_axis(block.project(axes.T), labels[:, None], axis=1, mode="clip")[:, 0]
    weight *= jnp.where(mode == _ALL, 1, jnp.where(mode == _LINEAR, own, own > 0))
    count = len(axes)
    return jax.ops.segment_sum(weight, labels, count), block.scaled(weight).group(labels, count)


def _unit(x: Array) -> Array:
    return x * lax.rsqrt(dot(x, x) + 1e-30)[:, None]


class _Cut(NamedTuple):
    step: Array
    axes: Array
    whole: Statistics
    half: Statistics


def _bisect(key: Array, data: Data, params: Params, wanted: Array) -> _Cut:
    """Cut each cluster in two: power iteration finds its main axis, and two-means adjusts it."""
    labels = data.rows.each(best_component, params.scorer())
    total = data.weight.sum()

    def step(cut: _Cut) -> _Cut:
        first, cutting = cut.step == 0, cut.step > _POWER_STEPS
        mode = jnp.where(first, _ALL, jnp.where(cutting, _POSITIVE, _LINEAR))
        counts, sums = data.total(_scaled_sums, (cut.axes, mode), labels)
        part = Statistics(counts / total, sums / total, cut.whole.objective)
        whole = select(first, part, cut.whole)
        # The new axis: this half's direction less the other's, or the image off the mean.
        this = _unit(jnp.where(first, cut.axes, part.sums))
        other = _unit(jnp.where(cutting, whole.sums - part.sums, whole.sums))
        axes = this - jnp.where(cutting, 1, dot(this, other))[:, None] * other
        return _Cut(cut.step + 1, axes, whole, part)

    axes = jax.random.uniform(key, params.directions.shape, jnp.float32, -1, 1).astype(total.dtype)
    blank = Statistics(params.weights, axes, 0 * total)
    return data.rows.loop(
        lambda cut: wanted & (cut.step <= _POWER_STEPS + _TWO_MEANS_STEPS),
        step,
        _Cut(jnp.int32(0), axes, blank, blank),
    )


def _cluster_log_likelihood(
    counts: Array, squares: Array, params: Params, row: Array, rules: Rules
) -> Array:
    """A cluster's part of the hard log-likelihood, from its count and its sum's square."""
    counts, lengths = jnp.maximum(counts, 0), jnp.sqrt(jnp.maximum(squares, 0))
    if rules.kmeans:
        return lengths
    if rules.tied or rules.concentration is not None:
        return dot(params.weights, params.kappa) * lengths + xlogy(counts, counts)
    # A few phantom rows of average spread keep a spike on one or two real ones from looking
    # worth a component.
    dim, phantom = params.directions.shape[1], 4 * row
    average = dot(params.weights, mean_length(params.kappa, dim))
    r = (lengths + phantom * average) / (counts + phantom)
    kappa, log_normalizer = concentrations(r, dim, rules)
    return (kappa * r - log_normalizer) * counts + xlogy(counts, counts)


def _choose(split: Array, merge: Array) -> tuple[Array, Array]:
    """The most promising exchange, and every further one that promises a gain.

    Clusters are numbered from 0, their first halves from K and second halves from 2K. Each
    new component is the sum of the two parts returned for it; 3K stands for nothing.
    """
    count = len(split)
    index = jnp.arange(count, dtype=jnp.int32)

    def step(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, free, source, extra = state
        # A merge takes two clusters, so one of the three best splits is always left.
        gains, leaders = lax.top_k(jnp.where(free, split, -jnp.inf), 3)
        usable = (leaders[:, None] != index[None]) & free[None]
        pairs = usable[:, :, None] & usable[:, None, :] & (index[:, None] < index[None])[None]
        total = jnp.where(pairs, gains[:, None, None] + merge[None], -jnp.inf)
        which, i, j = jnp.unravel_index(total.argmax(), total.shape)
        go, k = total.max() > jnp.where(free.all(), -jnp.inf, 0), leaders[which]
        at_i, at_j, at_k = ((index == a) & go for a in (i, j, k))
        source = jnp.where(at_j, count + k, jnp.where(at_k, 2 * count + k, source))
        return go, free & ~(at_i | at_j | at_k), source, jnp.where(at_i, index[j], extra)

    start = jnp.array(True), jnp.ones(count, bool), index, jnp.full_like(index, 3 * count)
    *_, source, extra = lax.while_loop(lambda state: state[0], step, start)
    return source, extra


@jax.jit
def _propose(params: Params, cut: _Cut, row: Array, rules: Rules) -> Params:
    whole, half = cut.whole, cut.half
    counts = jnp.stack([whole.counts, half.counts, whole.counts - half.counts])
    sums = jnp.stack([whole.sums, half.sums, whole.sums - half.sums])
    squares, gram = dot(sums, sums), jnp.matmul(whole.sums, whole.sums.T, precision=HIGHEST)
    likelihood = _cluster_log_likelihood(
        jnp.concatenate([counts, counts[:1].T + counts[:1]]),
        jnp.concatenate([squares, squares[:1].T + squares[:1] + 2 * gram]),
        params,
        row,
        rules,
    )
    divided = counts[1:].min(axis=0) > 1e-4 * counts[0]
    split = jnp.where(divided, likelihood[1] + likelihood[2] - likelihood[0], -jnp.inf)
    source, extra = _choose(split, likelihood[3:] - likelihood[:1].T - likelihood[:1])

    def rearrange(parts: Array) -> Array:
        parts = parts.reshape(-1, *parts.shape[2:])
        return parts[source] + parts.at[extra].get(mode="fill", fill_value=0)

    return maximize(Statistics(rearrange(counts), rearrange(sums), whole.objective), params, rules)


class _Round(NamedTuple):
    number: Array
    trial: Params
    best: Params
    objective: Array
    done: Array


def improve(
    key: Array, data: Data, starts: list[Params], rules: Rules, steps: int, show: bool
) -> Params:
    """Take the best of `starts`, then try rounds of exchanges until one gains nothing.

    Every trial is judged after at most `steps` EM steps.
    """
    stacked = jax.tree.map(lambda *a: jnp.stack(a), *starts)
    n_rounds = len(starts) + (_MAX_ROUNDS if len(starts[0].weights) > 2 else 0)
    if n_rounds == 1:
        return starts[0]
    row = jnp.sum(data.weight**2) / data.weight.sum() ** 2  # A typical row's share.
    smallest = _SMALLEST_GAIN / (starts[0].directions.shape[1] if rules.kmeans else 1)

    def step(state: _Round) -> _Round:
        run = iterate(data, state.trial, rules, smallest / 10, steps, show=False)
        gain, number = run.objective - state.objective, state.number + 1
        best = select(gain > 0, run.params, state.best)
        failed = (number > len(starts)) & ~(gain > smallest)
        done = failed | (number == n_rounds)
        if show:
            progress.report("exchanges", None, number, done)
        trial = jax.tree.map(partial(jnp.take, indices=number, axis=0, mode="clip"), stacked)
        if n_rounds > len(starts):
            wanted = ~done & (number >= len(starts))
            cut = _bisect(jax.random.fold_in(key, number), data, best, wanted)
            trial = select(wanted, _propose(best, cut, row, rules), trial)
        return _Round(number, trial, best, jnp.maximum(run.objective, state.objective), done)

    lowest = jnp.array(-jnp.inf, data.weight.dtype)
    state = _Round(jnp.int32(0), starts[0], starts[0], lowest, jnp.array(False))
    return data.rows.loop(lambda state: ~state.done, step, state).best
