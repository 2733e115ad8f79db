"""A whole fit: a start, then the loop of `em.py`; with restarts, and with a gradient."""

from dataclasses import replace
from typing import Any

from vmfjax._backend import best_of, in_turn_on_cpu, is_traced, stop_gradient
from vmfjax._em import implicit
from vmfjax._em.collapse import spurious_likelihood
from vmfjax._em.em import e_step, run_em
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params
from vmfjax._em.run import Run
from vmfjax._em.starts import initialize, is_a_partition_of_all_rows
from vmfjax._em.starts.randomness import derive, seed_of
from vmfjax._em.statistics import Statistics
from vmfjax._masking import nan_gradient
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Scalar, Seed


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
    return value - spurious_likelihood(data, run.params, options)


def _best_run(data: Data, seed: Seed, init: Any, options: Options) -> Run:
    # Where most components must be tiny, only those that are far tinier count as collapsed.
    data = replace(data, row_share=data.xp.minimum(data.row_share, 0.25 / options.n_components))

    def attempt(i: Count | int) -> Run:
        start = initialize(data, derive(seed, i), init, options)
        return run_em(data, start, options, scored=is_a_partition_of_all_rows(data, options))

    def judged(i: Count) -> tuple[Run, Scalar]:
        return (run := attempt(i)), merit(data, run, options)

    return attempt(0) if options.n_init == 1 else best_of(judged, options.n_init, seed)


def solve(data: Data, key: Array, init: Any, options: Options) -> Run:
    """The best of `n_init` runs. Under a trace, it has the derivatives of EM's fixed point."""
    seed = seed_of(key)
    if not is_traced(data.weight):
        return _best_run(data, seed, init, options)
    if options.hard:
        what = "spherical_kmeans" if options.kmeans else "A hard fit"
        data, init, options = implicit.refuse_gradient((data, init, options), what)
    run = in_turn_on_cpu(_best_run)(*stop_gradient((data, seed, init, options)))
    if options.hard:
        return run
    params, stats = implicit.attach(
        run.params, run.stats, data, replace(options, tol=None), run.converged
    )
    # A finished fit has forgotten its start. An unfinished one has not, and nor has the history.
    params, stats = nan_gradient((params, stats), init, ~run.converged)
    history = nan_gradient(run.history, (data.weight, params.weights, init))
    return run._replace(params=params, stats=stats, history=history)
