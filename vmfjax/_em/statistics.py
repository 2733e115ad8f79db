"""What the E-step gives to the M-step: `Sums` over rows, and their means, `Statistics`."""

from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import dot, segment_sum
from vmfjax._em.distances import tight_variance
from vmfjax._em.scores import Scorer
from vmfjax._rows.base import Block
from vmfjax._types import Flag, FloatK, FloatKD, FloatN, IntN, Scalar

# A smaller share of the weight is too little to take a mean of. Its square could underflow, and the
# derivative of its reciprocal could overflow.
EMPTY = 1e-15


class Statistics(NamedTuple):
    """Means over the rows, with γ the responsibility of a component for a row x.

    `objective` is the mean log density over the uniform density. For hard assignments it counts
    each row's best component only.
    """

    weights: FloatK  # The mean of γ. They sum to 1.
    sums: FloatKD  # The mean of γ x.
    objective: Scalar
    scatter: FloatK  # The mean of γ ‖x − μ‖², where μ is the cluster's mean.

    @classmethod
    def of_gaps(cls, weights: FloatK, directions: FloatKD, gaps: FloatK) -> "Statistics":
        """Clusters whose means have these directions, and the lengths 1 − `gaps`."""
        sums = (weights * (1 - gaps))[..., None] * directions
        return cls(weights, sums, 0 * weights.sum(), weights * gaps * (2 - gaps))

    def _per_weight(self) -> FloatK:
        return 1 / namespace(self.weights).where(self.weights > EMPTY, self.weights, 1)

    def means(self) -> FloatKD:
        """The mean μ of each cluster."""
        return self.sums * self._per_weight()[..., None]

    def norms(self) -> FloatK:
        """The length of each sum, with a finite derivative at 0."""
        xp, squares = namespace(self.sums), dot(self.sums, self.sums)
        return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))

    def lengths(self) -> FloatK:
        """r = ‖μ‖ for each cluster."""
        return self.norms() * self._per_weight()

    def variances(self) -> FloatK:
        """1 − r² for each cluster, accurate even where r rounds to 1. An empty cluster has 1."""
        variances = self.scatter * self._per_weight()
        return namespace(variances).where(self.weights > EMPTY, variances, 1)

    def gaps(self) -> FloatK:
        """1 − r for each cluster, which keeps its digits too."""
        return self.variances() / (1 + self.lengths())

    def any_tight(self) -> Flag:
        """Whether any variance is too small to be found by subtracting r² from 1."""
        return namespace(self.weights).any(self.variances() < tight_variance(self.sums.dtype))

    def at(self, index: Any) -> "Statistics":
        """The clusters at `index`."""
        return Statistics(
            self.weights[index], self.sums[index], self.objective, self.scatter[index]
        )

    def scaled(self, factors: FloatK | Scalar) -> "Statistics":
        """The same clusters, with their weights multiplied by `factors`."""
        weights, sums = factors * self.weights, factors[..., None] * self.sums
        return Statistics(weights, sums, self.objective, factors * self.scatter)

    def entropy(self, scorer: Scorer) -> Scalar:
        """The mean entropy of the responsibilities that `scorer` gave.

        It is the objective minus the expected score, which follows from these statistics.
        """
        xp, apart = namespace(self.weights), self.sums - self.weights[:, None] * scorer.directions
        squares = self.scatter + dot(apart, apart) / xp.maximum(self.weights, 1e-30)
        at_mode = xp.where(scorer.at_mode > -np.inf, scorer.at_mode, 0)
        return self.objective - (self.weights * at_mode - scorer.slopes / 2 * squares).sum()


def scatter_between(a: Statistics, b: Statistics) -> FloatK:
    """What each cluster's scatter gains if its two parts are measured from one mean."""
    weights, apart = a.weights + b.weights, a.means() - b.means()
    reduced = a.weights * b.weights / namespace(weights).where(weights > 0, weights, 1)
    return reduced * dot(apart, apart)


def merge(a: Statistics, b: Statistics) -> Statistics:
    """The statistics of each cluster of `a` joined with the same cluster of `b`."""
    scatter = a.scatter + b.scatter + scatter_between(a, b)
    return Statistics(a.weights + b.weights, a.sums + b.sums, b.objective, scatter)


class Sums(NamedTuple):
    """Weighted sums over some rows, which add from block to block.

    Each component has an origin. That is 0, unless the cluster is tight.
    """

    counts: FloatK  # Σ γ
    offsets: FloatKD  # Σ γ (x − origin)
    squares: FloatK  # Σ γ ‖x − origin‖², which equals `counts` if the origin is 0.
    objective: Scalar  # Σ log density

    @classmethod
    def of(cls, rows: Block, labels: IntN, weight: FloatN, count: int, centered: bool) -> "Sums":
        """The sums for each label in range(count). Unless `centered`, the rows have length 1."""
        squares = counts = segment_sum(weight, labels, count)
        if centered:
            squares = segment_sum(weight * dot(rows.dense(), rows.dense()), labels, count)
        zero = namespace(weight).zeros((), weight.dtype)
        return cls(counts, rows.segment_sum(labels, weight, count), squares, zero)

    def statistics(self, origins: FloatKD | None, total: Scalar | None = None) -> Statistics:
        """These sums over the `total` weight, which by default is that of all components."""
        xp = namespace(self.counts)
        total = self.counts.sum() if total is None else total
        scale = 1 / (total + 0 * self.objective)  # A NaN in the objective spreads to everything.
        weights, sums, squares = self.counts * scale, self.offsets * scale, self.squares * scale
        some = weights > EMPTY
        scatter = squares - dot(sums, sums) / xp.where(some, weights, 1)
        # Where that cancels, err on the broad side: the next step starts from a nearer origin.
        scatter = xp.maximum(scatter, 64 * np.finfo(weights.dtype).eps * squares)
        if origins is not None:
            sums = sums + weights[..., None] * origins
        return Statistics(weights, sums, self.objective * scale, scatter)
