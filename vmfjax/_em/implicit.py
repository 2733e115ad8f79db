"""Gradients of a converged fit, by implicit differentiation of EM's fixed point.

The statistics satisfy s = F(s, data), so (I − ∂F/∂s) ds = ∂F/∂data · d(data). Solving that
takes a few dozen passes over the data, and no memory of the iterations that found s.

That holds only at the fixed point, and a fit may have stopped before it. So the derivative rule
first goes on from the fit to the fixed point. The fit's own values stay as they are.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vmfjax._backend import is_traced, standard_rules, stop_gradient
from vmfjax._backend.arrays import dot
from vmfjax._backend.control import while_loop
from vmfjax._em.accelerated import AcceleratedEM, PlainStep
from vmfjax._em.em import e_step
from vmfjax._em.iterate import Run, iterate
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.statistics import Statistics
from vmfjax._em.stopping import Stopping
from vmfjax._masking import constant_where, nan_gradient, nan_tangent_unless, with_value
from vmfjax._rows.data import Data
from vmfjax._types import Flag, PyTree

Found = tuple[Params, Statistics]

_KEPT, _MOST_PASSES = 20, 500  # For the linear solve.
_MOST_STEPS = 2000  # On the way to the fixed point.
_CLOSE = 1e-6  # A run counts as close to the fixed point if a step would gain this many nats a row.


def _solve(matvec: Callable[[Array], Array], b: Array) -> Array:
    """Solve matvec(x) = b; NaN if that fails, as when two components coincide.

    This minimizes the residual as GMRES does, over the last few directions. Each new one is the
    residual, or the last image if that stalled. JAX's GMRES takes as long to compile as the fit,
    and Lineax's fails inside `shard_map`.
    """
    eps, size, matvec = float(jnp.finfo(b.dtype).eps), jnp.abs(b).max(), jax.jit(matvec)
    b /= jnp.where(size > 0, size, 1)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Each row of `pairs` is a direction and its image. The images are orthonormal.
        i, x, residual, direction, pairs = state
        image = matvec(direction)
        pair = jnp.stack([direction, image]) - jnp.tensordot(pairs[:, 1] @ image, pairs, 1)
        pair /= jnp.sqrt(pair[1] @ pair[1])
        length = pair[1] @ residual
        stalled = length**2 < 0.1 * (residual @ residual)
        x, residual = x + length * pair[0], residual - length * pair[1]
        direction = jnp.where(stalled, pair[1], residual)
        return i + 1, x, residual, direction, pairs.at[i % _KEPT].set(pair)

    def go(state: tuple[Array, ...]) -> Array:
        return (state[0] < _MOST_PASSES) & (jnp.abs(state[2]).max() > eps**0.75)

    pairs = jnp.zeros_like(b, shape=(_KEPT, 2, len(b)))
    start: tuple[Array, ...] = jnp.uint32(0), jnp.zeros_like(b), b, b, pairs
    with jax.default_matmul_precision("highest"):
        x = while_loop(go, step, start, b)[1]
    return jnp.where(jnp.abs(matvec(x) - b).max() <= eps**0.3, x * size, jnp.nan)


def _zero_tangent(a: Any) -> Any:
    real = jnp.issubdtype(jnp.result_type(a), jnp.floating)
    return jnp.zeros_like(a) if real else np.zeros(jnp.shape(a), jax.dtypes.float0)


@jax.custom_jvp
def _attach(run: Run, data: Data, model: Model) -> Found:
    """The run's `params` and `stats`, with the derivatives of the fixed point in the others."""
    return run.params, run.stats


def _is_close(data: Data, run: Run, model: Model) -> Flag:
    """Whether a run has converged, or nearly. With tol=0, a soft fit never reports that it has."""
    em = PlainStep.of(data, run, model)
    return run.converged | (em.slope(em.residual) < _CLOSE)


def _go_on(run: Run, data: Data, model: Model) -> Run:
    """The fixed point that `run` is close to. If there is none, the result has not converged."""
    close = _is_close(data, run, model)
    if model.hard:
        return run._replace(converged=close)
    tol = jnp.where(close, np.finfo(data.dtype).eps ** 1.5, np.inf).astype(data.dtype)
    solver = AcceleratedEM(data, model, Stopping(_MOST_STEPS, tol))
    found = iterate(solver, run.params)
    return found._replace(converged=close & _is_close(data, found, model), history=None)


@_attach.defjvp
@standard_rules()
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Found, Found]:
    (run, data, model), (_, d_data, d_model) = primals, tangents
    value, found = _attach(*primals), _go_on(*stop_gradient(primals))
    value = constant_where(~found.converged, value)
    # The fixed point has the derivatives of `value`, which derivatives of higher order need.
    params, stats = jax.tree.map(partial(with_value, True), (found.params, found.stats), value)

    def expect(data: Data, params: Params) -> Statistics:
        return e_step(data, model.scorer(data, params, run.tight), model.hard)

    _, linear_m_step = jax.linearize(
        lambda d, s, m: m.m_step(s, params, d.summary()), data, stats, model
    )
    _, linear_e_step = jax.linearize(expect, data, params)
    still = jax.tree.map(_zero_tangent, (data, model))

    # Each statistic is solved for in units of its own size. A variance may be 1e-10.
    ones, variances = jax.tree.map(jnp.ones_like, stats), jnp.maximum(stats.variances(), 1e-30)
    sizes = ones._replace(objective=data.dim * ones.objective, scatter=lax.stop_gradient(variances))
    units, unravel = ravel_pytree(sizes)

    def em(ds: Array, d_data: Data, d_model: Model) -> Array:
        d_params = linear_m_step(d_data, unravel(ds * units), d_model)
        return ravel_pytree(linear_e_step(d_data, d_params))[0] / units

    push = em(jnp.zeros_like(units), d_data, d_model)
    if model.hard:  # With the labels fixed, only the objective depends on the parameters.
        ds = em(push, d_data, d_model)
    else:
        ds = lax.custom_linear_solve(lambda v: v - em(v, *still), push, _solve, _solve)
    d_stats = unravel(nan_tangent_unless(found.converged, ds) * units)
    d_params = linear_m_step(d_data, d_stats, d_model)
    # A direction that is not quite the fixed point's must still turn without changing its length.
    directions, turn = value[0].directions, d_params.directions
    turn -= dot(turn, directions)[:, None] * directions
    return value, (d_params._replace(directions=turn), d_stats)


def with_gradient(run: Run, data: Data, init: Any, model: Model) -> Run:
    """`run`, which under a trace gets the derivatives of EM's fixed point."""
    if not is_traced(data.weight):
        return run
    params, stats = _attach(run, data, model)
    # A finished fit has forgotten its start. An unfinished one has not, nor has the history.
    params, stats = nan_gradient((params, stats), init, ~run.converged)
    history = nan_gradient(run.history, (data.weight, params.directions, params.weights, init))
    objective = with_value(True, run.objective, model.objective(params, stats, data.summary()))
    return run._replace(params=params, stats=stats, objective=objective, history=history)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_gradient(tree: PyTree, what: str) -> Any:
    """`tree`, but differentiating it raises."""
    return tree


@refuse_gradient.defjvp
def _refuse_jvp(what: str, primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        f"{what} cannot be differentiated: hard assignments change in jumps. Use a mixture "
        "with assignment='soft', or jax.lax.stop_gradient on the input."
    )
