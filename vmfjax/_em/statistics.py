"""The E-step: from scores and rows to sufficient statistics, which add over blocks."""

from typing import Any, NamedTuple

import numpy as np

from vmfjax._arrays import dot
from vmfjax._backend import (
    AnyArray,
    in_place,
    namespace,
    segment_sum,
    stop_gradient,
    sum_along,
)
from vmfjax._em.distances import Centers, harden, tight_spread
from vmfjax._em.scores import ByDistance, ByProduct, Form, Scorer, soften
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data


class Statistics(NamedTuple):
    """Weighted means over rows. Stored `OnlineState`s fix the order of the first three."""

    counts: AnyArray  # (K,) responsibilities
    sums: AnyArray  # (K, D) responsibilities × rows
    objective: AnyArray  # () log-likelihood over the uniform law; of the best component if hard
    scatter: AnyArray = None  # (K,) responsibilities × squared distance from the cluster's mean
    entropy: AnyArray = None  # () of the responsibilities, if it was asked for

    def _per_count(self, values: AnyArray) -> AnyArray:
        return values / namespace(values).where(self.counts > 0, self.counts, 1)

    def means(self) -> AnyArray:
        return self.sums * self._per_count(1 + 0 * self.counts)[:, None]

    def lengths(self) -> AnyArray:
        """r of each cluster."""
        xp, squares = namespace(self.sums), dot(means := self.means(), means)
        return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))

    def spreads(self) -> AnyArray:
        """1 − r² of each cluster, accurate even where r rounds to 1. An empty one has 1."""
        return namespace(self.scatter).where(self.counts > 0, self._per_count(self.scatter), 1)

    def any_tight(self) -> AnyArray:
        return (self.spreads() < tight_spread(self.sums.dtype)).any()


def merge(a: Statistics, b: Statistics) -> Statistics:
    """The statistics of each cluster of `a` joined with the same of `b`."""
    counts, apart = a.counts + b.counts, a.means() - b.means()
    between = a.counts * b.counts / namespace(counts).where(counts > 0, counts, 1)
    scatter = a.scatter + b.scatter + between * dot(apart, apart)
    return Statistics(counts, a.sums + b.sums, a.objective + b.objective, scatter)


class Moments(NamedTuple):
    """Weighted sums over rows of 1, x − origin and ‖x − origin‖², for each component's origin."""

    counts: AnyArray
    offsets: AnyArray
    squares: AnyArray
    objective: AnyArray
    entropy: AnyArray = None

    def statistics(self, origins: AnyArray | None, total: AnyArray = None) -> Statistics:
        """As shares of the `total` weight, by default that of all components."""
        xp = namespace(self.counts)
        scale = 1 / (self.counts.sum() if total is None else total)
        counts, sums, squares = self.counts * scale, self.offsets * scale, self.squares * scale
        some = counts > 1e-15  # The square of a smaller sum could underflow.
        scatter = squares - dot(sums, sums) / xp.where(some, counts, 1)
        # Where that cancels, err on the broad side: the next step starts from a nearer origin.
        scatter = xp.maximum(scatter, 64 * np.finfo(counts.dtype).eps * squares)
        if origins is not None:
            sums = sums + counts[:, None] * origins
        entropy = None if self.entropy is None else self.entropy * scale
        return Statistics(counts, sums, self.objective * scale, scatter, entropy)


class Offsets(NamedTuple):
    """Labelled rows, each less its label's origin."""

    block: Block
    labels: AnyArray
    squares: AnyArray  # None with no origins: the rows then have length 1.

    @classmethod
    def of(cls, block: Block, labels: AnyArray, origins: AnyArray | None) -> "Offsets":
        if origins is None:
            return cls(block, labels, None)
        differences = block.minus(origins, labels)
        return cls(differences, labels, differences.squares())

    def moments(self, factors: AnyArray, count: int) -> Moments:
        """For each label in range(count), with each row weighted by its factor."""
        squares = counts = segment_sum(factors, self.labels, count)
        if self.squares is not None:
            squares = segment_sum(factors * self.squares, self.labels, count)
        sums = self.block.group(self.labels, factors, count)
        return Moments(counts, sums, squares, 0 * counts[0])


