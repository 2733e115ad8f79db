"""An exchange that finds a narrow peak on a broad base.

No plane parts those two, so the other exchanges cannot see them. A fit that has missed such a pair
has a component to spare, which overlaps another one or holds a few outliers. So the two components
that are most alike are merged. The component whose core then holds the most rows, beyond what its
own density explains, becomes a peak and a base.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from vmfjax._backend import namespace, scoped
from vmfjax._backend.arrays import dot, matmul
from vmfjax._em.assignment import softmax_terms
from vmfjax._em.distances import finest_variance
from vmfjax._em.em import m_step
from vmfjax._em.options import FEW_DIMENSIONS, MANY_COMPONENTS, Options
from vmfjax._em.parameters import Params
from vmfjax._em.scores import Form
from vmfjax._em.statistics import Statistics, merge
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, Count, Flag, FloatK, FloatN, Scalar

# The search for a peak on a base is skipped if its merge must lose this many nats a row, over K.
PEAK_LOSS = 0.2


# A peak must promise this many nats in all, and this share of what the merge must lose.
PEAK_NATS, PEAK_SHARE = 2, 0.25


def may_have_peaks(data: Data, options: Options) -> bool:
    free = not (options.tied or options.fixed or options.hard)
    few = data.dim <= FEW_DIMENSIONS and options.n_components <= MANY_COMPONENTS
    return free and few


def _most_alike(data: Data, stats: Statistics) -> tuple[Count, Count, Scalar]:
    """The two components to merge, and the least likelihood that this loses for each row.

    The most that it loses is the entropy that the components gain (Runnalls, 2007), taken here as
    for Gaussians. If the two overlap, their labels' entropy makes up for part of that.
    """
    xp, index = data.xp, np.arange(len(stats.weights))
    weights, means = xp.maximum(stats.weights, 1e-30), stats.means()
    a, b, apart = weights[:, None], weights[None], means[:, None] - means[None]
    joint = stats.scatter[:, None] + stats.scatter[None] + a * (b / (a + b)) * dot(apart, apart)

    def entropy(weight: FloatK, scatter: FloatK) -> FloatK:
        return (data.dim - 1) / 2 * weight * xp.log(scatter / weight + finest_variance(data.rows))

    own = entropy(weights, stats.scatter)
    most = entropy(a + b, joint) - own[:, None] - own[None]
    least = most + a * xp.log(a / (a + b)) + b * xp.log(b / (a + b))
    pair = xp.where(index[:, None] < index[None], most, np.inf).argmin().astype(np.uint32)
    return pair // len(index), pair % len(index), least.ravel()[pair]


def _core_counts(x: Block, weight: FloatN, _: None, shared: Any) -> FloatK:
    """Σ γ exp(−sharpening × κ (1 − m·x)) for each component."""
    (form, at_mode, sharpening), xp = shared, namespace(weight)
    scores = form.scores(x)
    nearness = xp.exp(sharpening * xp.fmin(scores - at_mode[None], 0))
    odds, total = softmax_terms(scores, None, floored=True)[:2]
    return matmul(weight / total, odds * nearness)


def _peak_gains(data: Data, params: Params) -> FloatK:
    """Roughly what each component would gain by a sharper one in its direction: a score test."""
    xp, scorer, count = data.xp, params.scorer(), len(params.kappa)
    # The ratio of the two densities then has a mean square of about 1.5, in any dimension.
    sharpening = np.asarray(3 / (data.dim - 1) ** 0.8, data.dtype)

    def with_form(form: Form, width: int) -> FloatK:
        at_mode = xp.resize(scorer.at_mode, data.rows.rounded(count))
        return data.sum_blocks(_core_counts, (form, at_mode, sharpening), width)[:count]

    sharper = log_density_at_mode((1 + sharpening) * params.kappa, data.dim)
    weights = scorer.apply(data, with_form) / data.mass * xp.exp(sharper - params.at_mode)
    # The test's variance is between 0.1 and 0.25.
    return 3 * xp.maximum(weights - params.weights, 0) ** 2 / xp.maximum(params.weights, 1e-30)


def _parted(data: Data, stats: Statistics, is_peak: BoolK, is_base: BoolK) -> Statistics:
    """Two copies of one cluster become its halves, which differ only in their 1 − r."""
    xp, r = data.xp, stats.lengths()
    gap = stats.variances() / (1 + r)
    sign = is_base.astype(data.dtype) - is_peak.astype(data.dtype)
    change = sign * xp.minimum(0.6 * (data.dim - 1) ** -0.3 * gap, r)
    stats, gap = stats.scaled(1 - abs(sign) / 2), gap + change
    sums = stats.sums * (1 - change / xp.maximum(r, 1e-30))[:, None]
    return stats._replace(sums=sums, scatter=stats.weights * gap * (2 - gap))


@scoped("peaks")
def propose_peak(
    data: Data, params: Params, stats: Statistics, options: Options
) -> tuple[Statistics, Flag]:
    """The clusters after this exchange, and whether it promises enough to be tried."""
    xp, index = data.xp, np.arange(options.n_components, dtype=np.uint32)
    i, j, loss = _most_alike(data, stats)
    affordable = loss < PEAK_LOSS / options.n_components

    def attempt() -> tuple[Statistics, Flag]:
        absorbed = stats.at(j + 0 * index).scaled((index == i).astype(data.dtype))
        merged = merge(stats.scaled((index != j).astype(data.dtype)), absorbed)
        free = replace(options, equal_weights=False)  # The component that was freed gets no rows.
        gains = _peak_gains(data, m_step(merged, params, free, data.summary()))
        k = gains.argmax().astype(np.uint32)
        new = _parted(data, merged.at(xp.where(index == j, k, index)), index == j, index == k)
        least = xp.maximum(
            PEAK_NATS * xp.maximum(data.row_share, 1 / (data.weight > 0).sum(dtype=data.dtype)),
            PEAK_SHARE * loss,
        )
        return new, affordable & (gains[k] > least)

    return data.if_needed(affordable, attempt, lambda: (stats, affordable))
