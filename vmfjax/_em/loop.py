"""The EM loop that every variant runs through."""

from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace, select, written
from vmfjax._em import progress, tuning
from vmfjax._em.distances import any_are_close, finest_spread, tight_spread
from vmfjax._em.options import Options
from vmfjax._em.refill import refill
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics, expect
from vmfjax._em.update import Params, maximize, with_posterior
from vmfjax._radial.log_partition import kl_to_uniform
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Flag, FloatKD, Scalar


class Run(NamedTuple):
    params: Params
    stats: Statistics  # Under `params`. For k-means, their objective is the mean cosine less 1.
    objective: Scalar  # That, less the price of the directions' posteriors if there are any.
    history: Array  # Of the objective.
    n_iter: Count
    converged: Flag
    tight: Flag  # Whether k-means has found its clusters to be tight.


class _State(NamedTuple):
    run: Run
    ready: Flag  # Whether the parameters are to be scored as they are, with no M-step.
    n_passes: Count
    go: Flag


def scorer_of(data: Data, params: Params, options: Options, tight: Flag | None = None) -> Scorer:
    """For k-means, `tight` says whether to use exact distances, if the loop has found that out."""
    return Scorer.of_centers(data, params.directions, tight) if options.kmeans else params.scorer()


def spread(params: Params, stats: Statistics) -> Scalar:
    """The scale of all gains; see `tuning`."""
    return (params.kappa * stats.scatter).sum() / 2


def tolerance(params: Params, stats: Statistics, options: Options) -> Scalar:
    """The gain that counts as none."""
    least = tuning.SHRINKAGE * spread(params, stats)
    least = least if options.kmeans else namespace(least).maximum(least, tuning.LEAST_NATS)
    return least * tuning.HASTE ** max(1 - options.effort, 0)


def _has_converged(data: Data, old: Run, new: Run, options: Options) -> Flag:
    xp, gain = data.xp, new.objective - old.objective
    # Exact EM cannot fall except by rounding, which also means that it is finished. But the first
    # step may impose constraints, dropping a component has a price, and k-means changes precision.
    monotone = (options.method != "closed_form" and not options.kmeans) & (new.n_iter > 1)
    if options.min_weight is not None:
        monotone &= (new.params.weights > 0).sum() == (old.params.weights > 0).sum()
    gain = xp.where(monotone, gain, xp.abs(gain))
    if options.tol is not None:
        return (gain < options.tol) & (options.tol > 0)
    least = tolerance(new.params, new.stats, options)
    if options.kmeans:  # Once the rows lie on their centers, all further change is rounding.
        return (gain <= least) | ((-new.objective <= finest_spread(data.rows)) & (new.n_iter > 0))
    if not options.hard and data.dim > tuning.FEW_DIMENSIONS:
        # Fitted to N rows, K directions take K/N of the spread for signal. EM would go on
        # refining that for dozens of steps.
        noise = options.count * data.row_share * spread(new.params, new.stats)
        least = xp.maximum(least, tuning.NOISE * noise)
    return gain <= least


def _prepare_kmeans(
    data: Data, params: Params, old: Run, refilling: bool
) -> tuple[Params, Flag, Flag]:
    """Deal with empty clusters and with tight ones, before a pass of k-means.

    Returns the centers, whether an empty cluster could be refilled (False once every row lies on a
    center), and whether the pass needs exact distances.
    """
    xp, stats, small = data.xp, old.stats, tight_spread(data.dtype)
    empty = (stats.counts == 0) & refilling
    tight = (stats.counts > 1.5 * data.row_share) & (stats.scatter < small * stats.counts)
    any_empty, any_tight = xp.any(empty), xp.any(tight) & data.rows.has_differences
    yes = xp.asarray(True)

    def thorough() -> tuple[FloatKD, Flag, Flag]:
        centers, moved = params.directions, yes
        if refilling:
            centers, moved = data.if_needed(
                any_empty,
                lambda: refill(data, params.directions, empty),
                lambda: (params.directions, yes),
            )
        close = data.if_needed(any_tight, lambda: any_tight & any_are_close(centers), lambda: ~yes)
        return centers, moved | ~any_empty, close

    # One conditional covers both rare cases, since an accelerator waits for the host at each.
    centers, fillable, close = data.if_needed(
        any_empty | any_tight, thorough, lambda: (params.directions, yes, ~yes)
    )
    all_tight = (stats.scatter.sum() < small) & data.rows.has_differences
    return Params.of_centers(centers), fillable & refilling, old.tight | close | all_tight


def iterate(data: Data, start: Params | Statistics, options: Options, trial: bool = False) -> Run:
    """Take EM steps until one gains less than the tolerance, or for `max_iter` steps.

    A `trial` keeps no history, and leaves empty clusters to exchanges.
    """
    xp, max_iter = data.xp, options.max_iter
    no, zero, lowest = xp.asarray(False), xp.asarray(0, np.int32), xp.asarray(-np.inf, data.dtype)

    def step(state: _State) -> _State:
        old = state.run
        params = select(state.ready, old.params, maximize(data, old.stats, old.params, options))
        tight, fillable = old.tight, no
        if options.kmeans:
            params, fillable, tight = _prepare_kmeans(data, params, old, refilling=not trial)
        stats = expect(data, scorer_of(data, params, options, tight), options.hard)
        objective, n_iter = stats.objective, old.n_iter + ~state.ready
        if params.posterior_kappa is not None:
            price = kl_to_uniform(params.posterior_kappa, data.dim).sum()
            objective = objective - price / data.total_weight()
        history = old.history if trial else written(old.history, n_iter, objective)
        run = Run(params, stats, objective, history, n_iter, no, tight)
        run = run._replace(converged=_has_converged(data, old, run, options))
        # After a NaN, one more step carries it into the parameters.
        done = run.converged | (n_iter >= max_iter) | xp.isnan(old.objective)
        # With a cluster empty, it takes further passes to refill it, but no further steps.
        again = fillable & xp.any(stats.counts == 0)
        again &= state.n_passes < max_iter + 2 * options.count
        if options.progress:
            progress.report("EM", max_iter, n_iter, done & ~again)
        return _State(run, done & again, state.n_passes + 1, ~done | again)

    tight = no
    if isinstance(start, Statistics):  # Its first M-step belongs to the start, and is not counted.
        params, stats, ready, n_iter = Params.blank(data, options.count), start, no, zero - 1
    else:
        params, ready, n_iter = start, ~no, zero
        stats = Statistics(start.weights, start.directions, lowest, start.weights)  # A stand-in.
        if options.kmeans:  # With no step, it would not learn in time that its clusters are tight.
            tight = scorer_of(data, start, options).tight | (max_iter == 0)
    # A start's directions count as known.
    params = with_posterior(data, params, xp.full_like(params.kappa, 1e6), options)
    history = xp.zeros(0 if trial else max_iter + 1, data.dtype)
    state = _State(Run(params, stats, lowest, history, n_iter, no, tight), ready, zero, ~no)
    run = data.loop(lambda state: state.go, step, state).run
    steps = xp.arange(1, len(history), dtype=np.int32)
    return run._replace(history=xp.where(steps < run.n_iter, run.history[1:], run.objective))