def _of_shares(
    block: Block, shares: AnyArray, form: Form, located: Any, around: Centers | None
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Counts, offsets and squares: about 0, or about the centers that rows were located by."""
    counts = sum_along(shares, 0)
    if isinstance(form, ByProduct):
        return counts, block.combine(shares), counts
    located = located if around is None else around.locate(block)
    return counts, located.combine(shares), (shares * located.distances).sum(axis=0)


def _score(block: Block, form: Form) -> tuple[AnyArray, Any]:
    if isinstance(form, ByProduct):
        return form.scores(block), None
    located = form.centers.locate(block)
    return form.at(block, located.distances), located


def _soft(block: Block, weight: AnyArray, _: None, shared: Any, entropy: bool = False) -> Moments:
    form, around = shared
    scores, located = _score(block, form)
    odds = soften(scores, floored=True, with_entropy=entropy)
    shares = in_place("multiply", odds.odds, (weight / odds.total)[:, None])
    return Moments(
        *_of_shares(block, shares, form, located, around),
        (weight * odds.log_density).sum(),
        (weight * odds.entropy).sum() if entropy else None,
    )


def _soft_with_entropy(block: Block, weight: AnyArray, _: None, shared: Any) -> Moments:
    return _soft(block, weight, None, shared, entropy=True)


def _hard(block: Block, weight: AnyArray, _: None, shared: Any) -> Moments:
    form, around = shared
    scores = form.scores(block)
    labels, top = harden(scores)
    origins = None if isinstance(form, ByProduct) else (around or form.centers).points
    moments = Offsets.of(block, labels, origins).moments(weight, scores.shape[1])
    return moments._replace(objective=(weight * top).sum())


def _pass(data: Data, form: Form, kernel: Any, around: AnyArray = None) -> Statistics:
    if around is not None:
        return data.total(kernel, (form, Centers.of(around))).statistics(around)
    origins = form.centers.points if isinstance(form, ByDistance) else None
    return data.total(kernel, (form, None)).statistics(origins)


def expect(data: Data, scorer: Scorer, hard: bool = False, entropy: bool = False) -> Statistics:
    """One pass. A tight cluster that is far from its component comes out too broad."""
    kernel = _hard if hard else _soft_with_entropy if entropy else _soft
    return scorer.apply(data, lambda form: _pass(data, form, kernel))


def expect_resolved(data: Data, scorer: Scorer, hard: bool = False) -> Statistics:
    """`expect`, and a second pass about the clusters' own means if any is tight."""
    stats = expect(data, scorer, hard)
    if not data.rows.has_differences:
        return stats

    def again() -> Statistics:
        around = stop_gradient(stats.means())
        return _pass(data, scorer.by_distance(), _hard if hard else _soft, around)

    return data.if_needed(stats.any_tight(), again, lambda: stats)


def _labelled(block: Block, weight: AnyArray, labels: AnyArray, shared: Any) -> Moments:
    like, origins = shared
    xp = namespace(labels)
    weight, labels = xp.where(labels < 0, 0, weight), xp.maximum(labels, 0)
    return Offsets.of(block, labels, origins).moments(weight, len(like))


def of_labels(data: Data, labels: AnyArray, count: int) -> Statistics:
    """The statistics of a partition. Rows labelled −1 are left out."""

    def about(origins: AnyArray | None) -> Statistics:
        return data.total(_labelled, (data.xp.zeros(count), origins), labels).statistics(origins)

    stats = about(None)
    if not data.rows.has_differences:
        return stats
    return data.if_needed(stats.any_tight(), lambda: about(stats.means()), lambda: stats)
