"""The residual ODE, solved with Diffrax.

With u = r² and c = 1 − u, the residual h(u) is defined by ψ′ = r((D−1)/c + h). It falls from
1 to 1/2, and in s = logit u it obeys

    dh/ds = ½((D−1)/c · (1/h − 1 − u) + 1 − c h).

The equation is stiff because it attracts: errors decay at a rate of (D−1)(1 + eˢ)/2 or more.
So each target gets its own short explicit solve, from a guess that is forgotten on the way.
"""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def _window(odds: Array, decay: Array) -> Array:
    """Solve w + odds·(1 − e⁻ʷ) = decay. It is concave, so Newton climbs to the root."""

    def step(_: int, w: Array) -> Array:
        return w + (decay - w + odds * jnp.expm1(-w)) / (1 + odds * jnp.exp(-w))

    return lax.fori_loop(0, 8, step, jnp.zeros_like(odds))


def _solve_one(u: Array, c: Array, dim: Array) -> Array:
    eps = float(jnp.finfo(u.dtype).eps)
    window = _window(u / c, -2 * float(np.log(eps)) / (dim - 1))

    def position(t: Array) -> tuple[Array, Array]:
        # Time runs from -1 to the target at 0, where it has full resolution.
        shrunk = u * jnp.exp(window * t)
        return shrunk / (shrunk + c), c / (shrunk + c)

    def slope(t: Array, h: Array, _: None) -> Array:
        u_t, c_t = position(t)
        return window / 2 * ((dim - 1) / c_t * (1 / h - 1 - u_t) + 1 - c_t * h)

    start = -jnp.ones_like(u)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),  # type: ignore[arg-type]
        diffrax.Dopri8(),
        t0=start,
        t1=jnp.zeros_like(u),
        dt0=-start / 256,
        y0=1 / (1 + position(start)[0]),
        stepsize_controller=diffrax.PIDController(rtol=4 * eps, atol=0.0, dtmax=1 / 64),
        adjoint=diffrax.ForwardMode(),  # A plain loop: nothing differentiates through it.
        max_steps=2048,
        throw=False,
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys[0], jnp.nan)


@jax.jit
def solve(u: Array, c: Array, dim: float) -> Array:
    """h(u), elementwise, given c = 1 − u. One compilation serves every `dim`."""
    # Points outside the domain would run to the step limit; callers mask them.
    inside = (c > 0) & (u >= 0)
    safe_u, safe_c = jnp.where(inside, u, 0).ravel(), jnp.where(inside, c, 1).ravel()
    h = jax.vmap(_solve_one, (0, 0, None))(safe_u, safe_c, jnp.asarray(dim, u.dtype))
    return jnp.where(inside, h.reshape(u.shape), 0.5)


def solve_mean(u: Array, dim: int) -> Array:
    """The mean of h over [0, u], by Gauss-Legendre quadrature of solves."""
    count = (12 if dim > 16 else 40) if u.dtype == jnp.float64 else (6 if dim > 16 else 14)
    nodes, weights = (a.astype(u.dtype) for a in np.polynomial.legendre.leggauss(count))
    points = u[..., None] * ((1 + nodes) / 2)
    return jnp.sum(solve(points, 1 - points, float(dim)) * (weights / 2), axis=-1)
