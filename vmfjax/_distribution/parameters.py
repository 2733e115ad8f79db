"""A distribution's parameters: from each parametrization, and from its own leaves.

Each map is one compiled call.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax._arrays import polar, widen
from vmfjax._backend import custom_jvp, is_traced, namespace, on_host
from vmfjax._backend.arrays import dot, materialize
from vmfjax._masking import nan_tangent_unless, nan_unless, stand_in, with_value
from vmfjax._radial.log_partition import mean_length, moments
from vmfjax._radial.negative_entropy import Pair, curvature, dpsi, kappa_over_r

# The formulas are right to second order about η = 0. So there η is multiplied by a 1 whose first
# derivative is 0 and whose second is NaN. Until that is asked for, XLA removes the factor.
# The selects make `vmap` batch these constants as it does their tangents, which JAX requires.


@jax.custom_jvp
def _unknown_slope(size: Array) -> Array:
    return jnp.where(True, 0, size)


_unknown_slope.defjvps(lambda change, *_: nan_tangent_unless(np.False_, change))


@jax.custom_jvp
def _flat_one(size: Array) -> Array:
    return jnp.where(True, 1, size)


_flat_one.defjvps(lambda change, _, size: _unknown_slope(size) * change)


@custom_jvp
def _to_second_order(tilt: Array) -> Array:
    return tilt


@_to_second_order.defjvp
def _to_second_order_jvp(primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    # No simple change of η is orthogonal to this axis.
    (tilt,) = primals
    axis = jnp.log(2 + jax.lax.broadcasted_iota(tilt.dtype, tilt.shape, tilt.ndim - 1))
    return _to_second_order(tilt), tangents[0] * _flat_one(dot(tilt, axis))[..., None]


class Parameters(NamedTuple):
    """A direction m and a concentration κ, with η = κm + `tilt`.

    `tilt` is always zero in value. It is there for its derivatives: at η = 0, m and κ are not
    differentiable functions of η, so the tangent of η is carried by `tilt` instead.

    A member of the batch that is not a distribution has κ = NaN, and some finite direction.
    """

    direction: Array
    kappa: Array
    tilt: Array

    @classmethod
    def of(cls, direction: Array, kappa: Array, linear: Array) -> "Parameters":
        """`linear` is η to first order about the origin."""
        tilt = namespace(linear).where((kappa == 0)[..., None], linear, 0)
        return cls(direction, kappa, _to_second_order(tilt))

    @property
    def dim(self) -> int:
        return self.direction.shape[-1]

    def nan_unless(self, valid: Array) -> "Parameters":
        """These parameters, with NaN for the members that are not `valid`."""
        return self._replace(kappa=nan_unless(valid, self.kappa))

    def or_stand_in(self, valid: Array) -> "Parameters":
        """These parameters, with some distribution for the members that are not `valid`."""
        kappa = stand_in(valid, self.kappa, 1)
        # Nothing changes with an infinite κ, so it is taken as a constant.
        return self._replace(kappa=jnp.where(kappa == np.inf, np.inf, kappa))


def _polar_or_stand_in(vectors: Array) -> tuple[Array, Array, Array]:
    """Whether each vector is finite, its direction, and its length or a stand-in for that."""
    direction, length = polar(vectors)
    finite = ~namespace(length).isnan(length)
    return finite, direction, stand_in(finite, length, 0.5)


def of_leaves(vector: Array, factor: Array, shift: Array) -> Parameters:
    """The parameters of η = factor × vector + shift, whatever those three leaves hold.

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
    valid = xp.isfinite(vector + shift).all(axis=-1) & (xp.isfinite(factor) | plain)
    valid &= ~xp.isnan(factor)
    vector, factor, shift = (stand_in(valid, a, 1) for a in (vector, factor, shift))
    # An infinite κ is a constant. It is kept out of the products, where 0 × ∞ would be NaN.
    infinite = xp.isinf(factor)
    finite = xp.where(infinite, 1, factor)
    sign = 1 - 2 * negative.astype(factor.dtype)
    along = xp.where(shifted, finite, sign)[..., None] * vector
    along += xp.where(shifted[..., None], shift, 0)
    direction, length = polar(along)
    kappa = xp.where(shifted, 1, sign * finite) * length
    kappa = with_value(plain, factor, xp.where(infinite, 0, kappa))
    direction = with_value(plain[..., None], vector, direction)
    linear = xp.where(shifted[..., None], along, shift)
    return Parameters.of(direction, kappa, linear).nan_unless(valid)


def mean_direction(direction: Array, kappa: Array) -> Array:
    """The direction, or NaN for a member that is not a distribution."""
    xp = namespace(kappa)
    if on_host(kappa) and not xp.isnan(kappa).any():
        return direction
    return nan_unless(~xp.isnan(kappa), direction)


@jax.jit
def from_polar(direction: Array, kappa: Array) -> Parameters:
    finite, unit, norm = _polar_or_stand_in(widen(direction))
    kappa, norm, finite = jnp.broadcast_arrays(widen(kappa), norm, finite)
    unit, _ = jnp.broadcast_arrays(unit, kappa[..., None])
    kappa = nan_unless(finite & ((kappa == 0) | ((kappa > 0) & (norm > 0))), kappa)
    return Parameters(unit, kappa, jnp.zeros_like(unit))


@jax.jit
def from_natural(eta: Array) -> Parameters:
    direction, kappa = polar(widen(eta))
    return Parameters.of(direction, kappa, widen(eta))


def concentration_of(r: Array, c: Array, dim: int) -> Array:
    """ψ′(r), given c = 1 − r² too. Where that is 0, it is a constant ∞."""
    kappa = r * kappa_over_r(jnp.minimum(r * r, 1), jnp.where(c <= 0, 1, c), dim)
    return jnp.where(c <= 0, np.inf, kappa)


@jax.jit
def from_mean(mu: Array) -> tuple[Parameters, Array]:
    """The parameters, and the length of each `mu` that lies outside the ball; or else 0."""
    dim, (direction, r) = mu.shape[-1], polar(widen(mu))
    # Rounding leaves a unit vector this much longer, even if it has since been widened.
    rounding = max(float(jnp.finfo(mu.dtype).eps), 16 * float(np.finfo(np.float32).eps))
    on_sphere = (r >= 1) & (r <= 1 + rounding)
    kappa = jnp.where(on_sphere, np.inf, dpsi(jnp.where(on_sphere, 0, r), dim))
    return Parameters.of(direction, kappa, dim * widen(mu)), jnp.where(r > 1 + rounding, r, 0)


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
    dim, (finite, direction, norm) = v.shape[-1], _polar_or_stand_in(widen(v))
    t = jnp.minimum(norm / dim**0.5, 1e9 * limit)
    t *= jax.lax.rsqrt(1 + (t / limit) ** 2)
    kappa = materialize(nan_unless(finite, _concentration(t, dim)), t)
    return Parameters.of(direction, kappa, dim**0.5 * widen(v))
