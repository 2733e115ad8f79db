"""A start, and then a solver's steps; the best of several such runs."""

from functools import partial

import jax

from vmfjax._backend import stop_gradient
from vmfjax._backend.control import best_of
from vmfjax._em.em import e_step
from vmfjax._em.iterate import Initial, Run, iterate
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.plan import Plan
from vmfjax._em.randomness import derive, seed_of
from vmfjax._em.revival import with_revivals
from vmfjax._em.starts.given import FromMixture
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Flag, Scalar


def exact_posterior(data: Data, run: Run, model: Model) -> tuple[Params, Statistics]:
    """The run's mixture with its exact densities, and a soft E-step under it."""
    if model.scores_exactly:
        return run.params, run.stats
    params = run.params.exact()
    return params, e_step(data, params.scorer())


def merit(data: Data, run: Run, model: Model) -> Scalar:
    """The number by which runs on the same rows are compared. Higher is better."""
    if not model.kmeans and (model.hard or model.method == "closed_form"):
        return model.objective(*exact_posterior(data, run, model), data.summary())
    return run.objective


def _best_run(data: Data, key: Array, model: Model, plan: Plan) -> Run:
    seed = seed_of(key)

    def run_from(start: Initial, wanted: Flag | bool = True) -> Run:
        return iterate(plan.solver(data, model), start, plan.progress, wanted)

    def merit_of(run: Run) -> Scalar:
        return merit(data, run, model)

    def attempt(i: Count | int) -> Run:
        with jax.named_scope("vmfjax.start"):
            start = plan.start(data, derive(seed, i), model)
        if not (plan.revives and isinstance(start, Params)):
            return run_from(start)
        length = plan.stopping.history_length
        unused = (start.weights == 0) & isinstance(plan.start, FromMixture)
        return with_revivals(data, start, unused, model, run_from, merit_of, length)

    def judged(i: Count) -> tuple[Run, Scalar]:
        return (run := attempt(i)), merit_of(run)

    return attempt(0) if plan.n_init == 1 else best_of(judged, plan.n_init, seed)


def start_and_iterate(data: Data, key: Array, model: Model, plan: Plan) -> Run:
    """The best of `n_init` runs. It has no derivatives until `implicit` attaches them."""
    # The chunks of the whole fit do not reach into a `vmap` of its derivative, but these do.
    return data.in_chunks(partial(_best_run, *stop_gradient((data, key, model, plan))))
