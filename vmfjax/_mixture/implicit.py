"""Gradients of a converged fit, by implicit differentiation of EM's fixed point.

The statistics satisfy s = F(s, data), so (I − ∂F/∂s) ds = ∂F/∂data · d(data). Solving that
takes a few dozen passes over the data, and no memory of the iterations that found s.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from vmfjax._arrays import nan_unless
from vmfjax._mixture.statistics import Statistics, expect, mean_log_density
from vmfjax._mixture.update import Params, Rules, maximize
from vmfjax._radial.log_partition import log_normalizer
from vmfjax._rows.base import Data

Solution = tuple[Params, Array]  # With its log-likelihood over the uniform law.


def log_likelihood(data: Data, params: Params) -> Array:
    """The exact mean log density over the uniform law, whatever method found `params`."""
    exact = params._replace(log_normalizer=log_normalizer(params.kappa, data.rows.shape[1]))
    return mean_log_density(data, exact.scorer())


def _gmres(matvec: Callable[[Array], Array], b: Array) -> Array:
    """Solve matvec(x) = b; NaN if that fails, as when two components coincide."""
    import lineax  # Slow to import, and needed only here.

    eps = float(jnp.finfo(b.dtype).eps)
    size = jnp.max(jnp.abs(b))
    b /= jnp.where(size > 0, size, 1)
    operator = lineax.FunctionLinearOperator(matvec, jax.ShapeDtypeStruct(b.shape, b.dtype))
    solver = lineax.GMRES(rtol=eps**0.75, atol=eps**0.75, max_steps=25, restart=min(len(b), 20))
    x = lineax.linear_solve(operator, b, solver, throw=False).value
    solved = jnp.max(jnp.abs(matvec(x) - b)) <= eps**0.3
    return jnp.where(size == 0, 0, nan_unless(solved, x) * size)


@jax.custom_jvp
def attach(solution: Solution, data: Data, rules: Rules, converged: Array) -> Solution:
    """`solution`, with the derivatives that it has as a function of `data` and `rules`."""
    return solution


@attach.defjvp
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    _, data, rules, converged = primals
    _, d_data, d_rules, _ = tangents
    params, _ = solution = attach(*primals)
    stats = expect(data, params.scorer(), hard=False)
    fixed, unravel = ravel_pytree(stats[:2])

    def parameters(s: Array, rules: Rules) -> Params:
        counts, sums = unravel(s)
        return maximize(Statistics(counts, sums, stats.objective), params, rules)

    def em(s: Array, data: Data, rules: Rules) -> Array:
        return ravel_pytree(expect(data, parameters(s, rules).scorer(), hard=False)[:2])[0]

    def result(s: Array, data: Data, rules: Rules) -> Solution:
        new = parameters(s, rules)
        return new, log_likelihood(data, new)

    moved, push = jax.jvp(partial(em, fixed), (data, rules), (d_data, d_rules))
    _, jacobian = jax.linearize(lambda s: em(s, data, rules), fixed)
    ds = lax.custom_linear_solve(lambda v: v - jacobian(v), push, _gmres, _gmres)
    _, tangent = jax.jvp(result, (fixed, data, rules), (ds, d_data, d_rules))
    # With tol=0 a fit never reports convergence, but may well be at its fixed point.
    settled = converged | (jnp.linalg.norm(moved - fixed) < 1e-5 * jnp.linalg.norm(fixed))
    return solution, jax.tree.map(partial(nan_unless, settled), tangent)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def refuse_gradient(tree: Any, what: str) -> Any:
    """`tree`, but differentiating it raises."""
    return tree


@refuse_gradient.defjvp
def _refuse_jvp(what: str, primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        f"{what} cannot be differentiated: hard assignments change in jumps. Use a mixture "
        "with assignment='soft', or jax.lax.stop_gradient on the input."
    )
