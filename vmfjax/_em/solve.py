"""A whole fit: the start, the loop, restarts and the gradient."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.custom_batching import sequential_vmap

from vmfjax._arrays import nan_gradient, nan_unless, select
from vmfjax._backend import AnyArray, default_platform, stop_gradient
from vmfjax._em import implicit
from vmfjax._em.collapse import spurious_likelihood
from vmfjax._em.loop import Run, iterate
from vmfjax._em.options import Options
from vmfjax._em.starts import begin
from vmfjax._em.starts.randomness import derive, seed_of
from vmfjax._em.statistics import expect
from vmfjax._em.update import Params
from vmfjax._rows.data import Data
from vmfjax._rows.device.blocked import TRIP_ENTRIES


def _restarts_at_once(data: Data, options: Options) -> int:
    """Side by side, as many as an accelerator has room for. A CPU gains nothing by it."""
    if data.rows.on_host or options.progress or default_platform() == "cpu":
        return 1
    n_rows, dim = data.rows.shape
    fitting = TRIP_ENTRIES // (n_rows * (dim + options.count) + 8 * options.count * dim)
    sizes = range(1, min(fitting, options.n_init) + 1)
    return max((n for n in sizes if options.n_init % n == 0), default=1)


def _best_run(data: Data, seed: AnyArray, init: Any, options: Options) -> Run:
    # Where most components must be tiny, only those that are far tinier count as collapsed.
    data = replace(data, row_share=data.xp.minimum(data.row_share, 0.25 / options.count))

    def attempt(i: Any) -> Run:
        return iterate(data, begin(data, derive(seed, i), init, options), options)

    if options.n_init == 1:
        return attempt(0)

    def judged(i: AnyArray) -> tuple[Run, AnyArray]:
        run = attempt(i)
        merit = run.objective
        if not options.kmeans and (options.hard or options.method == "closed_form"):
            merit = expect(data, run.params.exact().scorer()).objective
        return run, merit - spurious_likelihood(data, run.params, options)

    xp, at_once = data.xp, _restarts_at_once(data, options)

    def step(state: tuple[AnyArray, Any]) -> tuple[AnyArray, Any]:
        first, best = state
        if at_once == 1:
            result = judged(first)
        else:
            results = jax.vmap(judged)(first + xp.arange(at_once, dtype=np.int32))
            result = jax.tree.map(lambda a: a[xp.argmax(results[1])], results)
        return first + at_once, select((first == 0) | (result[1] > best[1]), result, best)

    each, no, zero = xp.zeros(options.count, data.dtype), xp.asarray(False), xp.asarray(0, np.int32)
    posterior_kappa = each if options.estimator == "marginal" else None
    params = Params(
        each, xp.zeros((options.count, data.dim), data.dtype), each, each, posterior_kappa
    )
    blank = (
        Run(params, each[0], xp.zeros(options.max_iter, data.dtype), zero, no, each[0], no),
        each[0],
    )
    return data.loop(lambda state: state[0] < options.n_init, step, (zero, blank))[1][0]


def solve(data: Data, key: AnyArray, init: Any, options: Options) -> Run:
    seed = seed_of(key)
    if data.rows.on_host:
        return _best_run(data, seed, init, options)
    if options.hard:
        what = "spherical_kmeans" if options.kmeans else "A hard fit"
        data, init, options = implicit.refuse_gradient((data, init, options), what)
    # A batch would run until its slowest member is done. A CPU is faster taking them in turn.
    search = sequential_vmap(_best_run) if default_platform() == "cpu" else _best_run
    run = search(*stop_gradient((data, seed, init, options)))
    params, history = run.params, run.history
    if not options.hard:
        params = implicit.attach(params, data, replace(options, tol=None), run.converged)
        # A finished fit has forgotten its start; an unfinished one has not.
        params = jax.tree.map(lambda a: nan_gradient(a, init, ~run.converged), params)
        history = nan_gradient(history, (data.weight, params.weights, init))
    params = jax.tree.map(partial(nan_unless, ~data.xp.isnan(run.objective)), params)
    return run._replace(params=params, history=history)
