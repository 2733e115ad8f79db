"""The EM loop that every variant runs through."""

from typing import NamedTuple

import numpy as np

from vmfjax._arrays import select
from vmfjax._backend import AnyArray, on_host, set_at
from vmfjax._em import progress
from vmfjax._em.distances import any_are_close, tight_spread
from vmfjax._em.options import Options
from vmfjax._em.refill import refill
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics, expect
from vmfjax._em.update import Params, maximize, with_posterior
from vmfjax._rows.data import Data

_SHRINKAGE = 2e-5  # By default, stop when a step is worth less than this share of the spread,
_LEAST_GAIN = 1e-4  # or, for a mixture, less than this many nats,
_NOISE = 0.01  # or, for a soft one in many dimensions, this share of what fitting noise gains.
FEW_DIMENSIONS = 32


class Run(NamedTuple):
    params: Params
    objective: AnyArray  # Of `params`, once done. For k-means, the mean cosine less 1.
    history: AnyArray
    n_iter: AnyArray
    converged: AnyArray
    tolerance: AnyArray  # The gain that counts as none.
    tight: AnyArray  # Whether k-means has found its clusters to be tight.


class _State(NamedTuple):
    run: Run
    n_alive: AnyArray
    n_repeats: AnyArray  # Of the present step.
    done: AnyArray


def scorer_of(data: Data, params: Params, options: Options, tight: AnyArray = None) -> Scorer:
    """For k-means, `tight` says whether to use exact distances, if the loop has found that out."""
    if not options.kmeans:
        return params.scorer()
    return Scorer.of_centers(data, params.directions, tight)


def _default_tolerances(
    data: Data, params: Params, stats: Statistics, options: Options
) -> tuple[AnyArray, AnyArray]:
    """The gain that counts as none, and the one below which a fit stops."""
    xp = data.xp
    spread = (params.kappa * stats.scatter).sum() / 2  # About D/2 nats; for k-means, 1 − cosine.
    tolerance = _SHRINKAGE * spread
    tolerance = tolerance if options.kmeans else xp.maximum(tolerance, _LEAST_GAIN)
    tolerance = stop = tolerance * 500 ** max(1 - options.effort, 0)
    if not options.hard and data.dim > FEW_DIMENSIONS:
        # Fitted to N rows, K directions take K/N of the spread for signal. EM would go on
        # refining that for dozens of steps.
        stop = xp.maximum(stop, _NOISE * options.count * data.row_share * spread)
    return tolerance, stop


def _mend_kmeans(data: Data, run: Run, stats: Statistics) -> tuple[Run, AnyArray]:
    """Fill empty clusters, or turn to exact distances. Says whether to repeat the E-step."""
    centers = run.params.directions
    tight = run.tight
    if data.rows.has_differences:
        small = tight_spread(data.dtype)
        some = ((stats.spreads() < small) & (stats.counts > 1.5 * data.row_share)).any()
        close = data.if_needed(some, lambda: some & any_are_close(centers), lambda: some)
        tight = tight | close | (stats.scatter.sum() < small)
    empty = (stats.counts == 0) & (tight == run.tight)  # Rounding may have emptied them.
    centers, moved = data.if_needed(
        empty.any(), lambda: refill(data, centers, empty), lambda: (centers, empty.any())
    )
    repeat = moved | (tight != run.tight)
    lowest = data.xp.asarray(-np.inf, data.dtype)
    return run._replace(params=Params.of_centers(centers), objective=lowest, tight=tight), repeat


def iterate(data: Data, start: Params, options: Options) -> Run:
    """Take EM steps until one gains less than the tolerance, or for `max_iter` steps."""
    xp, max_iter = data.xp, options.max_iter

    def step(state: _State) -> _State:
        run = state.run
        stats = expect(data, scorer_of(data, run.params, options, run.tight), options.hard)
        objective = stats.objective
        if options.estimator == "marginal":
            objective = objective - run.params.kl_to_prior() / data.total_weight()
        gain, n_alive = objective - run.objective, (run.params.weights > 0).sum()
        # Exact EM cannot fall except by rounding, which also means that it is finished. But
        # the first step may impose constraints, and dropping a component has a price.
        monotone = (options.method != "closed_form") & (run.n_iter > 1) & (n_alive == state.n_alive)
        gain = xp.where(monotone, gain, xp.abs(gain))
        tolerance, stop = _default_tolerances(data, run.params, stats, options)
        if options.tol is None:
            converged = gain <= stop
        else:
            converged = (gain < options.tol) & (options.tol > 0)
        done = converged | (run.n_iter >= max_iter) | xp.isnan(objective)
        params = run.params
        if not (on_host(done) and done):
            params = select(done, params, maximize(data, stats, params, options))
        history = set_at(run.history, run.n_iter, objective)
        new = _State(
            Run(params, objective, history, run.n_iter + ~done, converged, tolerance, run.tight),
            n_alive,
            0 * state.n_repeats,
            done,
        )
        if options.kmeans:
            mended, repeat = _mend_kmeans(data, run, stats)
            repeat &= state.n_repeats < 2 * options.count + 2  # Each repeat fills a cluster.
            new = select(repeat, state._replace(run=mended, n_repeats=state.n_repeats + 1), new)
        if options.progress:
            progress.report("EM", max_iter, run.n_iter, new.done)
        return new

    if start.posterior_kappa is None:  # A start's directions count as known.
        start = with_posterior(data, start, 1e6 + 0 * start.weights, options)
    no, zero = xp.asarray(False), xp.asarray(0, np.int32)
    history = xp.zeros(max_iter + 1, data.dtype)
    run = Run(start, xp.asarray(-np.inf, data.dtype), history, zero, no, history[0], no)
    state = _State(run, (start.weights > 0).sum(), zero, no)
    run = data.loop(lambda state: ~state.done, step, state).run
    steps = xp.arange(1, max_iter + 1, dtype=np.int32)
    return run._replace(history=xp.where(steps < run.n_iter, run.history[1:], run.objective))
