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
from jax.custom_batching import sequential_vmap
from jax.extend.core import jaxpr_as_fun
from jax.sharding import AbstractMesh, PartitionSpec, use_abstract_mesh

from vmfjax._backend import vary_like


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
        u_t, c_t = position(jnp.asarray(t, u.dtype))
        return window / 2 * ((dim - 1) / c_t * (1 / h - 1 - u_t) + 1 - c_t * h)

    # The times are Python numbers so that Diffrax checks them while tracing, with no callback.
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(slope),  # type: ignore[arg-type]
        diffrax.Dopri8(),
        t0=-1.0,
        t1=0.0,
        dt0=1 / 256,
        y0=1 / (1 + position(-jnp.ones_like(u))[0]),
        stepsize_controller=diffrax.PIDController(rtol=4 * eps, atol=0.0, dtmax=1 / 64),
        adjoint=diffrax.ForwardMode(),  # A plain loop: nothing differentiates through it.
        max_steps=2048,
        throw=False,
    )
    h = solution.ys[0].astype(u.dtype)
    return jnp.where(solution.result == diffrax.RESULTS.successful, h, jnp.nan)


def _solve_all(u: Array, c: Array, dim: Array) -> Array:
    with jax.numpy_dtype_promotion("standard"):
        return jax.vmap(_solve_one, (0, 0, None))(u.ravel(), c.ravel(), dim).reshape(u.shape)


def _solve_shard(*points: Array) -> Array:
    """Traced apart from the mesh: Diffrax computes on constants as it goes, which fails on one."""
    with use_abstract_mesh(AbstractMesh((), ())):
        solver = jax.make_jaxpr(_solve_all)(
            *(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in points)
        )
    return jaxpr_as_fun(solver)(*points)[0]


@sequential_vmap
def _solve_sealed(*points: Array) -> Array:
    """Inside the caller's `shard_map`: as an exported program, which JAX does not look into."""
    with use_abstract_mesh(AbstractMesh((), ())):
        export = jax.export.export(jax.jit(_solve_all), platforms=("cpu", "cuda", "rocm", "tpu"))
        solver = export(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in points))
    return vary_like(solver.call(*points), points)


@jax.jit
def solve(u: Array, c: Array, dim: float) -> Array:
    """h(u), elementwise, given c = 1 − u. One compilation serves every `dim`."""
    # Points outside the domain would run to the step limit; callers mask them.
    inside = (c > 0) & (u >= 0)
    points = jnp.where(inside, u, 0), jnp.where(inside, c, 1), jnp.asarray(dim, u.dtype)
    sharding = jax.typeof(inside).sharding
    if not (sharding.mesh.explicit_axes or sharding.mesh.manual_axes):
        return jnp.where(inside, _solve_all(*points), 0.5)
    # The states of Diffrax's loops do not say how they are sharded. So each device solves its
    # own points, where that is not checked.
    if sharding.mesh.are_all_axes_manual:
        return jnp.where(inside, _solve_sealed(*points), 0.5)
    specs = sharding.spec, sharding.spec, PartitionSpec()
    local = jax.shard_map(
        _solve_shard, mesh=sharding.mesh, in_specs=specs, out_specs=sharding.spec, check_vma=False
    )
    return jnp.where(inside, local(*points), 0.5)


def solve_mean(u: Array, dim: int) -> Array:
    """The mean of h over [0, u], by Gauss-Legendre quadrature of solves."""
    count = (12 if dim > 16 else 40) if u.dtype == jnp.float64 else (6 if dim > 16 else 14)
    rule = np.polynomial.legendre.leggauss(count)
    nodes, weights = (np.expand_dims(a, tuple(range(u.ndim))).astype(u.dtype) for a in rule)
    points = u[..., None] * ((1 + nodes) / 2)
    return jnp.sum(solve(points, 1 - points, float(dim)) * (weights / 2), axis=-1)
