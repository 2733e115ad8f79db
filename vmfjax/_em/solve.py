"""A whole fit: the start, the loop, restarts and the gradient."""

from dataclasses import replace
from typing import Any

from vmfjax._backend import best_of, in_turn_on_cpu, is_traced, stop_gradient
from vmfjax._em import implicit
from vmfjax._em.collapse import spurious_likelihood
from vmfjax._em.loop import Run, iterate
from vmfjax._em.options import Options
from vmfjax._em.starts import begin
from vmfjax._em.starts.randomness import derive, seed_of
from vmfjax._em.statistics import Statistics, expect
from vmfjax._em.update import Params
from vmfjax._masking import nan_gradient
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Scalar, Seed


def exact_posterior(data: Data, run: Run, options: Options) -> tuple[Params, Statistics]:
    """The run's mixture with its exact densities, and a soft E-step under it."""
    if not options.hard and options.method != "closed_form" and options.estimator == "ml":
        return run.params, run.stats
    params = run.params.exact()
    return params, expect(data, params.scorer())


def merit(data: Data, run: Run, options: Options) -> Scalar:
    """What runs on the same rows are compared by."""
    value = run.objective
    if not options.kmeans and (options.hard or options.method == "closed_form"):
        value = exact_posterior(data, run, options)[1].objective
    return value - spurious_likelihood(data, run.params, options)


def _best_run(data: Data, seed: Seed, init: Any, options: Options) -> Run:
    # Where most components must be tiny, only those that are far tinier count as collapsed.
    data = replace(data, row_share=data.xp.minimum(data.row_share, 0.25 / options.count))

    def attempt(i: Count | int) -> Run:
        return iterate(data, begin(data, derive(seed, i), init, options), options)

    def judged(i: Count) -> tuple[Run, Scalar]:
        return (run := attempt(i)), merit(data, run, options)

    return attempt(0) if options.n_init == 1 else best_of(judged, options.n_init, seed)


def solve(data: Data, key: Array, init: Any, options: Options) -> Run:
    seed = seed_of(key)
    if not is_traced(data.weight):
        return _best_run(data, seed, init, options)
    if options.hard:
        what = "spherical_kmeans" if options.kmeans else "A hard fit"
        data, init, options = implicit.refuse_gradient((data, init, options), what)
    run = in_turn_on_cpu(_best_run)(*stop_gradient((data, seed, init, options)))
    found, history = (run.params, run.stats), run.history
    if not options.hard:
        found = implicit.attach(*found, data, replace(options, tol=None), run.converged)
        if init is not None:  # A finished fit has forgotten its start; an unfinished one has not.
            found = nan_gradient(found, init, ~run.converged)
        history = nan_gradient(history, (data.weight, found[0].weights, init))
    return run._replace(params=found[0], stats=found[1], history=history)
