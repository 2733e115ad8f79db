"""The E-step: from scores and rows to sufficient statistics, which add over blocks."""

import operator
from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend import dot, harden, namespace, segment_sum, soften, stop_gradient, sum_along
from vmfjax._em.distances import Centers, tight_spread
from vmfjax._em.scores import ByDistance, ByProduct, Form, Scorer
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._rows.host.rows import HostRows
from vmfjax._types import Array, Flag, FloatK, FloatKD, FloatN, IntN, Scalar


class Statistics(NamedTuple):
    """Weighted means over rows: `counts` sum to 1. Stored `OnlineState`s fix their order."""

    counts: FloatK  # Of the responsibilities.
    sums: FloatKD  # Of responsibilities × rows.
    objective: Scalar  # The log-likelihood over the uniform law; of the best component if hard.
    scatter: FloatK  # Of responsibilities × squared distance from the cluster's mean.

    def _per_count(self) -> FloatK:
        return 1 / namespace(self.counts).where(self.counts > 0, self.counts, 1)

    def means(self) -> FloatKD:
        return self.sums * self._per_count()[..., None]

    def norms(self) -> FloatK:
        xp, squares = namespace(self.sums), dot(self.sums, self.sums)
        return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))

    def lengths(self) -> FloatK:
        """r of each cluster."""
        return self.norms() * self._per_count()

    def spreads(self) -> FloatK:
        """1 − r² of each cluster, accurate even where r rounds to 1. An empty one has 1."""
        return namespace(self.counts).where(self.counts > 0, self.scatter * self._per_count(), 1)

    def any_tight(self) -> Flag:
        return namespace(self.counts).any(self.spreads() < tight_spread(self.sums.dtype))

    def at(self, index: Any) -> "Statistics":
        return Statistics(self.counts[index], self.sums[index], self.objective, self.scatter[index])

    def scaled(self, factors: FloatK | Scalar) -> "Statistics":
        """The same clusters with other weights."""
        counts, sums = factors * self.counts, factors[..., None] * self.sums
        return Statistics(counts, sums, self.objective, factors * self.scatter)

    def entropy(self, scorer: Scorer) -> Scalar:
        """Of the responsibilities that `scorer` gave: the objective less their mean score."""
        xp, apart = namespace(self.counts), self.sums - self.counts[:, None] * scorer.directions
        squares = self.scatter + dot(apart, apart) / xp.maximum(self.counts, 1e-30)
        at_mode = xp.where(scorer.at_mode > -np.inf, scorer.at_mode, 0)
        return self.objective - (self.counts * at_mode - scorer.slopes / 2 * squares).sum()


def merge(a: Statistics, b: Statistics) -> Statistics:
    """The statistics of each cluster of `a` joined with the same of `b`."""
    counts, apart = a.counts + b.counts, a.means() - b.means()
    between = a.counts * b.counts / namespace(counts).where(counts > 0, counts, 1)
    scatter = a.scatter + b.scatter + between * dot(apart, apart)
    return Statistics(counts, a.sums + b.sums, b.objective, scatter)


class Moments(NamedTuple):
    """Weighted sums over rows of 1, x − origin and ‖x − origin‖², for each component's origin."""

    counts: FloatK
    offsets: FloatKD
    squares: FloatK
    objective: Scalar

    @classmethod
    def of(cls, rows: Block, labels: IntN, weight: FloatN, count: int, moved: bool) -> "Moments":
        """For each label in range(count). The rows have length 1, unless they were `moved`."""
        squares = counts = segment_sum(weight, labels, count)
        if moved:
            squares = segment_sum(weight * dot(rows.dense(), rows.dense()), labels, count)
        zero = namespace(weight).zeros((), weight.dtype)
        return cls(counts, rows.group(labels, weight, count), squares, zero)

    def statistics(self, origins: FloatKD | None, total: Scalar | None = None) -> Statistics:
        """As shares of the `total` weight, by default that of all components."""
        xp = namespace(self.counts)
        total = self.counts.sum() if total is None else total
        scale = 1 / (total + 0 * self.objective)  # One bad row makes everything NaN.
        counts, sums, squares = self.counts * scale, self.offsets * scale, self.squares * scale
        some = counts > 1e-15  # The square of a smaller sum could underflow.
        scatter = squares - dot(sums, sums) / xp.where(some, counts, 1)
        # Where that cancels, err on the broad side: the next step starts from a nearer origin.
        scatter = xp.maximum(scatter, 64 * np.finfo(counts.dtype).eps * squares)
        if origins is not None:
            sums = sums + counts[..., None] * origins
        return Statistics(counts, sums, self.objective * scale, scatter)


