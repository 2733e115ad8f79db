"""What the E-step gives to the M-step: `Sums` over rows, and their means, `Statistics`."""

from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import dot, matmul, segment_sum
from vmfjax._em.distances import tight_variance
from vmfjax._em.scores import Scorer
from vmfjax._rows.base import Block
from vmfjax._types import Array, Flag, FloatK, FloatKD, FloatN, FloatNK, IntN, Scalar

# A smaller share of the weight is too little to take a mean of. Its square could underflow, and the
# derivative of its reciprocal could overflow.
EMPTY = 1e-15


class Spread(NamedTuple):
    """The length r of a cluster's mean, and the gap 1 − r. Either may be too tiny for the other."""

    length: Array
    gap: Array

    @classmethod
    def of_gaps(cls, gaps: Array) -> "Spread":
        return cls(1 - gaps, gaps)

    @property
    def variance(self) -> Array:
        """1 − r²."""
        return self.gap * (1 + self.length)

    def pooled(self, counts: FloatK) -> "Spread":
        """The mean over clusters of these sizes, along the last axis, which it keeps."""
        total = counts.sum(axis=-1, keepdims=True)
        shares = counts / namespace(total).where(total > 0, total, 1)
        return Spread(dot(shares, self.length)[..., None], dot(shares, self.gap)[..., None])


class Statistics(NamedTuple):
    """Means over the rows, with γ the responsibility of a component for a row x.

    `objective` is the mean log density over the uniform density. For hard assignments it counts
    each row's best component only.
    """

    weights: FloatK  # The mean of γ. They sum to 1.
    sums: FloatKD  # The mean of γ x.
    objective: Scalar
    scatter: FloatK  # The mean of γ ‖x − μ‖², where μ is the cluster's mean.
    # Σ (the weight that γ gives to a repeated value)². The default serves the pickles that lack it.
    repeats: FloatK = None  # type: ignore[assignment]

    @classmethod
    def of(cls, weights: FloatK, sums: FloatKD, objective: Scalar, scatter: FloatK) -> "Statistics":
        """Clusters in which no row is known to repeat."""
        return cls(weights, sums, objective, scatter, namespace(weights).zeros_like(weights))

    @classmethod
    def of_gaps(cls, weights: FloatK, directions: FloatKD, gaps: FloatK) -> "Statistics":
        """Clusters whose means have these directions, and the lengths 1 − `gaps`."""
        sums = (weights * (1 - gaps))[..., None] * directions
        return cls.of(weights, sums, 0 * weights.sum(), weights * gaps * (2 - gaps))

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
        return self.spread().gap

    def varieties(self) -> FloatK:
        """For each cluster, the chance that two of its rows differ."""
        per_weight = self._per_weight()
        return namespace(per_weight).maximum(1 - self.repeats * per_weight * per_weight, 0)

    def spread(self) -> Spread:
        return Spread(r := self.lengths(), self.variances() / (1 + r))

    def any_tight(self) -> Flag:
        """Whether any variance is too small to be found by subtracting r² from 1."""
        return namespace(self.weights).any(self.variances() < tight_variance(self.sums.dtype))

    def at(self, index: Any) -> "Statistics":
        """The clusters at `index`."""
        weights, sums, objective, scatter, repeats = self
        return Statistics(weights[index], sums[index], objective, scatter[index], repeats[index])

    def scaled(self, factors: FloatK | Scalar) -> "Statistics":
        """The same clusters, with their weights multiplied by `factors`."""
        weights, sums = factors * self.weights, factors[..., None] * self.sums
        scatter, repeats = factors * self.scatter, factors**2 * self.repeats
        return Statistics(weights, sums, self.objective, scatter, repeats)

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
    weights, sums = a.weights + b.weights, a.sums + b.sums
    return Statistics(weights, sums, b.objective, scatter, a.repeats + b.repeats)


class Sums(NamedTuple):
    """Weighted sums over some rows, which add from block to block.

    Each component has an origin. That is 0, unless the cluster is tight.
    """

    counts: FloatK  # Σ γ
    offsets: FloatKD  # Σ γ (x − origin)
    squares: FloatK  # Σ γ ‖x − origin‖², which equals `counts` if the origin is 0.
    objective: Scalar  # Σ log density
    repeats: FloatK | None = None  # Σ γ² × `Data.copies`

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
        stats = Statistics.of(weights, sums, self.objective * scale, scatter)
        return stats if self.repeats is None else stats._replace(repeats=self.repeats * scale**2)

    def with_soft_repeats(self, responsibilities: FloatNK, copies: FloatN | None) -> "Sums":
        if copies is None:
            return self
        return self._replace(repeats=matmul(copies, responsibilities * responsibilities))

    def with_hard_repeats(self, labels: IntN, weight: FloatN, copies: FloatN | None) -> "Sums":
        if copies is None:
            return self
        return self._replace(repeats=segment_sum(weight**2 * copies, labels, len(self.counts)))
