"""Exchanges: merge two components that say the same, and split one that covers two clusters.

Annealing hands out components in proportion to mass, so a heavy cluster may get several while
two light ones share one. EM cannot move a component that far; an exchange can.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from vmfjax._backend import dot, namespace, replace_rows, select, top_k, while_loop
from vmfjax._em import progress, tuning
from vmfjax._em.collapse import is_collapsed, spurious_likelihood
from vmfjax._em.distances import separations
from vmfjax._em.em import run_em
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, concentration_cap
from vmfjax._em.run import scorer_of, tolerance
from vmfjax._em.starts.cuts import bisect
from vmfjax._em.starts.randomness import fork
from vmfjax._em.statistics import Statistics
from vmfjax._radial.negative_entropy import kl_of_mean
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatK, FloatKK, IntK, Scalar, Seed


def _likelihoods(
    data: Data, params: Params, weights: FloatK, scatter: FloatK, options: Options
) -> FloatK:
    """Each cluster's part of the hard log-likelihood. Those of the first row are all there are."""
    xp = data.xp
    weights = xp.maximum(weights, 1e-30)
    c = xp.minimum(scatter / weights, 1)
    if options.tied or options.fixed:
        distance = scatter / (1 + xp.sqrt(1 - c))  # n − ‖S‖
        if options.kmeans:
            return -distance
        return weights * xp.log(weights) - dot(params.weights, params.kappa) * distance
    c = xp.where(is_collapsed(data, weights, c), xp.maximum(c, scatter[0].sum()), c)
    c = xp.maximum(c, xp.minimum((data.dim - 1) / concentration_cap(data.summary(), options), 0.5))
    return weights * (xp.log(weights) + kl_of_mean(1 - c, c, data.dim, "table"))


def _choose(cuts: FloatK, merges: FloatKK, least: Scalar) -> IntK:
    """The best exchange if it promises over `least`, and every further one that promises a gain.

    An exchange joins j to i, and shares k between the components k and j. If k is one of that
    pair, either its outliers go to j, or its halves replace both, and EM finds the other's rows a
    home. Returns each component's place in the table of `_propose`.
    """
    xp, count = namespace(merges), len(merges)
    index = np.arange(count, dtype=np.uint32)
    merges, partners = top_k(merges, min(count, 8))  # More would take K³ steps, and add nothing.

    def step(state: tuple[Flag, IntK, Scalar]) -> tuple[Flag, IntK, Scalar]:
        _, places, least = state
        free = places == index
        losses = xp.where(free[:, None] & (places[partners] == partners), merges, -np.inf).ravel()
        pair = losses.argmax().astype(np.uint32)
        i, j = pair // partners.shape[1], partners.ravel()[pair].astype(np.uint32)
        # Each pair is listed in both orders, and rounding must not choose between them.
        i, j = xp.minimum(i, j), xp.maximum(i, j)
        gains = xp.where(free, cuts, -np.inf).ravel()
        best = gains.argmax().astype(np.uint32)
        go, k = losses[pair] + gains[best] > least, best % count
        half = (1 + 2 * (best // count) + (index == j)) * count + k
        chosen = xp.where((index == i) | (index == j) | (index == k), half, places)
        chosen = xp.where((index == i) & (best != i) & (best != j), (5 + j) * count + i, chosen)
        return go, select(go, chosen, places), xp.zeros_like(least)

    start: tuple[Flag, IntK, Scalar] = xp.asarray(True), index, least
    return while_loop(lambda state: state[0], step, start, merges)[1]


def _propose(
    data: Data, seed: Seed, params: Params, least: Scalar, options: Options
) -> tuple[Statistics, Flag]:
    """The clusters after the exchanges, and whether there were any."""
    xp, count = data.xp, options.n_components
    parts = bisect(data, seed, scorer_of(data, params, options))
    whole, n, scatter = parts.at(0), parts.weights[:1], parts.scatter[:1]
    apart = separations(data, whole.means(), whole.any_tight() & data.rows.supports_centering)
    joined = scatter + scatter.T + n * n.T / xp.maximum(n + n.T, 1e-30) * apart
    # The table has a row for the clusters, four for their halves, and K for each joined with each.
    weights, scatter = (
        xp.concatenate([parts.weights, n + n.T]),
        xp.concatenate([parts.scatter, joined]),
    )
    values = _likelihoods(data, params, weights, scatter, options)
    divided = xp.minimum(weights[1:5:2], weights[2:5:2]) > 0
    gains = xp.where(divided, values[1:5:2] + values[2:5:2] - values[:1], -np.inf)
    merges = xp.where(xp.eye(count, dtype=bool), -np.inf, values[5:] - values[:1] - values[:1].T)
    places = _choose(gains, merges, least)

    sums, is_joined = parts.sums.reshape(5 * count, -1), places >= 5 * count
    own = sums[xp.where(is_joined, places % count, places)]
    sums = replace_rows(own, is_joined, own + sums[xp.where(is_joined, places // count - 5, 0)])
    stats = Statistics(weights.ravel()[places], sums, parts.objective, scatter.ravel()[places])
    return stats, xp.any(places >= count)


class _Round(NamedTuple):
    number: Count
    trial: Statistics
    best: tuple[Params, Statistics]
    merit: Scalar
    go: Flag


def split_and_merge(
    data: Data, seed: Seed, starts: list[Statistics], options: Options, rounds: int, loss: float
) -> tuple[Params, Statistics]:
    """Take the better of one or two `starts`, then up to `rounds` of exchanges while they gain.

    Every trial is judged after at most `options.max_iter` EM steps. Those can turn a promised
    loss into a gain, so a round is tried unless it promises to lose over `loss` tolerances.
    """
    xp, quietly = data.xp, replace(options, progress=False)

    def step(state: _Round) -> _Round:
        run, number = run_em(data, state.trial, quietly, trial=True), state.number + 1
        merit = run.objective - spurious_likelihood(data, run.params, options)
        best = select(merit > state.merit, (run.params, run.stats), state.best)
        least = tolerance(run.params, run.stats, options)
        gained = (number <= len(starts)) | (merit - state.merit > tuning.LEAST_GAIN * least)
        trial, go = starts[-1], gained & (number < len(starts) + rounds)
        wanted = go & (number >= len(starts))

        def exchange() -> tuple[Statistics, Flag]:
            proposal = _propose(data, fork(seed, number), best[0], -loss * least, options)
            return proposal if len(starts) == 1 else select(wanted, proposal, (trial, go))

        if rounds:
            trial, more = data.if_needed(wanted, exchange, lambda: (trial, go))
            go &= more
        if options.progress:
            progress.report("exchanges", None, number, ~go)
        return _Round(number, trial, best, xp.maximum(merit, state.merit), go)

    blank, lowest = Params.blank(data, options.n_components), xp.asarray(-np.inf, data.dtype)
    state = _Round(xp.asarray(0, np.int32), starts[0], (blank, starts[0]), lowest, xp.asarray(True))
    return data.loop(lambda state: state.go, step, state).best
