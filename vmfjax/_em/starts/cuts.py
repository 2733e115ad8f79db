"""Cutting each cluster in two, and each cluster's part of the likelihood."""

from typing import Any, NamedTuple

import numpy as np

from vmfjax._arrays import dot, polar
from vmfjax._backend import AnyArray, namespace, segment_max
from vmfjax._em.collapse import is_collapsed, is_tiny
from vmfjax._em.loop import scorer_of
from vmfjax._em.options import Options
from vmfjax._em.scores import best_with_score
from vmfjax._em.starts.randomness import centered
from vmfjax._em.statistics import Moments, Offsets, Statistics
from vmfjax._em.update import Params, concentration_cap
from vmfjax._radial.negative_entropy import kl_of_mean
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data

# What a step adds up in each cluster: all rows; the rows times their distance along the axis,
# for power iteration; the rows beyond the threshold, for two-means; or the row that fits worst.
_ALL, _POWER, _BEYOND, _WORST = range(4)
# Two cuts are tried. One is across the main axis, and one is around the worst row, which finds
# a cluster that is too light to turn that axis.
_SCHEDULE = np.array([_ALL, *[_POWER] * 4, _BEYOND, _BEYOND, _WORST, _BEYOND, _BEYOND], np.int32)


class ClusterLikelihood(NamedTuple):
    """A cluster's part of the hard log-likelihood, from its share and its 1 − r²."""

    data: Data
    params: Params
    options: Options
    whole: Statistics  # Of all clusters.

    def __call__(self, shares: AnyArray, spreads: AnyArray) -> AnyArray:
        data, options, xp = self.data, self.options, self.data.xp
        shares, spreads = xp.maximum(shares, 1e-30), xp.clip(spreads, 0, 1)
        if options.tied or options.fixed:
            distance = shares * spreads / (1 + xp.sqrt(1 - spreads))  # n − ‖S‖
            if options.kmeans:
                return -distance
            return shares * xp.log(shares) - dot(self.params.weights, self.params.kappa) * distance
        # Few rows look tighter than they are: the mean was fitted to them.
        unbiased = xp.minimum(spreads / xp.maximum(1 - data.row_share / shares, 0.5), 1)
        credible = xp.maximum(unbiased, self.whole.scatter.sum())
        c = xp.where(is_collapsed(data, shares, spreads), credible, unbiased)
        c = xp.maximum(c, xp.minimum((data.dim - 1) / concentration_cap(data, options), 0.5))
        return shares * (xp.log(shares) + kl_of_mean(1 - c, c, data.dim, "table"))


def _sums(block: Block, weight: AnyArray, per_row: Any, shared: Any) -> Moments:
    labels, worst = per_row
    origins, axes, thresholds, mode = shared
    xp, offsets = namespace(weight), Offsets.of(block, labels, origins)
    along = offsets.block.project_own(axes, labels) - thresholds[labels]
    chosen = xp.where(mode == _BEYOND, along > 0, (mode == _ALL) | worst).astype(weight.dtype)
    return offsets.moments(weight * xp.where(mode == _POWER, along, chosen), len(axes))


def _less(whole: Moments, part: Moments) -> Moments:
    return Moments(*(a - b for a, b in zip(whole[:4], part[:4], strict=True)))


class Cut(NamedTuple):
    whole: Statistics
    lighter: Statistics
    heavier: Statistics
    gain: AnyArray  # (K,) from the cut; −∞ for a cluster that was not divided


class _State(NamedTuple):
    step: AnyArray
    axes: AnyArray
    thresholds: AnyArray
    whole: Moments
    best: Moments  # The lighter half of the best cut so far.
    gain: AnyArray


def _where(condition: AnyArray, a: Moments, b: Moments) -> Moments:
    xp = namespace(condition)
    parts = (xp.where(condition, p.T, q.T).T for p, q in zip(a[:3], b[:3], strict=True))
    return Moments(*parts, a.objective)  # type: ignore[call-arg]


def bisect(data: Data, seed: AnyArray, params: Params, options: Options) -> Cut:
    xp, total = data.xp, data.weight.sum()
    labels, scores = scorer_of(data, params, options).each(data, best_with_score)
    misfit = xp.where(data.weight > 0, -scores, -np.inf)
    worst = misfit == segment_max(misfit, labels, options.count)[labels]
    origins = params.directions if data.rows.has_differences else None

    def statistics(moments: Moments) -> Statistics:
        return moments.statistics(origins, total)

    def across(a: AnyArray, b: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The axis and threshold of the plane halfway between two directions."""
        axes, middle = polar(a - b)[0], (a + b) / 2
        return axes, dot(axes, middle if origins is None else middle - origins)

    def step(state: _State) -> _State:
        mode = xp.asarray(_SCHEDULE)[state.step]
        part = data.total(_sums, (origins, state.axes, state.thresholds, mode), (labels, worst))
        whole = _where(mode == _ALL, part, state.whole)
        state = state._replace(step=state.step + 1, whole=whole)

        def power() -> _State:
            offsets = whole.offsets * (1 / xp.maximum(whole.counts, 1e-30))[:, None]
            images = xp.where(
                mode == _ALL, state.axes, part.offsets - part.counts[:, None] * offsets
            )
            axes = polar(images - dot(images, params.directions)[:, None] * params.directions)[0]
            return state._replace(axes=axes, thresholds=dot(axes, offsets))

        def two_means() -> _State:
            rest = _less(whole, part)
            halves, both = (statistics(part), statistics(rest)), statistics(whole)
            value = ClusterLikelihood(data, params, options, both)
            values = value(
                xp.stack([s.counts for s in (*halves, both)]),
                xp.stack([s.spreads() for s in (*halves, both)]),
            )
            least = xp.minimum(*(half.counts for half in halves))
            divided = least > 1e-6 * both.counts
            if not (options.tied or options.fixed):
                divided &= ~is_tiny(data, least)
            gain = xp.where(divided, values[0] + values[1] - values[2], -np.inf)
            lighter = _where(part.counts < rest.counts, part, rest)
            axes, thresholds = across(*(polar(half.sums)[0] for half in halves))
            best = _where(gain > state.gain, lighter, state.best)
            return _State(state.step, axes, thresholds, whole, best, xp.maximum(gain, state.gain))

        return data.branch(mode <= _POWER, power, two_means)

    axes = centered(seed, params.directions.shape, data.dtype)
    zeros = xp.zeros(options.count, data.dtype)
    blank = Moments(zeros, 0 * axes, zeros, zeros[0])
    state = _State(xp.asarray(0, np.int32), axes, zeros, blank, blank, zeros - np.inf)
    state = data.loop(lambda state: state.step < len(_SCHEDULE), step, state)
    parts = state.whole, state.best, _less(state.whole, state.best)
    return Cut(*map(statistics, parts), state.gain)  # type: ignore[call-arg]
