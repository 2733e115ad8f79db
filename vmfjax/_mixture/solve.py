"""A whole fit as one compiled function: starts, the loop, restarts and the gradient."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax import _checks
from vmfjax._arrays import nan_gradient, nan_unless, select
from vmfjax._backend import is_traced
from vmfjax._checks import check_integer, check_option
from vmfjax._mixture import implicit
from vmfjax._mixture.loop import Run, iterate
from vmfjax._mixture.starts import seeding
from vmfjax._mixture.starts.annealing import anneal
from vmfjax._mixture.statistics import of_labels
from vmfjax._mixture.update import Params, Rules, maximize
from vmfjax._rows.base import Data, Rows
from vmfjax._rows.reading import WeightedRows
from vmfjax._rows.streamed import StreamedRows

_STARTS = "anneal", "kmeans++", "random"
_RESTART_ENTRIES = 2**24  # Restarts run side by side while their working arrays fit in this.


@dataclass(frozen=True)
class Plan:
    """The static choices of a fit."""

    count: int
    start: str  # One of _STARTS, "labels" or "params".
    n_init: int
    max_iter: int
    progress: bool


def _labels(labels: Any, rows: Rows, count: int) -> Any:
    labels = _checks.as_numbers("init", labels)
    if labels.shape != (rows.n_own,) or not jnp.issubdtype(labels.dtype, jnp.integer):
        raise ValueError(
            f"init as labels must be one integer for each of the {rows.n_own} rows, got shape "
            f"{labels.shape} and dtype {labels.dtype}."
        )
    if not is_traced(labels):
        labels = np.asarray(labels)
        if (bad := (labels < -1) | (labels >= count)).any():
            raise ValueError(
                f"init labels must be in range({count}), or -1 for unknown; "
                f"row {bad.argmax()} has {labels[bad.argmax()]}."
            )
        present = rows.from_every_process(np.isin(np.arange(count), labels)).any(axis=0)
        if not present.all():
            raise ValueError(f"init labels give component {present.argmin()} no row to start from.")
    return rows.store(labels.astype(np.int32))


def _start(key: Array, data: Data, given: Any, rules: Rules, plan: Plan) -> Params:
    if plan.start == "params":
        return given
    if plan.start == "labels":
        stats = of_labels(data, given, plan.count)
        valid = jnp.all((given >= -1) & (given < plan.count))
        stats = stats._replace(counts=nan_unless(valid, stats.counts))
        return maximize(stats, None, seeding.for_start(rules, rules.tied))
    if plan.start == "anneal":
        return anneal(key, data, plan.count, rules, plan.progress)
    seed = seeding.random_partition if plan.start == "random" else seeding.kmeans_plus_plus
    return seed(key, data, plan.count, rules)


def _restarts_at_once(rows: Rows, plan: Plan) -> int:
    if plan.progress or isinstance(rows, StreamedRows):
        return 1
    entries = 8 * plan.count * rows.shape[1] + 4 * plan.count * rows.block_height
    fitting = max(1, _RESTART_ENTRIES // (entries + 8 * rows.shape[0]))
    return max(n for n in range(1, min(fitting, plan.n_init) + 1) if plan.n_init % n == 0)


def _best_run(key: Array, data: Data, start: Any, rules: Rules, tol: Any, plan: Plan) -> Run:
    def attempt(i: Array) -> Run:
        params = _start(jax.random.fold_in(key, i), data, start, rules, plan)
        run = iterate(data, params, rules, tol, plan.max_iter, plan.progress)
        if not rules.kmeans and (rules.hard or not rules.exact):
            run = run._replace(objective=implicit.log_likelihood(data, run.params))
        return run

    if plan.n_init == 1:
        return attempt(jnp.int32(0))
    width = _restarts_at_once(data.rows, plan)

    def step(state: tuple[Array, Run]) -> tuple[Array, Run]:
        first, best = state
        if width == 1:
            run = attempt(first)
        else:
            runs = jax.vmap(attempt)(first + jnp.arange(width, dtype=jnp.int32))
            run = jax.tree.map(lambda a: a[jnp.argmax(runs.objective)], runs)
        better = (first == 0) | (run.objective > best.objective)
        return first + width, select(better, run, best)

    zeros = partial(jnp.zeros, dtype=data.weight.dtype)
    each, no = zeros(plan.count), jnp.array(False)
    params = Params(each, zeros((plan.count, data.rows.shape[1])), each, each)
    blank = Run(params, zeros(()), zeros(plan.max_iter), jnp.int32(0), no, no)
    return data.rows.loop(lambda state: state[0] < plan.n_init, step, (jnp.int32(0), blank))[1]


@partial(jax.jit, static_argnums=5)
def _solve(key: Array, given: WeightedRows, start: Any, rules: Rules, tol: Any, plan: Plan) -> Any:
    data, mass = given.data(), given.mass()
    if isinstance(data.rows, StreamedRows):
        run = _best_run(key, data, start, rules, tol, plan)
    elif rules.hard:
        what = "spherical_kmeans" if rules.kmeans else "A hard fit"
        data, start = implicit.refuse_gradient((data, start), what)
        run = _best_run(key, data, start, implicit.refuse_gradient(rules, what), tol, plan)
    else:
        run = _best_run(key, *lax.stop_gradient((data, start, rules, tol)), plan)
        solution = implicit.attach((run.params, run.objective), data, rules, run.converged)
        # A finished fit has forgotten its start; an unfinished one has not.
        params, objective = jax.tree.map(lambda a: nan_gradient(a, start, ~run.converged), solution)
        history = nan_gradient(run.history, (data.weight, objective, start))
        run = run._replace(params=params, objective=objective, history=history)
    params = jax.tree.map(partial(nan_unless, ~jnp.isnan(run.objective)), run.params)
    return run._replace(params=params), mass


def solve(
    key: Array,
    given: WeightedRows,
    count: int,
    rules: Rules,
    init: Any,
    n_init: int,
    max_iter: int,
    tol: Any,
    progress: bool,
) -> tuple[Run, Array]:
    """Check the options that all fits share, and fit. Returns the run and the total weight.

    `init` is the name of a start, labels, or `Params`.
    """
    n_init, max_iter = check_integer("n_init", n_init, 1), check_integer("max_iter", max_iter, 0)
    if not is_traced(tol) and not np.asarray(tol) >= 0:
        raise ValueError(f"tol must not be negative, got {tol!r}.")
    if not isinstance(key, Array | np.ndarray):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}.")
    if isinstance(init, str):
        check_option("init", init, _STARTS)
        kind, start = init, None
    elif isinstance(init, Params):
        kind, start, n_init = "params", init, 1
        if init.directions.shape != (count, given.rows.shape[1]):
            raise ValueError(
                f"init has (components, dim) = {init.directions.shape}, but this fit needs "
                f"{(count, given.rows.shape[1])}."
            )
        if not is_traced(init) and not all(np.isfinite(a).all() for a in init):
            raise ValueError("init contains NaN or infinity.")
    else:
        kind, start, n_init = "labels", _labels(init, given.rows, count), 1
    plan = Plan(count, kind, n_init, max_iter, bool(progress))
    return given.rows.run(_solve)(key, given, start, rules, 1.0 * tol, plan)
