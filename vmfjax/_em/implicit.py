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
from vmfjax._backend import standard_rules
from vmfjax._em.options import Options
from vmfjax._em.statistics import Statistics, expect
from vmfjax._em.update import Params, maximize
from vmfjax._rows.data import Data
from vmfjax._types import Flag

Found = tuple[Params, Statistics]


def _gmres(matvec: Callable[[Array], Array], b: Array) -> Array:
    """Solve matvec(x) = b; NaN if that fails, as when two components coincide."""
    eps = float(jnp.finfo(b.dtype).eps)
    size = jnp.max(jnp.abs(b))
    b /= jnp.where(size > 0, size, 1)
    with jax.default_matmul_precision("highest"):
        x, _ = jax.scipy.sparse.linalg.gmres(
            matvec, b, tol=eps**0.75, restart=20, maxiter=25, solve_method="incremental"
        )
    solved = jnp.max(jnp.abs(matvec(x) - b)) <= eps**0.3
    return jnp.where(size == 0, 0, nan_unless(solved, x) * size)


@jax.custom_jvp
def attach(
    params: Params, stats: Statistics, data: Data, options: Options, converged: Flag
) -> Found:
    """The first two, with the derivatives that they have as functions of `data` and `options`."""
    return params, stats


@attach.defjvp
@standard_rules()
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Found, Found]:
    _, _, data, options, converged = primals
    _, _, d_data, d_options, _ = tangents
    params, stats = attach(*primals)
    # Each is solved for in units of its own size. A spread may be 1e-10.
    spreads = lax.stop_gradient(jnp.maximum(stats.spreads(), 1e-30))
    ones = jax.tree.map(jnp.ones_like, stats)
    units, unravel = ravel_pytree(
        ones._replace(objective=data.dim * ones.objective, scatter=spreads)
    )
    fixed = ravel_pytree(stats)[0] / units

    def found(s: Array, data: Data, options: Options) -> Found:
        return maximize(data, unravel(s * units), params, options), unravel(s * units)

    def em(s: Array, data: Data, options: Options) -> Array:
        return ravel_pytree(expect(data, found(s, data, options)[0].scorer()))[0] / units

    moved, push = jax.jvp(partial(em, fixed), (data, options), (d_data, d_options))
    _, jacobian = jax.linearize(lambda s: em(s, data, options), fixed)
    ds = lax.custom_linear_solve(lambda v: v - jacobian(v), push, _gmres, _gmres)
    _, tangent = jax.jvp(found, (fixed, data, options), (ds, d_data, d_options))
    # With tol=0 a fit never reports convergence, but may well be at its fixed point.
    change, size = (unravel(s).sums for s in (moved - fixed, fixed))
    settled = converged | (jnp.sum(change**2) < 1e-10 * jnp.sum(size**2))
    return (params, stats), jax.tree.map(partial(nan_unless, settled), tangent)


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