def _soft(block: Block, weight: FloatN, _: None, shared: tuple[Form, Centers | None]) -> Moments:
    form, around = shared
    if isinstance(form, ByProduct):
        located, scores = None, form.scores(block)
    else:
        located = form.centers.locate(block)
        scores = form.at(block, located.distances)
    shares, total, log_density = soften(scores, floored=True, factors=form.factors)
    shares *= (weight / total)[:, None]
    counts, objective = sum_along(shares, 0), (weight * log_density).sum()
    if located is None:
        return Moments(counts, block.combine(shares), counts, objective)
    located = located if around is None else around.locate(block)
    squares = (shares * located.distances).sum(axis=0)
    return Moments(counts, located.combine(shares), squares, objective)


def _labelled(block: Block, weight: FloatN, labels: IntN, shared: tuple[Array, Any]) -> Moments:
    like, origins = shared
    rows = block if origins is None else block.minus(origins, labels)
    return Moments.of(rows, labels, weight, len(like), origins is not None)


def _hard(block: Block, weight: FloatN, _: None, shared: tuple[Form, Centers | None]) -> Moments:
    form, around = shared
    labels, top = harden(scores := form.scores(block))
    origins = None if isinstance(form, ByProduct) else (around or form.centers).points
    moments = _labelled(block, weight, labels, (scores[0], origins))
    return moments._replace(objective=(weight * top).sum())


def _origins(form: Form) -> FloatKD | None:
    return form.centers.points if isinstance(form, ByDistance) else None


def expect(data: Data, scorer: Scorer, hard: bool = False) -> Statistics:
    """One pass. A tight cluster that is far from its component comes out too broad."""

    def with_form(form: Form, width: int) -> Statistics:
        moments = data.total(_hard if hard else _soft, (form, None), width)
        return moments.statistics(_origins(form))

    return scorer.apply(data, with_form).at(slice(len(scorer.slopes)))


def expect_resolved(data: Data, scorer: Scorer, hard: bool = False) -> Statistics:
    """`expect`, and a second pass about the clusters' own means if any is tight."""
    stats = expect(data, scorer, hard)
    if not data.rows.has_differences:
        return stats

    def again() -> Statistics:
        around = Centers.of(data, stop_gradient(stats.means()))
        shared = scorer.by_distance(data), around
        moments = data.total(_hard if hard else _soft, shared, 2 * around.width)
        return moments.statistics(around.points)

    return data.if_needed(stats.any_tight(), again, lambda: stats)


class Tally:
    """`expect` for host rows that come in parts, with none of a pass's fixed costs."""

    def __init__(self, data: Data, scorer: Scorer, hard: bool) -> None:
        self._form, self._width = scorer.apply(data, lambda form, width: (form, width))
        self._hard = hard
        self._sums: list[Any] = [0.0] * len(Moments._fields)

    def add(self, rows: HostRows, weight: np.ndarray, factor: float) -> None:
        kernel, shared = _hard if self._hard else _soft, (self._form, None)
        with np.errstate(all="ignore"):
            moments = rows.total_at_once(kernel, shared, weight.astype(rows.dtype), self._width)
        terms = (np.multiply(term, factor, dtype=np.float64) for term in moments)
        self._sums = list(map(operator.iadd, terms, self._sums))

    def statistics(self, dtype: Any) -> Statistics:
        moments = Moments(*(np.asarray(a / self._sums[0].sum(), dtype) for a in self._sums))
        return moments.statistics(_origins(self._form))


def _partly_labelled(block: Block, weight: FloatN, labels: IntN, shared: Any) -> Moments:
    xp = namespace(labels)
    return _labelled(block, xp.where(labels < 0, 0, weight), xp.maximum(labels, 0), shared)


def of_labels(data: Data, labels: IntN, count: int) -> Statistics:
    """The statistics of a partition. Rows labelled −1 are left out."""

    def about(origins: FloatKD | None) -> Statistics:
        shared = data.xp.zeros(count, data.dtype), origins
        return data.total(_partly_labelled, shared, count, labels).statistics(origins)

    stats = about(None)
    if not data.rows.has_differences:
        return stats
    return data.if_needed(stats.any_tight(), lambda: about(stats.means()), lambda: stats)
