"""The negative entropy ψ and its derivatives, solved by Diffrax in any real dimension.

The residual h solves the ODE of `vector_field`, and ψ, ψ′ and ψ″ are closed forms in h and its
integral. The manual's page on numerical methods gives them.

Here D is any real number of at least 2. It may be an array, and may be traced and differentiated.
For a fixed integer D, `vmfjax.psi` and its relatives give the same values far faster, from a table.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from vmfjax._arrays import floating, widen
from vmfjax._backend import is_traced
from vmfjax._backend.placement import to_host
from vmfjax._checks import check_number
from vmfjax._masking import nan_tangent_unless, nan_unless, stand_in
from vmfjax._radial import residual
from vmfjax._radial.negative_entropy import complement, on_unit_interval
from vmfjax._radial.residual import Settings

__all__ = ["d2psi", "dpsi", "psi", "vector_field"]


def vector_field(s: ArrayLike, h: ArrayLike, dim: ArrayLike) -> Array:
    """The right side of the residual ODE, in the form that `diffrax.ODETerm` takes.

    With s = logit u, where u = r² and c = 1 − u,

        dh/ds = ½ ((D − 1)/c · (1/h − 1 − u) + 1 − c h).

    The solution falls from 1 at s = −∞ to ½ at s = +∞. It attracts all others, so a solve may begin
    from a rough guess such as 1/(1 + u), and the equation is stiff for a large D or s.

    Args:
        s: The time, logit r².
        h: The residual.
        dim: D. Pass it to `diffrax.diffeqsolve` as `args`.

    Returns:
        dh/ds, with the broadcast shape of the arguments.
    """
    s, h, dim = jnp.broadcast_arrays(*floating(s, h, dim))
    valid = jnp.isfinite(s) & jnp.isfinite(dim) & (h > 0) & (h < np.inf)
    s, h, dim = (stand_in(valid, a, 2) for a in (s, h, dim))
    return nan_unless(valid, residual.slope(jax.nn.sigmoid(s), jax.nn.sigmoid(-s), h, dim))


def _chain_rule(like: Array, *terms: tuple[Callable[[], Array], Any]) -> Array:
    """Σ slope() × tangent. A slope is solved for only if its tangent may be nonzero."""
    total = jnp.zeros_like(like)
    for solve, tangent in terms:
        if not isinstance(tangent, SymbolicZero):
            solved = ~jnp.isnan(slope := solve())
            total += nan_tangent_unless(solved, stand_in(solved, slope, 1) * tangent)
    return total


@partial(jax.custom_jvp, nondiff_argnums=(3, 4))
def _h(u: Array, c: Array, dim: Array, settings: Settings, orders: tuple[int, int]) -> Array:
    """The derivative of h of these `orders` in u and in D. It is NaN where the solve fails."""
    return residual.solve(u, c, dim, settings, orders)


@partial(_h.defjvp, symbolic_zeros=True)
def _h_jvp(settings: Settings, orders: tuple[int, int], primals: Any, tangents: Any) -> Any:
    (in_u, in_dim), (du, _, ddim) = orders, tangents  # The tangent of c only repeats that of u.
    by_u, by_dim = (
        partial(_h, *primals, settings, o) for o in [(in_u + 1, in_dim), (in_u, in_dim + 1)]
    )
    value = _h(*primals, settings, orders)
    return value, _chain_rule(value, (by_u, du), (by_dim, ddim))


def _of_residual(f: Callable[[Array], Array], h: Array) -> Array:
    """`f(h)`, and NaN where the solve has failed."""
    solved = ~jnp.isnan(h)
    return nan_unless(solved, f(stand_in(solved, h, 1)))


def _d2psi(r: Array, dim: Array, settings: Settings) -> Array:
    c = complement(r)
    return _of_residual(
        lambda h: ((dim - 1) / (c * h) + 1) / c, _h(r * r, c, dim, settings, (0, 0))
    )


def _with_slope(slope: Callable[..., Array]) -> Callable[..., Callable[..., Array]]:
    """Decorate f(r, dim, settings) so that its derivative in r is `slope`."""

    def decorate(formula: Callable[..., Array]) -> Callable[..., Array]:
        f = jax.custom_jvp(formula, nondiff_argnums=(2,))

        @partial(f.defjvp, symbolic_zeros=True)
        def _(settings: Settings, primals: Any, tangents: Any) -> tuple[Array, Array]:
            (r, dim), (dr, ddim), value = primals, tangents, f(*primals, settings)

            def by_dim() -> Array:
                return jax.jvp(
                    lambda dim: formula(r, dim, settings), (dim,), (jnp.ones_like(dim),)
                )[1]

            return value, _chain_rule(value, (partial(slope, r, dim, settings), dr), (by_dim, ddim))

        return f

    return decorate


@_with_slope(_d2psi)
def _dpsi(r: Array, dim: Array, settings: Settings) -> Array:
    c = complement(r)
    return _of_residual(lambda h: r * ((dim - 1) / c + h), _h(r * r, c, dim, settings, (0, 0)))


@_with_slope(_dpsi)
def _psi(r: Array, dim: Array, settings: Settings) -> Array:
    def h_at(points: Array) -> Array:
        return _h(points, 1 - points, dim[..., None] + jnp.zeros_like(points), settings, (0, 0))

    u, log_area = r * r, math.log(2) + dim / 2 * math.log(math.pi) - jax.lax.lgamma(dim / 2)
    pole = (dim - 1) * jnp.log1p(u / complement(r))
    return _of_residual(
        lambda mean: (pole + u * mean) / 2 - log_area, residual.mean_up_to(h_at, u, 2)
    )


@partial(jax.jit, static_argnums=(0, 3))
def _in_domain(f: Callable[..., Array], r: Array, dim: Array, settings: Settings) -> Array:
    r, dim = jnp.broadcast_arrays(widen(r), widen(dim))
    valid = (dim >= 2) & (dim < np.inf)
    return nan_unless(valid, on_unit_interval(lambda r: f(r, stand_in(valid, dim, 2), settings), r))


def _evaluate(f: Callable[..., Array], r: Any, dim: Any, solver: Any, rtol: Any) -> Array:
    if solver is not None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise TypeError(
            f"solver must be a Diffrax solver with an error estimate, such as diffrax.Tsit5(); "
            f"got {solver!r}."
        )
    if is_traced(rtol):
        raise TypeError("rtol must be a static number.")
    if rtol is not None:
        check_number("rtol", rtol, lambda v: 0 < v < 1, "None or a number between 0 and 1")
    # An integer dimension, like a Python number, takes the dtype of r. It is never rounded further.
    is_float = jnp.issubdtype(getattr(dim, "dtype", int), jnp.floating)
    (result_like, *_) = floating(r, *[dim] * is_float)
    r, wide_dim = floating(widen(result_like), dim)
    if not is_traced(dim) and not np.all((known := to_host(np.asarray(dim))) >= 2):
        raise ValueError(f"dim must be at least 2, got {known.min()}.")
    settings = Settings(solver, None if rtol is None else float(rtol))
    return _in_domain(f, r, wide_dim.astype(r.dtype), settings).astype(result_like.dtype)


def psi(
    r: ArrayLike,
    dim: ArrayLike,
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
) -> Array:
    """The negative entropy ψ of the distribution whose mean has length `r`.

    The integral of h is a Gauss-Legendre sum of solves. The derivative in `r` is `dpsi`.

    Args:
        r: The length of the mean, in [0, 1]. Outside that range the result is NaN.
        dim: The dimension D: a real number of at least 2, or an array that broadcasts with `r`.
        solver: A Diffrax solver with an error estimate. The default is `diffrax.Dopri8()`.
        rtol: The relative tolerance of the solve. The default is four times the precision of `r`.

    Returns:
        ψ, with the broadcast shape of `r` and `dim`. It is NaN where a solve fails, as when a
        solver of low order runs out of steps.
    """
    return _evaluate(_psi, r, dim, solver, rtol)


def dpsi(
    r: ArrayLike,
    dim: ArrayLike,
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
) -> Array:
    """ψ′(r): the concentration κ at which the mean has length `r`.

    The arguments and the result's shape are as for `psi`. The derivative in `r` is `d2psi`.

    Examples:
        >>> from vmfjax import ode
        >>> kappa, slope = jax.value_and_grad(ode.dpsi, argnums=1)(0.5, 7.5)
        >>> print(f"{kappa:.3f} {slope:.3f}")
        4.757 0.663
    """
    return _evaluate(_dpsi, r, dim, solver, rtol)


def d2psi(
    r: ArrayLike,
    dim: ArrayLike,
    *,
    solver: diffrax.AbstractSolver | None = None,
    rtol: float | None = None,
) -> Array:
    """ψ″(r): the reciprocal of the variance along the mean, by the Hessian relation.

    The arguments and the result's shape are as for `psi`.
    """
    return _evaluate(_d2psi, r, dim, solver, rtol)
