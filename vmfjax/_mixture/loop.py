"""The EM loop that every variant runs through."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from vmfjax._arrays import select
from vmfjax._mixture import progress
from vmfjax._mixture.statistics import expect
from vmfjax._mixture.update import Params, Rules, maximize
from vmfjax._rows.base import Data


class Run(NamedTuple):
    params: Params
    objective: Array  # Of `params`, once done.
    history: Array
    n_iter: Array
    converged: Array
    done: Array


def iterate(data: Data, start: Params, rules: Rules, tol: Any, max_iter: int, show: bool) -> Run:
    """Take EM steps until one gains less than `tol`, or for `max_iter` steps."""

    def step(state: tuple[Run, Array]) -> tuple[Run, Array]:
        run, n_alive = state
        stats = expect(data, run.params.scorer(), rules.hard)
        gain, alive = stats.objective - run.objective, jnp.count_nonzero(run.params.weights)
        # Exact EM cannot fall except by rounding, which also means that it is finished. But
        # the first step may impose constraints, and dropping a component has a price.
        monotone = rules.exact & (run.n_iter > 1) & (alive == n_alive)
        converged = (jnp.where(monotone, gain, jnp.abs(gain)) < tol) & (tol > 0)
        done = converged | (run.n_iter >= max_iter) | jnp.isnan(stats.objective)
        if show:
            progress.report("EM", max_iter, run.n_iter, done)
        params = select(done, run.params, maximize(stats, run.params, rules))
        history = jnp.where(jnp.arange(1, max_iter + 1) >= run.n_iter, stats.objective, run.history)
        return Run(params, stats.objective, history, run.n_iter + ~done, converged, done), alive

    dtype, no = data.weight.dtype, jnp.array(False)
    run = Run(start, jnp.array(-jnp.inf, dtype), jnp.zeros(max_iter, dtype), jnp.int32(0), no, no)
    state = run, jnp.count_nonzero(start.weights)
    return data.rows.loop(lambda state: ~state[0].done, step, state)[0]
