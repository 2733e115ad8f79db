"""Exchanges: merge two components that say the same, and split one that covers two clusters.

A start hands out components in proportion to mass, so a heavy cluster may get several while two
light ones share one. EM cannot move a component that far, but an exchange can.

`bisect` cuts each cluster in two, and `propose` chooses the cuts and the merges.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax._backend import namespace, on_host, scoped
from vmfjax._backend.arrays import dot, segment_max, top_k
from vmfjax._backend.control import select, while_loop
from vmfjax._em.collapse import is_collapsed
from vmfjax._em.distances import in_chunks, separations
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, concentration_cap
from vmfjax._em.priors import default_shrinkage
from vmfjax._em.starts.annealing import unit
from vmfjax._em.starts.randomness import centered
from vmfjax._em.statistics import Statistics, Sums, merge
from vmfjax._radial.negative_entropy import kl_of_mean
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import (
    Array,
    BoolK,
    BoolN,
    Count,
    Flag,
    FloatK,
    FloatKD,
    FloatN,
    IntK,
    IntN,
    Scalar,
    Seed,
)

_PARTNERS = 8  # A cluster may merge with this many others. More added nothing.


# A cut across a cluster's main axis takes this many steps from a random plane. All but the last
# are power steps, because two-means would leave long rows in place.
AXIS_STEPS = 7
POWER_AXIS_STEPS = 6
QUICK_POWER_STEPS = 3
# A part that is too light to turn that axis is found by two-means from the cluster's worst row.
OUTLIER_STEPS = 3


def _halves(block: Block, weight: FloatN, per_row: tuple[IntN, BoolN], shared: Any) -> Sums:
    """The sums on each side of each cluster's plane; or of its worst row and of its other rows."""
    labels, worst = per_row
    origins, axes, thresholds, by_worst, by_distance = shared
    rows, count = block if origins is None else block.centered(origins, labels), len(axes)
    along = rows.dot_by_label(axes, labels) - thresholds[labels]
    sides = namespace(labels).where(select(by_worst, worst, along > 0), labels + count, labels)
    weight = select(by_distance, weight * abs(along), weight)
    sums = Sums.of(rows, sides, weight, 2 * count, origins is not None)
    return jax.tree.map(lambda a: a.reshape(2, count, *a.shape[1:]) if a.ndim else a, sums)


class _Cut(NamedTuple):
    step: Count
    axes: FloatKD
    thresholds: FloatK
    first: Sums  # The halves of the first cut, once that is finished.
    last: Sums


@scoped("cuts")
def bisect(
    data: Data, seed: Seed, directions: FloatKD, labels: IntN, losses: FloatN, quick: bool = False
) -> Statistics:
    """Cut each cluster in two ways, by two-means. `losses` say how badly each row fits its own.

    The result has a leading axis of five: the whole clusters, the two halves of the cut across the
    main axis, and the two halves of the cut around the worst row. A `quick` cut takes fewer steps,
    and does not resolve tight clusters.
    """
    xp, count, by_label = data.xp, len(directions), data.by_label()
    worst = losses == segment_max(losses, labels, count)[labels]
    origins = directions if data.rows.supports_centering and not quick else None
    power_steps = QUICK_POWER_STEPS if quick else POWER_AXIS_STEPS
    axis_steps = power_steps + AXIS_STEPS - POWER_AXIS_STEPS
    n_steps = axis_steps + OUTLIER_STEPS - quick

    def step(state: _Cut) -> _Cut:
        by_worst = state.step == axis_steps
        by_distance = state.step < power_steps
        shared = origins, state.axes, state.thresholds, by_worst, by_distance
        halves = by_label.sum_blocks(_halves, shared, 2 * count, (labels, worst))
        sums = halves.offsets

        def halfway_plane() -> tuple[FloatKD, FloatK]:
            """A step of two-means: the plane halfway between the two halves' directions."""
            if origins is None:
                near, far = unit(sums)
                return far - near, xp.zeros(count, data.dtype)
            near, far = unit(sums + halves.counts[..., None] * origins)
            return far - near, dot(far - near, (near + far) / 2 - origins)

        def central_plane() -> tuple[FloatKD, FloatK]:
            """A power step. Its plane holds the cluster's direction, which evens out the cut."""
            image = sums[1] - sums[0]
            image -= dot(image, directions)[:, None] * directions
            return unit(image), xp.zeros(count, data.dtype)

        # For long rows, computing the plane that is not needed would cost as much as the pass.
        if on_host(sums):
            axes, thresholds = central_plane() if by_distance else halfway_plane()
        else:
            axes, thresholds = select(by_distance, central_plane(), halfway_plane())
        first = select(by_worst, state.last, state.first)
        return _Cut(step=state.step + 1, axes=axes, thresholds=thresholds, first=first, last=halves)

    axes, zeros = centered(seed, (count, data.dim), data.dtype), xp.zeros((2, count), data.dtype)
    blank = Sums(zeros, xp.broadcast_to(zeros[..., None], (2, count, data.dim)), zeros, zeros[0, 0])
    state = _Cut(
        step=xp.asarray(0, np.int32), axes=axes, thresholds=zeros[0], first=blank, last=blank
    )
    state = data.loop(lambda s: s.step < n_steps, step, state)

    def stacked(first: Array, last: Array) -> Array:
        return xp.concatenate([last.sum(axis=0, keepdims=True), first, last])

    parts = Sums._make([*map(stacked, state.first[:3], state.last[:3]), blank.objective])
    del state  # With many clusters, these arrays take more memory than a start's rows.
    return parts.statistics(origins, data.mass)


