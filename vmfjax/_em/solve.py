"""A start, and then a solver's steps; the best of several such runs."""

from typing import Any

from vmfjax._backend import is_traced, stop_gradient
from vmfjax._backend.control import best_of, in_turn_on_cpu
from vmfjax._em.accelerated import AcceleratedEM
from vmfjax._em.collapse import spurious_likelihood
from vmfjax._em.em import EM, e_step
from vmfjax._em.iterate import Run, Solver, iterate
from vmfjax._em.kmeans import KMeans
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params
from vmfjax._em.plan import Plan
from vmfjax._em.priors import log_prior
from vmfjax._em.starts import initialize
from vmfjax._em.starts.randomness import derive, seed_of
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Scalar


def exact_posterior(data: Data, run: Run, options: Options) -> tuple[Params, Statistics]:
    """The run's mixture with its exact densities, and a soft E-step under it."""
    if not options.hard and options.method != "closed_form" and options.estimator == "ml":
        return run.params, run.stats
    params = run.params.exact()
    return params, e_step(data, params.scorer())


def merit(data: Data, run: Run, options: Options) -> Scalar:
    """The number by which runs on the same rows are compared. Higher is better."""
    value = run.objective
    if not options.kmeans and (options.hard or options.method == "closed_form"):
        params, stats = exact_posterior(data, run, options)
        value = stats.objective
        if options.prior is not None:
            value = value + log_prior(params.scorer(), options, data.summary())
    return value - spurious_likelihood(data, run.params, run.stats, options)


def _solver(data: Data, options: Options, plan: Plan) -> Solver:
    if plan.solver != "lloyd":
        return (AcceleratedEM if plan.solver == "lbfgs" else EM)(data, options, plan.stopping)
    # Sweeps over all the rows end as a step of k-means does, with an objective.
    scored = plan.search == "sweeps" and plan.samples[0] == data.size and options.max_iter != 0
    keeps_labels = plan.keeps_labels and not data.rows.remote
    return KMeans(data, options, plan.stopping, scored=scored, keeps_labels=keeps_labels)


def _best_run(data: Data, key: Array, init: Any, options: Options, plan: Plan) -> Run:
    seed = seed_of(key)

    def attempt(i: Count | int) -> Run:
        start = initialize(data, derive(seed, i), init, options, plan)
        return iterate(_solver(data, options, plan), start)

    def judged(i: Count) -> tuple[Run, Scalar]:
        return (run := attempt(i)), merit(data, run, options)

    return attempt(0) if options.n_init == 1 else best_of(judged, options.n_init, seed)


def start_and_iterate(data: Data, key: Array, init: Any, options: Options, plan: Plan) -> Run:
    """The best of `n_init` runs. It has no derivatives until `implicit` attaches them."""
    best_run = in_turn_on_cpu(_best_run) if is_traced(data.weight) else _best_run
    return best_run(*stop_gradient((data, key, init, options, plan)))
