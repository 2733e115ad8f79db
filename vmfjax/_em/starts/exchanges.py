"""Exchanges: merge two components that say the same, and split one that covers two clusters.

A start hands out components in proportion to mass, so a heavy cluster may get several while two
light ones share one. EM cannot move a component that far, but an exchange can.

In a round, `bisect` cuts each cluster in two, `propose` chooses the cuts and the merges, and a few
steps of EM judge the result.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax._backend import namespace, scoped
from vmfjax._backend.arrays import dot, set_at, top_k
from vmfjax._backend.control import select, while_loop
from vmfjax._em import progress
from vmfjax._em.distances import in_parts, separations
from vmfjax._em.iterate import iterate
from vmfjax._em.kmeans import plain_solver
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.randomness import Stream, fork
from vmfjax._em.scores import row_losses
from vmfjax._em.starts import Stage
from vmfjax._em.starts.cuts import bisect, clump
from vmfjax._em.statistics import EMPTY, Statistics, merge
from vmfjax._em.stopping import Stopping, gain_scale
from vmfjax._rows.data import Data
from vmfjax._types import (
    Array,
    BoolK,
    Count,
    Flag,
    FloatK,
    FloatKD,
    IntK,
    Scalar,
    Seed,
)

_PARTNERS = 8  # A cluster may merge with this many others. More added nothing.
# A round earns another if it has gained this share of `gain_scale`.
LEAST_GAIN = 5e-4
# In a fresh search, EM may turn a promised loss of this share, divided by K, into a gain.
RECOVERABLE_LOSS = 0.04


class Moves(NamedTuple):
    """What each component becomes. It takes a `part` of the cluster `source`."""

    source: IntK
    part: IntK  # 0 is the whole cluster, and 1 to 4 are the halves in the order of `bisect`.
    absorbs: IntK  # The cluster that is merged into it; or its own index, if none is.

    def changed(self) -> BoolK:
        return (self.part > 0) | (self.absorbs != np.arange(len(self.part)))


def choose(cuts: Array, merges: Array, partners: Array, least: Scalar, n_clusters: int) -> Moves:
    """The best exchange if it promises over `least`, and every further one that promises a gain.

    An exchange merges j into i, and shares k between the components k and j. If k is one of that
    pair, either its outliers go to j, or its halves replace both and EM moves the other's rows.
    A background, which follows the `n_clusters`, keeps its place.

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
        i, j = select(j >= n_clusters, (j, i), (i, j)) if n_clusters < count else (i, j)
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
    data: Data, parts: Statistics, params: Params, least: Scalar, model: Model
) -> tuple[Statistics, BoolK]:
    """The clusters after the exchanges, and which of them changed. `parts` come from `bisect`."""
    xp, count, whole = data.xp, model.n_components, parts.at(0)
    is_cluster, rows, means = xp.asarray(model.is_cluster), data.summary(), whole.means()
    typical = dot(whole.scatter, is_cluster) / xp.maximum(dot(whole.weights, is_cluster), EMPTY)
    tight = whole.any_tight() & data.rows.supports_centering
    # The second half of a cut is a new cluster, also where the first remains the background.
    directed = is_cluster[None] | np.array([0, 0, 1, 0, 1], bool)[:, None]
    values = model.likelihoods(params, (parts.weights, parts.scatter), directed, typical, rows)
    divided = parts.weights[1:].reshape(2, 2, count).min(axis=1) > 0
    cuts = xp.where(divided, values[1:].reshape(2, 2, count).sum(axis=1) - values[:1], -np.inf)

    def best_partners(some: FloatKD, a: FloatK, scatter: FloatK, alone: FloatK, own: IntK) -> Any:
        a, b = a[:, None], whole.weights[None]
        between = a * b / xp.maximum(a + b, 1e-30) * separations(data, some, means, tight)
        scatter = scatter[:, None] + whole.scatter[None] + between
        directed = is_cluster[own][:, None] & is_cluster[None]
        gains = model.likelihoods(params, (a + b, scatter), directed, typical, rows)
        gains = gains - alone[:, None] - values[:1]
        # Merging with an empty cluster costs nothing. Each takes the next ones, not all the first.
        after = ((index[None] + count - own[:, None]) % count).astype(data.dtype)
        gains = xp.where(abs(gains) < 1e-20, -1e-30 * after, gains)
        return top_k(xp.where(own[:, None] == index[None], -np.inf, gains), min(count, _PARTNERS))

    index = xp.arange(count, dtype=np.uint32)
    clusters = means, whole.weights, whole.scatter, values[0], index
    merges, partners = in_parts(best_partners, *clusters)
    moves = choose(cuts, merges, partners, least, model.n_clusters)
    absorbed = whole.at(moves.absorbs).scaled((moves.absorbs != index).astype(data.dtype))
    return merge(parts.at((moves.part, moves.source)), absorbed), moves.changed()


def _parts(data: Data, seed: Seed, params: Params, model: Model) -> Statistics:
    """Those of `bisect`. A background's second cut is around its densest clump."""
    labels, losses = row_losses(data, model.scorer(data, params))
    parts = bisect(data, seed, params.directions, labels, losses)
    if model.n_clusters == model.n_components:
        return parts
    found, place = clump(data, seed, labels == model.n_clusters), (slice(3, 5), model.n_clusters)
    return jax.tree.map(lambda a, b: set_at(a, place, b) if a.ndim else a, parts, found)


class _Round(NamedTuple):
    number: Count
    trial: Statistics
    best: tuple[Params, Statistics]
    merit: Scalar
    go: Flag


@dataclass(frozen=True)
class Exchanges:
    """Rounds of exchanges, while they gain."""

    rounds: int
    stopping: Stopping  # For the trial that judges a round.
    hard: bool  # Whether trials take hard steps, even for a soft fit.
    shown: bool

    @scoped("exchanges")
    def __call__(
        self, data: Data, seed: Seed, model: Model, stage: Stage
    ) -> tuple[Params, Statistics]:
        xp, rounds, (start, fresh, _) = data.xp, self.rounds, stage
        data, model = replace(model, hard=model.hard or self.hard).with_copies(data)
        solver = plain_solver(data, model, self.stopping, refills=False)
        loss = fresh.astype(data.dtype) * (RECOVERABLE_LOSS / model.n_components)

        def step(state: _Round) -> _Round:
            run, number = iterate(solver, state.trial), state.number + 1
            merit = run.objective
            best = select(merit > state.merit, (run.params, run.stats), state.best)
            scale = gain_scale(run.params, run.stats)
            gained = (number == 1) | (merit - state.merit > LEAST_GAIN * scale)
            wanted = gained & (number <= rounds)

            def exchange() -> tuple[Statistics, Flag]:
                params = best[0]
                parts = _parts(data, fork(seed, Stream.CUT, number), params, model)
                stats, changed = propose(data, parts, params, -loss * scale, model)
                return stats, wanted & xp.any(changed)

            kept = state.trial, wanted
            trial, go = data.if_needed(wanted, exchange, lambda: kept) if rounds else kept
            if self.shown:
                progress.report("exchanges", None, number, ~go)
            merit = xp.maximum(merit, state.merit)
            return _Round(number=number, trial=trial, best=best, merit=merit, go=go)

        state = _Round(
            number=xp.asarray(0, np.int32),
            trial=start,
            best=(Params.blank(data, model.n_components), start),
            merit=xp.asarray(-np.inf, data.dtype),
            go=xp.asarray(True),
        )
        return data.loop(lambda state: state.go, step, state).best
