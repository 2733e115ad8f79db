"""The residual ODE, solved with Diffrax.

With u = r² and c = 1 − u, the residual h(u) is defined by ψ′ = r((D−1)/c + h). It falls from
1 to 1/2. `docs/mathematics.md` gives its ODE in the time s = logit u, and explains why each point
can have a short explicit solve of its own, which starts from a rough guess.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun
from jax.sharding import AbstractMesh, PartitionSpec, use_abstract_mesh

from vmfjax._backend.control import hidden_from_shard_map


class Settings(NamedTuple):
    """How to solve. None stands for the default."""

    solver: Any = None
    rtol: float | None = None


_DEFAULTS = Settings()


def slope(u: Array, c: Array, h: Array, dim: Array) -> Array:
    """dh/ds."""
    return ((dim - 1) / c * (1 / h - 1 - u) + 1 - c * h) / 2


def _window(odds: Array, decay: Array) -> Array:
    """The span of s in which an error decays enough: the root of w + odds·(1 − e⁻ʷ) = decay.

    That function is concave, so Newton's method climbs to the root from 0.
    """

    def step(_: int, w: Array) -> Array:
        return w + (decay - w + odds * jnp.expm1(-w)) / (1 + odds * jnp.exp(-w))

    return lax.fori_loop(0, 8, step, jnp.zeros_like(odds))


def _solve_one(u: Array, c: Array, dim: Array, settings: Settings) -> Array:
    rtol = settings.rtol or 4 * float(jnp.finfo(u.dtype).eps)
    window = _window(*lax.stop_gradient((u / c, -2 * float(np.log(rtol / 4)) / (dim - 1))))

    def position(t: Array) -> tuple[Array, Array]:
        # Time runs from −1 to the target at 0, where it has full resolution.
        shrunk = u * jnp.exp(window * t)
        return shrunk / (shrunk + c), c / (shrunk + c)

    def field(t: Array, h: Array, _: None) -> Array:
        return window * slope(*position(jnp.asarray(t, u.dtype)), h, dim)

    # An implicit solver also holds its stages to these tolerances, and those may be nearly 0.
    atol = rtol / 10 if isinstance(settings.solver, diffrax.AbstractImplicitSolver) else 0.0
    # The times are Python numbers so that Diffrax checks them while tracing, with no callback.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),  # type: ignore[arg-type]
        settings.solver or diffrax.Dopri8(),
        t0=-1.0,
        t1=0.0,
        dt0=1 / 256,
        y0=1 / (1 + position(-jnp.ones_like(u))[0]),
        stepsize_controller=diffrax.PIDController(rtol=rtol, atol=atol, dtmax=1 / 64),
        adjoint=diffrax.ForwardMode(),  # A plain loop: reverse mode never passes through it.
        max_steps=2**14,
        throw=False,
    )
    # A factor, unlike a select, makes the derivatives of a failed solve NaN too.
    failed = jnp.where(solution.result == diffrax.RESULTS.successful, 1, jnp.nan)
    return solution.ys[0].astype(u.dtype) * failed.astype(u.dtype)


def _differentiated(f: Callable[..., Array], direction: tuple[int, ...]) -> Callable[..., Array]:
    """The derivative of `f` along `direction`, by forward mode."""

    def derivative(*point: Array) -> Array:
        tangents = tuple(jnp.full_like(a, d) for a, d in zip(point, direction, strict=True))
        return jax.jvp(f, point, tangents)[1]

    return derivative


def _solve_all(settings: Settings, orders: tuple[int, int], *points: Array) -> Array:
    f: Callable[..., Array] = partial(_solve_one, settings=settings)
    for direction in [(1, -1, 0)] * orders[0] + [(0, 0, 1)] * orders[1]:  # c falls as u rises.
        f = _differentiated(f, direction)
    u, c, dim = points
    with jax.numpy_dtype_promotion("standard"):
        each = jax.vmap(f, (0, 0, 0 if dim.ndim else None))
        return each(u.ravel(), c.ravel(), dim.ravel() if dim.ndim else dim).reshape(u.shape)


def _apart_from_mesh(f: Callable[..., Array], *points: Array) -> Array:
    """`f`, traced with no mesh. Diffrax computes on constants as it goes, which fails on one."""
    with use_abstract_mesh(AbstractMesh((), ())):
        traced = jax.make_jaxpr(f)(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in points))
    return jaxpr_as_fun(traced)(*points)[0]


@partial(jax.jit, static_argnames=("settings", "orders"))
def solve(
    u: Array, c: Array, dim: Any, settings: Settings = _DEFAULTS, orders: tuple[int, int] = (0, 0)
) -> Array:
    """h(u) for each u, given c = 1 − u; or its derivative of these `orders` in u and in D.

    `dim` is one number, or has the shape of `u`. One compilation serves every value of it.
    """
    # Points outside the domain would run to the step limit. The callers mask their results.
    inside = (c > 0) & (u >= 0)
    points = jnp.where(inside, u, 0), jnp.where(inside, c, 1), jnp.asarray(dim, u.dtype)
    f: Callable[..., Array] = partial(_solve_all, settings, orders)
    # The states of Diffrax's loops do not say how they are sharded. So on a mesh each device solves
    # its own points, in a way that hides those loops from JAX's checks.
    sharding = jax.typeof(inside).sharding
    if sharding.mesh.manual_axes and sharding.mesh.are_all_axes_manual:
        f = hidden_from_shard_map(f)
    elif sharding.mesh.explicit_axes or sharding.mesh.manual_axes:
        specs = sharding.spec, sharding.spec, sharding.spec if points[2].ndim else PartitionSpec()
        local = partial(_apart_from_mesh, f)
        f = jax.shard_map(
            local, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
        )
    return jnp.where(inside, f(*points), 0.5)


def mean_up_to(h: Callable[[Array], Array], u: Array, least_dim: int) -> Array:
    """The mean of `h` over [0, u], by Gauss-Legendre quadrature. A small D needs more nodes."""
    few, many = (12, 40) if u.dtype == jnp.float64 else (6, 14)
    rule = np.polynomial.legendre.leggauss(few if least_dim > 16 else many)
    nodes, weights = (np.expand_dims(a, tuple(range(u.ndim))).astype(u.dtype) for a in rule)
    return jnp.sum(h(u[..., None] * ((1 + nodes) / 2)) * (weights / 2), axis=-1)


def solve_mean(u: Array, dim: int) -> Array:
    """The mean of h over [0, u], from solves."""
    return mean_up_to(lambda points: solve(points, 1 - points, float(dim)), u, dim)