def likelihoods(
    data: Data, params: Params, weights: FloatK, scatter: FloatK, typical: Scalar, options: Options
) -> FloatK:
    """What clusters of these weights and scatters would add to the hard log-likelihood.

    Their variances are shrunk towards the `typical` one, which a collapsed cluster gets whole.
    """
    xp = data.xp
    weights = xp.maximum(weights, 1e-30)
    c = xp.minimum(scatter / weights, 1)
    prior = 0 if options.equal_weights else xp.log(weights)
    if options.tied or options.fixed:
        distance = scatter / (1 + xp.sqrt(1 - c))  # This is n − ‖S‖, over the total weight.
        if options.kmeans:
            return -distance
        return weights * prior - dot(params.weights, params.kappa) * distance
    added = default_shrinkage(weights / data.row_share, options.enough_rows) * data.row_share
    c = xp.where(
        is_collapsed(data, c), typical, (weights * c + added * typical) / (weights + added)
    )
    c = xp.maximum(c, xp.minimum((data.dim - 1) / concentration_cap(data.summary(), options), 0.5))
    return weights * (prior + kl_of_mean(1 - c, c, data.dim, "table"))


class Moves(NamedTuple):
    """What each component becomes. It takes a `part` of the cluster `source`."""

    source: IntK
    part: IntK  # 0 is the whole cluster, and 1 to 4 are the halves in the order of `bisect`.
    absorbs: IntK  # The cluster that is merged into it; or its own index, if none is.

    def changed(self) -> BoolK:
        return (self.part > 0) | (self.absorbs != np.arange(len(self.part)))


def choose(cuts: Array, merges: Array, partners: Array, least: Scalar) -> Moves:
    """The best exchange if it promises over `least`, and every further one that promises a gain.

    An exchange merges j into i, and shares k between the components k and j. If k is one of that
    pair, either its outliers go to j, or its halves replace both and EM moves the other's rows.

    Args:
        cuts: The gain of each of the two cuts of each cluster, of shape (2, K).
        merges: The gain, usually negative, of merging each cluster with each of its `partners`.
    """
    xp, count = namespace(merges), len(merges)
    index = np.arange(count, dtype=np.uint32)

    def step(state: tuple[Flag, Moves, Scalar]) -> tuple[Flag, Moves, Scalar]:
        _, moves, least = state
        free = ~moves.changed()
        losses = xp.where(free[:, None] & free[partners], merges, -np.inf).ravel()
        pair = losses.argmax().astype(np.uint32)
        i, j = pair // partners.shape[1], partners.ravel()[pair].astype(np.uint32)
        # Each pair is listed in both orders, and rounding must not choose between them.
        i, j = xp.minimum(i, j), xp.maximum(i, j)
        gains = xp.where(free, cuts, -np.inf).ravel()
        best = gains.argmax().astype(np.uint32)
        go, cut, k = losses[pair] + gains[best] > least, best // count, best % count
        merging = (index == i) & ~((cut == 0) & ((k == i) | (k == j)))
        halving = ((index == i) | (index == j) | (index == k)) & ~merging
        new = Moves(
            source=xp.where(halving, k, moves.source),
            part=xp.where(halving, 1 + 2 * cut + (index == j), moves.part),
            absorbs=xp.where(merging, j, moves.absorbs),
        )
        return go, select(go, new, moves), xp.zeros_like(least)

    start: tuple[Flag, Moves, Scalar] = xp.asarray(True), Moves(index, 0 * index, index), least
    return while_loop(lambda state: state[0], step, start, merges)[1]


def propose(
    data: Data, parts: Statistics, params: Params, least: Scalar, options: Options
) -> tuple[Statistics, BoolK]:
    """The clusters after the exchanges, and which of them changed. `parts` come from `bisect`."""
    xp, count, whole = data.xp, options.n_components, parts.at(0)
    means, typical = whole.means(), whole.scatter.sum()
    tight = whole.any_tight() & data.rows.supports_centering
    values = likelihoods(data, params, parts.weights, parts.scatter, typical, options)
    divided = parts.weights[1:].reshape(2, 2, count).min(axis=1) > 0
    cuts = xp.where(divided, values[1:].reshape(2, 2, count).sum(axis=1) - values[:1], -np.inf)

    def best_partners(some: FloatKD, a: FloatK, scatter: FloatK, alone: FloatK, own: IntK) -> Any:
        a, b = a[:, None], whole.weights[None]
        between = a * b / xp.maximum(a + b, 1e-30) * separations(data, some, means, tight)
        scatter = scatter[:, None] + whole.scatter[None] + between
        gains = likelihoods(data, params, a + b, scatter, typical, options)
        gains = gains - alone[:, None] - values[:1]
        # Merging with an empty cluster costs nothing. Each takes the next ones, not all the first.
        after = ((index[None] + count - own[:, None]) % count).astype(data.dtype)
        gains = xp.where(abs(gains) < 1e-20, -1e-30 * after, gains)
        return top_k(xp.where(own[:, None] == index[None], -np.inf, gains), min(count, _PARTNERS))

    index = xp.arange(count, dtype=np.uint32)
    clusters = means, whole.weights, whole.scatter, values[0], index
    merges, partners = in_chunks(best_partners, *clusters)
    moves = choose(cuts, merges, partners, least)
    absorbed = whole.at(moves.absorbs).scaled((moves.absorbs != index).astype(data.dtype))
    return merge(parts.at((moves.part, moves.source)), absorbed), moves.changed()
