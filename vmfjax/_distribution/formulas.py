"""The distribution's moments, densities and divergences, on its `Parameters`.

The terms in `tilt` are zero in value. They make the first and second derivatives right at κ = 0.
Members and rows that are not valid are replaced by stand-ins, as `_masking` explains.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax._arrays import unit_or_stand_in
from vmfjax._backend.arrays import dot
from vmfjax._distribution import sampling
from vmfjax._distribution.parameters import Parameters
from vmfjax._masking import infinite_where, memberwise, nan_unless, stand_in, zero_valued
from vmfjax._radial import log_partition as radial
from vmfjax._radial import operator
from vmfjax._radial.negative_entropy import Pair, log_area
from vmfjax._radial.vector import covariance_at, divergence

T = TypeVar("T")


def with_rank(q: Parameters, rank: int) -> Parameters:
    """`q` with leading axes of length 1, so that broadcasting promotes no rank."""
    return jax.tree.map(partial(jnp.expand_dims, axis=range(rank - q.kappa.ndim)), q)


def _nan_for_invalid(formula: Callable[..., T]) -> Callable[..., T]:
    """Decorate `formula(q, ...)`, whose result has the batch's axes first."""

    @wraps(formula)
    def guarded(q: Parameters, *args: Any) -> T:
        valid = ~jnp.isnan(q.kappa)
        return nan_unless(valid, formula(q.or_stand_in(valid), *args))

    return guarded


def finite(q: Parameters) -> tuple[Array, Parameters]:
    """Which members have a density, and the parameters with stand-ins for the others."""
    valid = jnp.isfinite(q.kappa)
    return valid, q.or_stand_in(valid)


def _tilt_square(q: Parameters) -> Array:
    """‖η‖² at the origin: zero in value, but with a second derivative."""
    return zero_valued(dot(q.tilt, q.tilt))


def tilt_energy(q: Parameters) -> Array:
    """What `tilt` adds to Φ(η), and also to Ψ(μ), up to third order about the origin."""
    return _tilt_square(q) / (2 * q.dim)


def plain_mean(q: Parameters) -> Array:
    """μ, for parameters that are known to be valid."""
    return radial.mean_length(q.kappa, q.dim)[..., None] * q.direction + q.tilt / q.dim


mean = jax.jit(_nan_for_invalid(plain_mean))


def total_variance(q: Parameters) -> Array:
    """E‖x − μ‖² = 1 − r², accurate even where r rounds to 1."""
    r, short = radial.mean_length(q.kappa, q.dim), radial.circular_variance(q.kappa, q.dim)
    return short * (1 + r) - _tilt_square(q) / q.dim**2.0


def plain_natural(q: Parameters) -> Array:
    """η, for parameters that are known to be finite."""
    return q.kappa[..., None] * q.direction + q.tilt


@jax.jit
def natural(q: Parameters) -> Array:
    return memberwise(jnp.isfinite(q.kappa), plain_natural, q)


def _covariance(q: Parameters, dtype: np.dtype) -> operator.IdentityPlusRankOne:
    _, across, along = radial.moments(q.kappa, q.dim)
    across -= _tilt_square(q) / (q.dim**2 * (q.dim + 2.0))  # r/κ = 1/D − κ²/(D²(D + 2)) + ...
    return covariance_at(plain_mean(q), q.direction, along, across, dtype)


@partial(jax.jit, static_argnums=1)
@_nan_for_invalid
def covariance(q: Parameters, dtype: np.dtype) -> Array:
    return operator.to_dense(_covariance(q, dtype))


@partial(jax.jit, static_argnums=1)
@_nan_for_invalid
def variance(q: Parameters, dtype: np.dtype) -> Array:
    return operator.diagonal(_covariance(q, dtype))


@partial(jax.jit, static_argnums=1)
def stddev(q: Parameters, dtype: np.dtype) -> Array:
    squares = variance(q, dtype)
    return memberwise(squares > 0, jnp.sqrt, squares)


def _log_ratio_at(q: Parameters, x: Array, versine: Array) -> Array:
    """`log_ratio` at the unit vectors `x`, given 1 − m·x."""
    q = with_rank(q, versine.ndim)
    value = radial.log_density_at_mode(q.kappa, q.dim) - q.kappa * versine
    return value + zero_valued(dot(q.tilt, x)) - tilt_energy(q)


