"""The distribution's moments, densities and divergences, on its `Parameters`.

The terms in `tilt` are zero in value, and give the derivatives at κ = 0.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax._arrays import dot, normalize
from vmfjax._backend import HIGHEST
from vmfjax._distribution import sampler
from vmfjax._distribution.parameters import Parameters
from vmfjax._radial import log_partition as radial
from vmfjax._radial.negative_entropy import Pair, log_area
from vmfjax._radial.operator import IdentityPlusRankOne
from vmfjax._radial.vector import covariance_at, divergence


def _with_rank(q: Parameters, rank: int) -> Parameters:
    """`q` with leading axes of length 1, so that broadcasting promotes no rank."""
    return jax.tree.map(partial(jnp.expand_dims, axis=range(rank - q.kappa.ndim)), q)


@jax.custom_jvp
def _half_square(tilt: Array) -> Array:
    return jnp.zeros_like(tilt.sum(axis=-1))  # Computing it would keep XLA from vectorizing.


_half_square.defjvps(lambda tangent, _, tilt: dot(tilt, tangent))


def tilt_energy(q: Parameters) -> Array:
    """Φ(η) − Φ(0), and also Ψ(μ) − Ψ(0), to third order about the origin."""
    return _half_square(q.tilt) / q.dim


@jax.jit
def mean(q: Parameters) -> Array:
    return radial.mean_length(q.kappa, q.dim)[..., None] * q.direction + q.tilt / q.dim


@jax.jit
def natural(q: Parameters) -> Array:
    return q.kappa[..., None] * q.direction + q.tilt


def _covariance(q: Parameters, dtype: np.dtype) -> IdentityPlusRankOne:
    _, across, along = radial.moments(q.kappa, q.dim)
    return covariance_at(mean(q), q.direction, along, across, dtype)


@partial(jax.jit, static_argnums=1)
def covariance(q: Parameters, dtype: np.dtype) -> Array:
    return _covariance(q, dtype).to_dense()


@partial(jax.jit, static_argnums=1)
def variance(q: Parameters, dtype: np.dtype) -> Array:
    return _covariance(q, dtype).diagonal()


def _log_ratio_at(q: Parameters, x: Array, versine: Array) -> Array:
    """At the unit vectors `x`, given 1 − m·x."""
    q = _with_rank(q, versine.ndim)
    value = radial.log_density_at_mode(q.kappa, q.dim) - q.kappa * versine
    return value + dot(q.tilt, x) - tilt_energy(q)


def log_ratio(q: Parameters, x: Array) -> Array:
    """The log of the density at the direction of `x`, over the uniform density."""
    q = _with_rank(q, x.ndim - 1)
    unit = jnp.expand_dims(normalize(x), range(q.direction.ndim - x.ndim))
    chord = unit - q.direction  # 1 − m·x = ‖x − m‖²/2, which does not cancel.
    return _log_ratio_at(q, unit, dot(chord, chord) / 2)


@jax.jit
def log_prob(q: Parameters, x: Array) -> Array:
    return log_ratio(q, x) - log_area(q.dim)


@partial(jax.jit, static_argnums=(2, 3))
def sample(q: Parameters, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return sampler.sample(key, *q, shape)[0].astype(dtype)


@partial(jax.jit, static_argnums=(2, 3))
def sample_and_log_prob(q: Parameters, key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Pair:
    x, versine = sampler.sample(key, *q, shape)
    return x.astype(dtype), _log_ratio_at(q, x, versine) - log_area(q.dim)


@jax.jit
def kl_to_uniform(q: Parameters) -> Array:
    return radial.kl_to_uniform(q.kappa, q.dim) + tilt_energy(q)


@jax.jit
def entropy(q: Parameters) -> Array:
    return log_area(q.dim) - kl_to_uniform(q)


@partial(jax.jit, static_argnums=2)
def kl_divergence(q: Parameters, p: Parameters, dim: int) -> Array:
    """The vectors may be given by their coordinates in a subspace, so `dim` is stated."""
    q, p = _with_rank(q, p.kappa.ndim), _with_rank(p, q.kappa.ndim)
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
    u_a, u_b = dot(q.tilt, q.tilt) / dim**2, dot(p.tilt, p.tilt) / dim**2
    a, b = (r[0] ** 2 + u_a, c[0] - u_a), (r[1] ** 2 + u_b, c[1] - u_b)
    return divergence(a, b, dr * (r[0] + r[1]) + u_a - u_b, dot(difference, difference), dim)


@jax.jit
def cross_entropy(q: Parameters, p: Parameters) -> Array:
    return kl_divergence(q, p, q.dim) + entropy(_with_rank(q, p.kappa.ndim))


def _scores(q: Parameters, x: Array) -> Array:
    """η·x − Φ(η) + Φ(0), for every row and every member."""
    offset = radial.log_normalizer(q.kappa, q.dim) + tilt_energy(q)
    asked = jax.config.values["jax_default_matmul_precision"] is not None
    products = jnp.inner(x, natural(q), precision=None if asked else HIGHEST)
    return products - jnp.expand_dims(offset, range(x.ndim - 1))


@jax.jit
def pairwise_log_prob(q: Parameters, x: Array) -> Array:
    return _scores(q, normalize(x)) - log_area(q.dim)


@jax.jit
def pairwise_kl(q: Parameters, p: Parameters) -> Array:
    own = jnp.expand_dims(kl_to_uniform(q), range(-p.kappa.ndim, 0))
    kl = own - _scores(p, mean(q))
    return kl - jax.lax.stop_gradient(jnp.minimum(kl, 0))
