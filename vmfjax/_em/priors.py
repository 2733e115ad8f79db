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
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Spread, Statistics
from vmfjax._rows.data import RowSummary
from vmfjax._types import Array, FloatK, FloatKD, Number, Scalar

# By default, a fit shrinks the components of fewer rows than this.
ENOUGH_ROWS = 4


class Prior(NamedTuple):
    """It has an entry for each component, or one for all."""

    counts: FloatK
    sums: FloatKD

    def over(self, rows: RowSummary) -> "Prior":
        """In units of the total weight of the real rows, as the other methods need it."""
        xp = namespace(rows.total_weight)
        return Prior(*(xp.asarray(a, rows.dtype) / rows.total_weight for a in self))

    def added_to(self, stats: Statistics) -> Statistics:
        xp, means, (counts, sums) = namespace(stats.sums), stats.means(), self
        # Measured from the real rows' mean, the prior's part is smooth also where its count is 0.
        weights, offsets = stats.weights + counts, sums - counts[:, None] * means
        squares = counts * (1 + dot(means, means)) - 2 * dot(sums, means)
        added = squares - dot(offsets, offsets) / xp.where(weights > 0, weights, 1)
        scatter = xp.maximum(stats.scatter + added, 0)
        return stats._replace(weights=weights, sums=stats.sums + sums, scatter=scatter)

    def removed_from(self, stats: Statistics) -> Statistics:
        """The inverse of `added_to`, as far as real rows could have the result."""
        xp, rest = namespace(stats.sums), Prior(-self.counts, -self.sums).added_to(stats)
        weights = xp.maximum(rest.weights, 0)
        sums = rest.sums * xp.minimum(weights / xp.maximum(rest.norms(), 1e-30), 1)[:, None]
        return rest._replace(weights=weights, sums=sums, scatter=xp.minimum(rest.scatter, weights))

    def log_density(self, scorer: Scorer) -> Scalar:
        """The scores of its rows under their own components."""
        xp, (counts, sums) = namespace(scorer.slopes), self
        scores = counts * xp.where(scorer.at_mode > -np.inf, scorer.at_mode, 0)
        return (scores - scorer.slopes * (counts - dot(sums, scorer.directions))).sum(axis=-1)


def default_shrinkage(n_rows: Array, enough: Number) -> Array:
    """ν for a component of `n_rows`. A lone row gets 3, and ν falls smoothly to 0 at `enough`."""
    return namespace(n_rows).maximum(enough - n_rows, 0) ** 2 / 3


def shrunk(spread: Spread, counts: FloatK, added: FloatK, pool: Spread) -> Spread:
    """The spread of clusters with these `counts`, once they have the `added` rows of the `pool`."""
    total = counts + added
    each = 1 / namespace(total).where(total > 0, total, 1)
    length = spread.length + added * each * (pool.length - spread.length)
    return Spread(length, (counts * spread.gap + added * pool.gap) * each)


class Imagined(NamedTuple):
    """What an M-step has added to each cluster by shrinkage and by the floor."""

    weights: FloatK  # ν, over the total weight of the real rows.
    # The sum of 1 − cos over those rows, and what the floor adds to it for the others.
    gaps: FloatK

    def gain(self, kappa: FloatK, at_mode: FloatK) -> Scalar:
        """What these changes of the parameters add to its term of the objective."""
        return (self.weights * at_mode - self.gaps * kappa).sum()
