"""Exact vMF samples, with implicit reparametrization gradients.

A draw is made with no derivatives. Its tangent is then a vector field on the sphere that
carries the density along with the parameters, which makes the gradient unbiased.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from vmfjax._arrays import dot
from vmfjax._distribution.latitude import Latitude, draw_latitude, rate
from vmfjax._distribution.uniform import open_uniform


class _Draw(NamedTuple):
    x: Array
    offset: Array  # x − m, with full relative accuracy at large κ
    latitude: Latitude


def _mirror(direction: Array) -> tuple[Array, Array]:
    """(n, s) in the reflection I − s nnᵀ that swaps the first axis with ∓`direction`.

    The sign is the one that keeps n long, so no direction is a pole.
    """
    sign = jnp.where(direction[..., :1] < 0, -1, 1).astype(direction.dtype)
    first = lax.broadcasted_iota(jnp.int32, direction.shape, direction.ndim - 1) == 0
    return direction + jnp.where(first, sign, 0), 1 / (1 + sign[..., 0] * direction[..., 0])


def _draw(key: Array, direction: Array, kappa: Array) -> _Draw:
    dim = direction.shape[-1]
    latitude_key, normal_key = jax.random.split(key)
    latitude = draw_latitude(latitude_key, kappa, dim)
    # Normal draws, up to scale. None is zero, which matters for D = 2.
    z = lax.erf_inv(2 * open_uniform(normal_key, direction.shape, direction.dtype) - 1)
    z = jnp.where(lax.broadcasted_iota(jnp.int32, z.shape, z.ndim - 1) == 0, 0, z)
    normal, scale = _mirror(direction)
    across = z - (scale * dot(direction, z))[..., None] * normal
    across *= jnp.sqrt(latitude.sin2 / dot(z, z))[..., None]
    x = latitude.cos[..., None] * direction + across
    return _Draw(x, across - latitude.below[..., None] * direction, latitude)


@jax.custom_jvp
def _attach(draw: _Draw, direction: Array, kappa: Array, tilt: Array) -> _Draw:
    return draw


@partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[_Draw, _Draw]:
    # The field is written in terms of the attached draw, so higher orders are unbiased too.
    x, offset, latitude = draw = _attach(*primals)
    _, m, kappa, _ = primals
    _, dm, dkappa, dtilt = tangents
    dim, w = x.shape[-1], latitude.cos
    dx, dw = jnp.zeros_like(x), jnp.zeros_like(w)

    if not isinstance(dkappa, SymbolicZero):
        speed = rate(latitude, kappa, dim) * dkappa
        dx += speed[..., None] * (latitude.below[..., None] * m - w[..., None] * offset)
        dw += speed * latitude.sin2

    if not isinstance(dtilt, SymbolicZero):
        push = (dtilt - dot(x, dtilt)[..., None] * x) / (dim - 1)
        dx, dw = dx + push, dw + dot(m, push)

    if isinstance(dm, SymbolicZero):
        return draw, _Draw(dx, dx, Latitude(-dw, dw))

    # From κ = 1 up, the sample turns with the reflection. Below, that would cost a variance of
    # order one for a signal of order κ, and gradients in η = κm would grow as 1/κ. There the
    # field is pull × (dm projected off x) + turn × (rotation from m to dm), which moves the
    # density in the same way and is O(κ).
    broad = kappa < 1
    k = jnp.where(broad, kappa, 0)
    pull, turn = k / (dim - 1), -(k * w + jnp.expm1(-k * w)) / (dim - 1)
    normal, scale = _mirror(m)
    scale = jnp.where(broad, 0, scale)
    moved = dot(x, dm)
    along_normal = w + (normal[..., 0] - m[..., 0]) * x[..., 0]
    dx += (pull + turn * w + scale * along_normal)[..., None] * dm
    dx -= moved[..., None] * (pull[..., None] * x + turn[..., None] * m + scale[..., None] * normal)
    dw += jnp.where(broad, 1 - pull * w - turn, 0) * moved
    return draw, _Draw(dx, dx - dm, Latitude(-dw, dw))


@partial(jax.jit, static_argnums=4)
def sample(
    key: Array, direction: Array, kappa: Array, tilt: Array, shape: tuple[int, ...]
) -> Array:
    """Draws of shape (*shape, D). `tilt` is zero, and carries the tangent of η where κ = 0."""
    kappa = jnp.broadcast_to(kappa, shape)
    direction, tilt = (jnp.broadcast_to(a, (*shape, a.shape[-1])) for a in (direction, tilt))
    draw = _draw(key, lax.stop_gradient(direction), lax.stop_gradient(kappa))
    return _attach(draw, direction, kappa, tilt).x
