"""The bookkeeping of the EM loop: its state, its history and its test of convergence."""

from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace, set_at
from vmfjax._em import progress, tuning
from vmfjax._em.distances import finest_variance
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, with_posterior
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import kl_to_uniform
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Flag, IntN, Scalar


class Run(NamedTuple):
    """The result of the loop."""

    params: Params
    stats: Statistics  # From an E-step under `params`.
    # `stats.objective`, minus the posteriors' KL when `estimator="marginal"`: the ELBO. For k-means
    # it is the mean cosine minus 1.
    objective: Scalar
    history: Array  # The objective after each step.
    n_iter: Count
    converged: Flag
    tight: Flag  # Whether k-means has found that it needs exact distances.
    labels: IntN | None  # Each row's cluster under `params`, if the loop has kept them.


class State(NamedTuple):
    """The fields of a `Run`, and what decides the next pass."""

    params: Params
    stats: Statistics
    objective: Scalar
    history: Array  # It has an extra first entry, for the start. That of a trial is empty.
    n_iter: Count
    converged: Flag
    tight: Flag
    labels: IntN | None
    keeps_params: Flag  # Whether the next pass scores `params` as they are, with no M-step.
    refillable: Flag  # Whether k-means has a row to give to an empty cluster.
    n_passes: Count
    go: Flag


def scorer_of(data: Data, params: Params, options: Options, tight: Flag | None = None) -> Scorer:
    """For k-means, `tight` says whether to use exact distances, if the loop has found that out."""
    return Scorer.of_centers(data, params.directions, tight) if options.kmeans else params.scorer()


def gain_scale(params: Params, stats: Statistics) -> Scalar:
    """Σ w κ (1 − r²) / 2, against which gains in the objective are judged.

    It is about D/2 nats for a mixture, and 1 − the mean cosine for k-means.
    """
    return (params.kappa * stats.scatter).sum() / 2


def tolerance(params: Params, stats: Statistics, options: Options) -> Scalar:
    """The gain that counts as none, by default."""
    least = tuning.RELATIVE_TOLERANCE * gain_scale(params, stats)
    least = least if options.kmeans else namespace(least).maximum(least, tuning.LEAST_NATS)
    return least * tuning.LOOSENING ** max(1 - options.effort, 0)


def _has_converged(data: Data, old: State, new: State, options: Options) -> Flag:
    xp, gain = data.xp, new.objective - old.objective
    # Exact EM cannot fall except by rounding, so a fall means that it is finished. But the first
    # step may impose constraints, dropping a component has a price, and k-means changes precision.
    monotone = (options.method != "closed_form" and not options.kmeans) & (new.n_iter > 1)
    if options.min_weight is not None:
        monotone &= (new.params.weights > 0).sum() == (old.params.weights > 0).sum()
    gain = xp.where(monotone, gain, xp.abs(gain))
    if options.tol is not None:
        return (gain < options.tol) & (options.tol > 0)
    least = tolerance(new.params, new.stats, options)
    if options.kmeans and options.uses_sweeps(data.dim):
        # Sweeps leave Lloyd's steps little to gain, and with many clusters each step is dear.
        relative = tuning.SWEPT_TOLERANCE * tuning.SWEPT_LOOSENING ** (1 - options.effort)
        least = xp.maximum(least, relative * gain_scale(new.params, new.stats))
    if not options.hard and data.dim > tuning.FEW_DIMENSIONS:
        # K directions fitted to N rows explain the share K/N of the variance by chance. EM would go
        # on refining that for dozens of steps.
        noise = options.n_components * data.row_share * gain_scale(new.params, new.stats)
        least = xp.maximum(least, tuning.NOISE * noise)
    # Once the rows of k-means lie on their centers, all further change is rounding.
    on_centers = options.kmeans & (-new.objective <= finest_variance(data.rows)) & (new.n_iter > 0)
    return (gain <= least) | on_centers


def first_state(
    data: Data, start: Params | Statistics, options: Options, trial: bool, scored: bool
) -> State:
    xp = data.xp
    no, zero, lowest = xp.asarray(False), xp.asarray(0, np.int32), xp.asarray(-np.inf, data.dtype)
    tight, objective = no, lowest
    if isinstance(start, Statistics):  # Its first M-step belongs to the start, and is not counted.
        params, stats, keeps, n_iter = Params.blank(data, options.n_components), start, no, zero - 1
        if scored:
            objective, n_iter = start.objective, zero
    else:
        params, keeps, n_iter = start, ~no, zero
        stats = Statistics(start.weights, start.directions, lowest, start.weights)  # A placeholder.
        if options.kmeans:  # With no step, it would not learn in time that its clusters are tight.
            tight = scorer_of(data, start, options).tight | (options.max_iter == 0)
    # A start's directions count as known, so their posteriors are very narrow.
    params = with_posterior(params, xp.full_like(params.kappa, 1e6), options, data.summary())
    history = xp.zeros(0 if trial else options.max_iter + 1, data.dtype)
    # With many clusters, keeping the labels costs less than another pass to find them.
    keeps_labels = options.kmeans and options.n_components > tuning.MANY_COMPONENTS
    keeps_labels &= not (trial or data.rows.remote)
    labels = xp.zeros(len(data.weight), np.int32) if keeps_labels else None
    return State(params, stats, objective, history, n_iter, no, tight, labels, keeps, no, zero, ~no)


def record_and_test_convergence(
    data: Data, old: State, params: Params, stats: Statistics, options: Options
) -> State:
    """The state after a pass that scored `params` and found `stats`."""
    xp, objective, n_iter = data.xp, stats.objective, old.n_iter + ~old.keeps_params
    if params.posterior_kappa is not None:
        price = kl_to_uniform(params.posterior_kappa, data.dim).sum()
        objective = objective - price / data.total_weight()
    history = set_at(old.history, n_iter, objective) if len(old.history) else old.history
    new = old._replace(
        params=params, stats=stats, objective=objective, history=history, n_iter=n_iter
    )
    converged = _has_converged(data, old, new, options)
    # After a NaN, one more step carries it into the parameters.
    done = converged | (n_iter >= options.max_iter) | xp.isnan(old.objective)
    # While a cluster is empty, k-means takes further passes to refill it, but no further steps.
    again = old.refillable & xp.any(stats.weights == 0)
    again &= old.n_passes < options.max_iter + 2 * options.n_components
    if options.progress:
        progress.report("EM", options.max_iter, n_iter, done & ~again)
    return new._replace(
        converged=converged, keeps_params=done & again, n_passes=old.n_passes + 1, go=~done | again
    )


def result(state: State) -> Run:
    """The run, with a history that repeats its last value after the last step."""
    xp = namespace(state.history)
    steps = xp.arange(1, len(state.history), dtype=np.int32)
    history = xp.where(steps < state.n_iter, state.history[1:], state.objective)
    return Run(*(getattr(state, name) for name in Run._fields))._replace(history=history)
