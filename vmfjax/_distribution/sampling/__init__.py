"""Exact vMF samples, with implicit reparametrization gradients.

A draw is made with no derivatives. Its tangent is then a vector field on the sphere that
carries the density along with the parameters, which makes the gradient unbiased.

A draw is x = w m + √(1 − w²) v. Its cosine w comes from `latitude`, and v is a uniform unit vector
across the mean direction m. `_draw` computes that, and `_attach` gives it its derivatives.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from vmfjax._backend.arrays import dot, materialize
from vmfjax._backend.control import vary_like
from vmfjax._distribution.sampling.latitude import Latitude, draw_latitude
from vmfjax._distribution.sampling.reparameterization import rate
from vmfjax._distribution.sampling.uniform import Streams, quarter_sine
from vmfjax._masking import zero_valued


class _Draw(NamedTuple):
    x: Array
    offset: Array  # This is x − m, which keeps its relative accuracy at a large κ.
    latitude: Latitude


def _first(x: Array) -> Array:
    """The first coordinate. An explicitly sharded axis cannot be indexed, only summed."""
    if jax.typeof(x).sharding.spec[-1] is None:
        return x[..., 0]
    return jnp.where(lax.broadcasted_iota(jnp.int32, x.shape, x.ndim - 1) == 0, x, 0).sum(axis=-1)


def _mirror(m: Array) -> tuple[Array, Array]:
    """(±1, s) in the reflection I − s nnᵀ, with n = m ± e₀, that swaps the first axis with ∓m.

    The sign is the one that keeps n long, so no direction is a pole.
    """
    first = _first(m)
    sign = 1 - 2 * (first < 0).astype(m.dtype)
    return sign, 1 / (1 + sign * first)


def _normals(streams: Streams, dim: int, dtype: np.dtype) -> Array:
    """A zero, then D − 1 nonzero normal draws of equal variance, by Box and Muller's method."""
    size, spec = streams.draw.size, jax.typeof(streams.draw).sharding.spec
    if isinstance(size, int) and size * dim < 2**32 and not any(spec):
        # Both branches give the same numbers. One long row vectorizes better than many short ones.
        flat = lax.iota(jnp.uint32, size * dim)
        index, column = lax.div(flat, np.uint32(dim)), lax.rem(flat, np.uint32(dim))
    else:
        index = streams.draw[..., None]
        column = jnp.expand_dims(lax.iota(jnp.uint32, dim), range(streams.draw.ndim))
    turn, height = Streams(streams.seed, index).uniforms(2, dtype, column)
    # XLA stores a quotient. For a product, it would hash again at each use of the result.
    divisor = jnp.where(column == 0, jnp.inf, lax.rsqrt(-jnp.log(height)))
    return (quarter_sine(2 * turn - 1) / divisor).reshape(*streams.draw.shape, dim)


def _draw(key: Array, direction: Array, kappa: Array) -> _Draw:
    dim = direction.shape[-1]
    streams = Streams.of(key, kappa)
    latitude = draw_latitude(streams.fork(2), kappa, dim)
    z = _normals(streams.fork(1), dim, direction.dtype)
    sign, scale = _mirror(direction)
    first = lax.broadcasted_iota(jnp.int32, z.shape, z.ndim - 1) == 0
    # z lies across the first axis. The reflection takes it across m, and keeps its length.
    turn = materialize(scale * dot(direction, z), kappa)
    length = jnp.sqrt(latitude.sin2 / dot(z, z))
    across = z - turn[..., None] * (direction + jnp.where(first, sign[..., None], 0))
    offset = length[..., None] * across - latitude.below[..., None] * direction
    return _Draw(direction + offset, offset, latitude)


@jax.custom_jvp
def _attach(draw: _Draw, direction: Array, kappa: Array, tilt: Array) -> _Draw:
    """`draw`, with the derivatives in the parameters that keep its law a vMF."""
    return draw


@partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[_Draw, _Draw]:
    # The field is written in terms of the attached draw, so higher orders are unbiased too.
    x, offset, latitude = draw = _attach(*primals)
    _, m, kappa, tilt = primals
    _, dm, dkappa, dtilt = tangents
    dim, w, once = m.shape[-1], latitude.cos, partial(materialize, like=kappa)
    # x moves by dx + by_offset × offset + by_mean × m. Collecting the terms in this way leaves
    # reverse mode only two sums over the last axis. The cosine w moves by dw.
    dx, dw, by_offset, by_mean = jnp.zeros_like(m), *(jnp.zeros_like(w),) * 3

    if not isinstance(dkappa, SymbolicZero):
        # As κ grows, x slides toward m along its meridian, and its quantile stays the same.
        speed = rate(latitude, kappa, dim) * dkappa
        by_offset, by_mean, dw = -speed * w, speed * latitude.below, speed * latitude.sin2

    if not isinstance(dtilt, SymbolicZero):
        # At κ = 0, a change of η pushes x along the part of that change which lies across x.
        # Near the origin the push weakens by η·x/D. That makes second derivatives unbiased.
        push = dtilt * ((1 - zero_valued(dot(tilt, x)) / dim) / (dim - 1))[..., None]
        radial = once(dot(x, push))
        dx, by_offset, by_mean = dx + push, by_offset - radial, by_mean - radial
        dw += dot(m, push) - w * radial

    if not isinstance(dm, SymbolicZero):
        # The plain rotation from m to dm carries the density along, but for κ below D it moves x
        # far more than it needs to. Another field does so too, and is only O(κ): it pulls x along
        # dm and corrects that by a rotation. This blend of the two has nearly the least variance.
        k = jnp.minimum(kappa, 1e15)
        share = 1 / (1 + (k / dim) ** 2)
        # Any multiple of exp(−κw) may be added. This one fades, so that rare draws do not leap.
        correction = jnp.expm1(-k * (w + k / (6 * dim))) / (dim - 1)
        pull = share * k / (dim - 1)
        turn = share * ((k / dim) ** 2 - correction) - pull * w
        moved = once(dot(offset, dm))
        dx += once(pull + turn * w)[..., None] * dm
        by_offset, by_mean = by_offset - moved * pull, by_mean - moved * (pull + turn)
        dw += share * (1 + correction) * moved

    dx += by_offset[..., None] * offset + by_mean[..., None] * m
    return draw, _Draw(dx, dx if isinstance(dm, SymbolicZero) else dx - dm, Latitude(-dw, dw))


def sample(
    key: Array, direction: Array, kappa: Array, tilt: Array, sample_shape: tuple[int, ...]
) -> tuple[Array, Array]:
    """Draws x, and 1 − m·x. `tilt` is zero, and carries the tangent of η where κ = 0."""
    leaves = (lax.broadcast(leaf, sample_shape) for leaf in (direction, kappa, tilt))
    direction, kappa, tilt = vary_like(tuple(leaves), (jax.random.key_data(key), direction, kappa))
    draw = _draw(key, lax.stop_gradient(direction), lax.stop_gradient(kappa))
    x, _, latitude = _attach(draw, direction, kappa, tilt)
    return x, latitude.below
