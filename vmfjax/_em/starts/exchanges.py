"""Exchanges: merge two components that say the same, and split one that covers two clusters.

A start hands out components in proportion to mass, so a heavy cluster may get several while two
light ones share one. EM cannot move a component that far, but an exchange can.
"""

from typing import NamedTuple

import numpy as np

from vmfjax._backend import dot, namespace, select, top_k, while_loop
from vmfjax._em.collapse import is_collapsed
from vmfjax._em.distances import in_chunks, separations
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, concentration_cap
from vmfjax._em.statistics import Statistics, merge
from vmfjax._radial.negative_entropy import kl_of_mean
from vmfjax._rows.data import Data
from vmfjax._types import Array, BoolK, Flag, FloatK, IntK, Scalar

_PARTNERS = 8  # A cluster may merge with this many others. More added nothing.


def likelihoods(
    data: Data, params: Params, weights: FloatK, scatter: FloatK, typical: Scalar, options: Options
) -> FloatK:
    """What clusters of these weights and scatters would add to the hard log-likelihood.

    A cluster that has collapsed counts as having the `typical` variance.
    """
    xp = data.xp
    weights = xp.maximum(weights, 1e-30)
    c = xp.minimum(scatter / weights, 1)
    if options.tied or options.fixed:
        distance = scatter / (1 + xp.sqrt(1 - c))  # This is n − ‖S‖, over the total weight.
        if options.kmeans:
            return -distance
        return weights * xp.log(weights) - dot(params.weights, params.kappa) * distance
    c = xp.where(is_collapsed(data, weights, c), xp.maximum(c, typical), c)
    c = xp.maximum(c, xp.minimum((data.dim - 1) / concentration_cap(data.summary(), options), 0.5))
    return weights * (xp.log(weights) + kl_of_mean(1 - c, c, data.dim, "table"))


class Plan(NamedTuple):
    """What each component becomes. It takes a `part` of the cluster `source`."""

    source: IntK
    part: IntK  # 0 is the whole cluster, and 1 to 4 are the halves in the order of `bisect`.
    absorbs: IntK  # The cluster that is merged into it; or its own index, if none is.

    def changed(self) -> BoolK:
        return (self.part > 0) | (self.absorbs != np.arange(len(self.part)))


def choose(cuts: Array, merges: Array, partners: Array, least: Scalar) -> Plan:
    """The best exchange if it promises over `least`, and every further one that promises a gain.

    An exchange merges j into i, and shares k between the components k and j. If k is one of that
    pair, either its outliers go to j, or its halves replace both and EM moves the other's rows.

    Args:
        cuts: The gain of each of the two cuts of each cluster, of shape (2, K).
        merges: The gain, usually negative, of merging each cluster with each of its `partners`.
    """
    xp, count = namespace(merges), len(merges)
    index = np.arange(count, dtype=np.uint32)

    def step(state: tuple[Flag, Plan, Scalar]) -> tuple[Flag, Plan, Scalar]:
        _, plan, least = state
        free = ~plan.changed()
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
        new = Plan(
            source=xp.where(halving, k, plan.source),
            part=xp.where(halving, 1 + 2 * cut + (index == j), plan.part),
            absorbs=xp.where(merging, j, plan.absorbs),
        )
        return go, select(go, new, plan), xp.zeros_like(least)

    start: tuple[Flag, Plan, Scalar] = xp.asarray(True), Plan(index, 0 * index, index), least
    return while_loop(lambda state: state[0], step, start, merges)[1]


def propose(
    data: Data, parts: Statistics, params: Params, least: Scalar, options: Options
) -> tuple[Statistics, BoolK]:
    """The clusters after the exchanges, and which of them changed. `parts` come from `bisect`."""
    xp, count, whole = data.xp, options.n_components, parts.at(0)
    means, typical = whole.means(), whole.scatter.sum()
    tight = whole.any_tight() & data.rows.supports_centering
    values = likelihoods(data, params, parts.weights, parts.scatter, typical, options)
    own, halves = values[0], values[1:].reshape(2, 2, count)
    divided = parts.weights[1:].reshape(2, 2, count).min(axis=1) > 0
    cuts = xp.where(divided, halves.sum(axis=1) - own[None], -np.inf)

    def best_partners(index: IntK) -> tuple[Array, Array]:
        a, b = whole.weights[index, None], whole.weights[None]
        between = a * b / xp.maximum(a + b, 1e-30) * separations(data, means[index], means, tight)
        scatter = whole.scatter[index, None] + whole.scatter[None] + between
        gains = likelihoods(data, params, a + b, scatter, typical, options)
        gains = gains - own[index, None] - own[None]
        gains = xp.where(index[:, None] == np.arange(count)[None], -np.inf, gains)
        return top_k(gains, min(count, _PARTNERS))

    plan = choose(cuts, *in_chunks(best_partners, count, means), least)
    absorbed = whole.at(plan.absorbs).scaled((plan.absorbs != np.arange(count)).astype(data.dtype))
    return merge(parts.at((plan.part, plan.source)), absorbed), plan.changed()
