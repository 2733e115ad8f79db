"""A distribution's parameters: from each parametrization, and from its own leaves.

Each map is one compiled call.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax._arrays import dot, nan_unless, polar, widen, with_value
from vmfjax._backend import is_traced, namespace, on_host
from vmfjax._radial.log_partition import mean_length, moments
from vmfjax._radial.negative_entropy import Pair, curvature, dpsi, kappa_over_r


class Parameters(NamedTuple):
    """(m, κ) is not a chart at η = 0. There `tilt`, always zero in value, has the tangent of η."""

    direction: Array
    kappa: Array
    tilt: Array

    @classmethod
    def of(cls, direction: Array, kappa: Array, linear: Array) -> "Parameters":
        """`linear` is η to first order about the origin."""
        return cls(direction, kappa, namespace(linear).where((kappa == 0)[..., None], linear, 0))

    @property
    def dim(self) -> int:
        return self.direction.shape[-1]


def of_leaves(vector: Array, factor: Array, shift: Array) -> Parameters:
    """Any leaves stand for η = factor × vector + shift. `Parameters` stand for themselves.

    So κ passes through 0 to the opposite direction. And as both parts of the product grow, an
    optimizer whose steps have one size reaches a large κ in about √κ of them. `shift` gets a
    gradient only at η = 0 and once it has left 0, which keeps those of a large κ accurate.
    """
    xp, vector, factor, shift = namespace(factor), widen(vector), widen(factor), widen(shift)
    shifted, negative = (shift != 0).any(axis=-1), factor < 0
    is_unit = abs(dot(vector, vector) - 1) <= 32 * float(np.finfo(vector.dtype).eps)
    plain = is_unit & ~shifted & ~negative
    if on_host(plain) and plain.all():
        return Parameters(vector, factor, shift)
    sign = 1 - 2 * negative.astype(factor.dtype)
    along = xp.where(shifted, factor, sign)[..., None] * vector
    along += xp.where(shifted[..., None], shift, 0)
    direction, length = polar(along)
    kappa = with_value(plain, factor, xp.where(shifted, 1, sign * factor) * length)
    direction = with_value(plain[..., None], vector, direction)
    return Parameters.of(direction, kappa, xp.where(shifted[..., None], along, shift))


@jax.jit
def from_polar(direction: Array, kappa: Array) -> Parameters:
    unit, norm = polar(widen(direction))
    kappa, norm = jnp.broadcast_arrays(widen(kappa), norm)
    kappa = nan_unless((kappa == 0) | ((kappa > 0) & (norm > 0)), kappa)
    unit, _ = jnp.broadcast_arrays(unit, kappa[..., None])
    return Parameters(unit, kappa, jnp.zeros_like(unit))


@jax.jit
def from_natural(eta: Array) -> Parameters:
    return Parameters.of(*polar(widen(eta)), widen(eta))


@jax.jit
def from_mean(mu: Array) -> tuple[Parameters, Array]:
    """The parameters, and the length of `mu`."""
    dim, (direction, r) = mu.shape[-1], polar(widen(mu))
    return Parameters.of(direction, dpsi(r, dim), dim * widen(mu)), r


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _concentration(t: Array, dim: int) -> Array:
    """κ as a function of t = r/√(1 − r²)."""
    c = 1 / (1 + t * t)
    return t * jnp.sqrt(c) * kappa_over_r(t * t * c, c, dim)


@_concentration.defjvp
def _concentration_jvp(dim: int, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    (t,), c = primals, 1 / (1 + primals[0] ** 2)
    return _concentration(t, dim), c * jnp.sqrt(c) * curvature(t * t * c, c, dim) * tangents[0]


def largest_ratio(cap: Any, dim: int) -> Any:
    """t = r/√(1 − r²) at κ = `cap`. A concrete cap costs no compiling."""
    cap = widen(cap) if is_traced(cap) else np.asarray(jax.device_get(cap), float)
    with np.errstate(all="ignore"):
        ratio = mean_length(cap, dim) / moments(cap, dim).c ** 0.5
    return ratio if is_traced(ratio) else float(ratio)


@jax.jit
def from_unconstrained(v: Array, limit: Array) -> Parameters:
    """`limit` is the `largest_ratio`."""
    dim, (direction, norm) = v.shape[-1], polar(widen(v))
    t = jnp.minimum(norm / dim**0.5, 1e9 * limit)
    t *= jax.lax.rsqrt(1 + (t / limit) ** 2)
    return Parameters.of(direction, _concentration(t, dim), dim**0.5 * widen(v))