def log_ratio(q: Parameters, x: Array) -> tuple[Array, Array]:
    """The log of the density at the direction of `x` over the uniform density, on stand-ins.

    It also returns where that is valid.
    """
    valid, q = finite(with_rank(q, x.ndim - 1))
    has_direction, unit = unit_or_stand_in(jnp.expand_dims(x, range(q.direction.ndim - x.ndim)))
    chord = unit - q.direction  # 1 − m·x = ‖x − m‖²/2, which does not cancel.
    return _log_ratio_at(q, unit, dot(chord, chord) / 2), valid & has_direction


@jax.jit
def log_prob(q: Parameters, x: Array) -> Array:
    ratio, valid = log_ratio(q, x)
    return nan_unless(valid, ratio - log_area(q.dim))


@jax.jit
def prob(q: Parameters, x: Array) -> Array:
    log = log_prob(q, x)
    return memberwise(jnp.isfinite(jnp.exp(log)), jnp.exp, log)


def _draws(q: Parameters, key: Array, shape: tuple[int, ...]) -> Pair:
    """Draws x, and 1 − m·x."""
    valid = ~jnp.isnan(q.kappa)
    x, versine = sampling.sample(key, *q.or_stand_in(valid), shape)
    return nan_unless(jnp.expand_dims(valid, range(len(shape))), x), versine


@partial(jax.jit, static_argnums=(2, 3))
def sample(q: Parameters, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return _draws(q, key, shape)[0].astype(dtype)


@partial(jax.jit, static_argnums=(2, 3))
def sample_and_log_prob(q: Parameters, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Pair:
    (x, versine), (valid, q) = _draws(q, key, shape), finite(q)
    valid = jnp.expand_dims(valid, range(len(shape)))
    ratio = _log_ratio_at(q, stand_in(valid, x, 0), versine)
    return x.astype(dtype), nan_unless(valid, ratio - log_area(q.dim))


def plain_kl_to_uniform(q: Parameters) -> Array:
    return radial.kl_to_uniform(q.kappa, q.dim) + tilt_energy(q)


kl_to_uniform = jax.jit(_nan_for_invalid(plain_kl_to_uniform))


@jax.jit
def entropy(q: Parameters) -> Array:
    return log_area(q.dim) - kl_to_uniform(q)


def _kl_between_densities(q: Parameters, p: Parameters, dim: int) -> Array:
    kappa = jnp.stack(jnp.broadcast_arrays(q.kappa, p.kappa))
    r, short = radial.mean_length(kappa, dim), radial.circular_variance(kappa, dim)
    c = radial.moments(kappa, dim).c
    dr = jnp.where(r[0] < 0.5, r[0] - r[1], short[1] - short[0])
    dr = dr - jax.lax.stop_gradient(jnp.where(kappa[0] == kappa[1], dr, 0))  # Exactly 0.
    # Of two equal forms of μ_q − μ_p, the one whose derivative in a short mean does not cancel.
    shorter = r[0] < r[1]
    longer = jnp.where(shorter[..., None], p.direction, q.direction)
    difference = dr[..., None] * longer + (q.tilt - p.tilt) / dim
    difference += jnp.where(shorter, r[0], r[1])[..., None] * (q.direction - p.direction)
    u_a, u_b = _tilt_square(q) / dim**2.0, _tilt_square(p) / dim**2.0
    a, b = (r[0] ** 2 + u_a, c[0] - u_a), (r[1] ** 2 + u_b, c[1] - u_b)
    return divergence(a, b, dr * (r[0] + r[1]) + u_a - u_b, dot(difference, difference), dim)


@partial(jax.jit, static_argnums=2)
def kl_divergence(q: Parameters, p: Parameters, dim: int) -> Array:
    """The vectors may be given by their coordinates in a subspace, so `dim` is stated."""
    q, p = with_rank(q, p.kappa.ndim), with_rank(p, q.kappa.ndim)
    kl = _kl_between_densities(finite(q)[1], finite(p)[1], dim)
    kl = infinite_where(jnp.isinf(q.kappa), kl)
    return nan_unless(~jnp.isnan(q.kappa) & jnp.isfinite(p.kappa), kl)


@jax.jit
def cross_entropy(q: Parameters, p: Parameters) -> Array:
    return kl_divergence(q, p, q.dim) + entropy(with_rank(q, p.kappa.ndim))
