"""A whole fit: a start, and then a solver's steps; with restarts, and with a gradient."""

from typing import Any

from vmfjax._backend.control import best_of
from vmfjax._em import implicit
from vmfjax._em.accelerated import AcceleratedEM, suits
from vmfjax._em.collapse import spurious_likelihood, with_room_for
from vmfjax._em.em import EM, e_step
from vmfjax._em.iterate import Run, Solver, iterate
from vmfjax._em.kmeans import KMeans
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params
from vmfjax._em.starts import initialize, is_a_partition_of_all_rows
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
        value = exact_posterior(data, run, options)[1].objective
    return value - spurious_likelihood(data, run.params, run.stats, options, run.collapsing)


def _solver(data: Data, options: Options) -> Solver:
    if options.kmeans:
        return KMeans(data, options, scored=is_a_partition_of_all_rows(data, options))
    return AcceleratedEM(data, options) if suits(data, options) else EM(data, options)


@implicit.differentiable
def solve(data: Data, key: Array, init: Any, options: Options) -> Run:
    """The best of `n_init` runs, each of which finds a start and iterates from there."""
    seed, data = seed_of(key), with_room_for(data, options.n_components)

    def attempt(i: Count | int) -> Run:
        start = initialize(data, derive(seed, i), init, options)
        return iterate(_solver(data, options), start)

    def judged(i: Count) -> tuple[Run, Scalar]:
        return (run := attempt(i)), merit(data, run, options)

    return attempt(0) if options.n_init == 1 else best_of(judged, options.n_init, seed)
