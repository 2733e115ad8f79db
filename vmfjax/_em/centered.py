"""The E-step's sums for tight clusters, taken about an origin near each cluster.

The sum of x − origin keeps digits that the sum of x would lose, and with them the cluster's
variance. `distances` explains how the scores keep theirs.
"""

from vmfjax._backend import namespace
from vmfjax._em.assignment import argmax_and_max, weighted_softmax
from vmfjax._em.scores import ByDistance
from vmfjax._em.statistics import Statistics, Sums
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import FloatKD, FloatN, IntN, PyTree


def soft_sums(x: Block, weight: FloatN, copies: FloatN | None, form: ByDistance) -> Sums:
    """A block's sums in a soft E-step, with each row measured from its nearest center."""
    located = form.centers.locate(x)
    scores = form.scores_at(x, located.distances)
    responsibilities, counts, log_density = weighted_softmax(scores, form.factors, weight)
    located = located if form.means is None else form.means.locate(x)
    squares = (responsibilities * located.distances).sum(axis=0)
    sums = Sums(counts, located.rmatmul(responsibilities), squares, (weight * log_density).sum())
    return sums.with_soft_repeats(responsibilities, copies)


def hard_sums(x: Block, weight: FloatN, copies: FloatN | None, form: ByDistance) -> Sums:
    """A block's sums in a hard E-step, with each row measured from its own cluster's origin."""
    labels, best = argmax_and_max(form.scores(x))
    sums = Sums.of(x.centered(form.origins, labels), labels, weight, len(form.slopes), True)
    return sums._replace(objective=(weight * best).sum()).with_hard_repeats(labels, weight, copies)


def labelled_sums(x: Block, weight: FloatN, labels: IntN, shared: PyTree) -> Sums:
    """The sums for given labels, of which −1 is left out.

    `shared` holds an array whose length is the number of classes, and their origins or None.
    """
    (like, origins), xp = shared, namespace(labels)
    weight, labels = xp.where(labels < 0, 0, weight), xp.maximum(labels, 0)
    rows = x if origins is None else x.centered(origins, labels)
    return Sums.of(rows, labels, weight, len(like), origins is not None)


def of_labels(data: Data, labels: IntN, count: int) -> Statistics:
    """The statistics of a partition. If a class is tight, a second pass centers it on its mean."""

    def about(origins: FloatKD | None) -> Statistics:
        shared = data.xp.zeros(count, data.dtype), origins
        return data.by_label().sum_blocks(labelled_sums, shared, count, labels).statistics(origins)

    stats = about(None)
    if not data.rows.supports_centering:
        return stats
    return data.if_needed(stats.any_tight(), lambda: about(stats.means()), lambda: stats)
