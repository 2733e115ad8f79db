"""Imagined rows, which the M-step adds to the real ones. There are two kinds.

A **prior** is the caller's: a count and a sum for each component. In mean parameters it is only an
addition, and the objective gains the log density of those rows.

**Shrinkage** gives a component ν rows that lie about its own direction, with the pooled spread of
all components. With g = 1 − r, and n real rows, κ then comes from

    (n g + ν ḡ) / (n + ν).

So a component on a row or two cannot make the likelihood unbounded. These rows count for κ alone.
"""

from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import dot
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import RowSummary
from vmfjax._types import Array, FloatK, FloatKD, Scalar


def prior_shares(options: Options, rows: RowSummary) -> tuple[FloatK, FloatKD]:
    """The prior's counts and sums, over the total weight of the real rows."""
    xp = namespace(rows.total_weight)
    counts, sums = (xp.asarray(a, rows.dtype) / rows.total_weight for a in options.prior)
    return counts, sums


def with_prior(stats: Statistics, options: Options, rows: RowSummary) -> Statistics:
    """The statistics of the real rows and the prior's together. Their weights sum to over 1."""
    if options.prior is None:
        return stats
    xp, means, (counts, sums) = namespace(stats.sums), stats.means(), prior_shares(options, rows)
    # Measured from the real rows' mean, the prior's part is smooth also where its count is 0.
    weights, offsets = stats.weights + counts, sums - counts[:, None] * means
    squares = counts * (1 + dot(means, means)) - 2 * dot(sums, means)
    added = squares - dot(offsets, offsets) / xp.where(weights > 0, weights, 1)
    scatter = xp.maximum(stats.scatter + added, 0)
    return Statistics(weights, stats.sums + sums, stats.objective, scatter)


def log_prior(scorer: Scorer, options: Options, rows: RowSummary) -> Scalar:
    """The scores of the prior's rows under their own components, over the real rows' weight."""
    xp, (counts, sums) = namespace(scorer.slopes), prior_shares(options, rows)
    scores = counts * xp.where(scorer.at_mode > -np.inf, scorer.at_mode, 0)
    return (scores - scorer.slopes * (counts - dot(sums, scorer.directions))).sum()


def default_shrinkage(n_rows: Array, enough: Scalar | float) -> Array:
    """ν for a component of `n_rows`. A lone row gets 3, and ν falls smoothly to 0 at `enough`."""
    return namespace(n_rows).maximum(enough - n_rows, 0) ** 2 / 3


class Shrinkage(NamedTuple):
    """The rows that each component is given. Both r and g are kept, since either may be tiny."""

    weights: FloatK  # ν, over the total weight of the real rows.
    length: Array  # The pooled r.
    gap: Array  # The pooled g.

    @classmethod
    def after(cls, stats: Statistics, options: Options, rows: RowSummary) -> "Shrinkage":
        """That of the M-step which follows these statistics of the real rows."""
        stats = with_prior(stats, options, rows)
        return cls.of(stats.weights, stats.lengths(), stats.variances(), options, rows)

    @classmethod
    def of(
        cls, counts: FloatK, r: FloatK, variances: FloatK, options: Options, rows: RowSummary
    ) -> "Shrinkage":
        """For clusters whose `counts`, over the real rows' total weight, include the prior's."""
        weights = 0 * counts
        if options.shrinkage is not None:
            weights = weights + options.shrinkage / rows.total_weight
        if options.enough_rows is not None:
            n_rows = counts / rows.row_share
            weights = weights + rows.row_share * default_shrinkage(n_rows, options.enough_rows)
        weights, gaps = weights.astype(rows.dtype), variances / (1 + r)
        if options.background:
            weights, counts = (
                namespace(r).where(options.is_background, 0, a) for a in (weights, counts)
            )
        total = counts.sum(axis=-1, keepdims=True)
        shares = counts / namespace(total).where(total > 0, total, 1)
        return cls(weights, dot(shares, r)[..., None], dot(shares, gaps)[..., None])

    def apply(self, weights: FloatK, r: FloatK, variances: FloatK) -> tuple[FloatK, FloatK]:
        """The new r and 1 − r² of clusters that have these `weights`. With ν = 0 they stay."""
        xp, total = namespace(r), weights + self.weights
        own, added = (a / xp.where(total > 0, total, 1) for a in (weights, self.weights))
        new = r + added * (self.length - r)
        return new, own * variances * ((1 + new) / (1 + r)) + added * self.gap * (1 + new)

    def log_density(self, kappa: FloatK, at_mode: FloatK) -> Scalar:
        """What these rows add to the objective."""
        return dot(self.weights, at_mode - kappa * self.gap)


def shrunk(stats: Statistics, options: Options, rows: RowSummary) -> Statistics:
    """`stats`, with the spreads that an M-step would shrink them to."""
    if not options.shrinks:
        return stats
    xp, old = namespace(stats.sums), stats.lengths()
    r, variances = Shrinkage.after(stats, options, rows).apply(
        stats.weights, old, stats.variances()
    )
    sums = stats.sums * (r / xp.where(old > 0, old, 1))[:, None]
    return stats._replace(sums=sums, scatter=stats.weights * variances)
