"""The moment generating function, and products and convolutions of densities.

The first two are differences of the log-partition Φ, which grows like κ. Subtracting two values of
it would leave no digits at a large κ. So the change in κ is computed directly, and the change in Φ
is that times the mean of its slope φ′ = r between the two.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._arrays import polar
from vmfjax._backend.arrays import dot
from vmfjax._distribution.formulas import finite, log_ratio, plain_natural, with_rank
from vmfjax._distribution.parameters import Parameters, concentration_of, from_natural
from vmfjax._masking import nan_unless, stand_in
from vmfjax._radial.log_partition import (
    Moments,
    circular_variance,
    log_density_at_mode,
    mean_length,
    moments_from_root,
)
from vmfjax._radial.negative_entropy import Pair, kl_of_mean, log_area
from vmfjax._radial.series import approximation_scale
from vmfjax._radial.vector import log_normalizer


def _moments_at(square: Array, dim: int) -> Moments:
    total = approximation_scale(dim) ** 2 / 4 + square
    return moments_from_root(jnp.sqrt(total), square / total, dim)


def _slope_at(square: Array, dim: int) -> Array:
    """The derivative of φ in the `square` of κ, which is r/2κ."""
    return _moments_at(square, dim).across / 2


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def log_normalizer_at(square: Array, dim: int) -> Array:
    """φ(κ) − φ(0), from the `square` of κ. It is smooth in that, also at 0."""
    c, across, _ = _moments_at(square, dim)
    return square * across - kl_of_mean(square * across * across, c, dim, "table")


@log_normalizer_at.defjvp
def _log_normalizer_at_jvp(dim: int, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return log_normalizer_at(*primals, dim), _slope_at(*primals, dim) * tangents[0]


def _mean_between(f: Callable[[Array, int], Array], start: Array, change: Array, dim: int) -> Array:
    """The mean of `f` from `start` to `start + change`, over which it must vary little."""
    nodes, weights = np.polynomial.legendre.leggauss(11 if change.dtype == jnp.float64 else 5)
    axes = tuple(range(1, change.ndim + 1))
    nodes, weights = (np.expand_dims(a, axes).astype(change.dtype) for a in (nodes, weights))
    return jnp.sum(weights / 2 * f(start[None] + (1 + nodes) / 2 * change[None], dim), axis=0)


def _change_in_kappa(q: Parameters, t: Array) -> Array:
    """‖η + t‖ − ‖η‖, as a difference of squares over a sum."""
    natural = plain_natural(q)
    total = q.kappa + polar(natural + t)[1]
    return dot(t, (t + 2 * natural) / jnp.where(total > 0, total, 1)[..., None])


def _log_mgf(q: Parameters, t: Array) -> Array:
    natural, change = plain_natural(q), _change_in_kappa(q, t)
    close = (q.kappa > 1) & (change > -q.kappa / 2) & (change < q.kappa)
    change = jnp.where(close, change, 0)
    by_kappa = change * _mean_between(mean_length, q.kappa, change, q.dim)
    # Near the origin κ is not smooth, so the same is done for its square.
    growth = dot(t, t + 2 * natural)
    small = (q.kappa <= 1) & (abs(growth) < 2)
    growth = jnp.where(small, growth, 0)
    start = jnp.where(small, dot(natural, natural), 0)
    by_square = growth * _mean_between(_slope_at, start, growth, q.dim)
    # Elsewhere the two values are far apart, and their plain difference is accurate.
    difference = log_normalizer(natural + t) - log_normalizer(natural)
    return jnp.where(close, by_kappa, jnp.where(small, by_square, difference))


@jax.jit
def log_mgf(q: Parameters, t: Array) -> Array:
    valid, q = finite(with_rank(q, t.ndim - 1))
    t = jnp.expand_dims(t, range(q.direction.ndim - t.ndim))
    is_finite = jnp.isfinite(t).all(axis=-1)
    return nan_unless(valid & is_finite, _log_mgf(q, stand_in(is_finite, t, 1)))


def _log_overlap(tight: Parameters, broad: Parameters) -> Array:
    """log ∫ q(x) p(x) dx, over the uniform density. The first has the larger κ."""
    dim, natural = tight.dim, plain_natural(broad)
    plain = _log_mgf(tight, natural) - log_normalizer(natural)
    # Those two terms cancel if both laws are concentrated in similar directions. Then write Φ as
    # κ minus the log density at the mode, and let the terms in κ cancel by hand.
    change = _change_in_kappa(tight, natural)
    similar = (broad.kappa > 1) & (change > 0)
    change, kappa = jnp.where(similar, change, 0), jnp.where(similar, tight.kappa, 1)
    chord = tight.direction - broad.direction
    shortfall = broad.kappa * (kappa / (2 * kappa + change + broad.kappa)) * dot(chord, chord)
    rise = change * _mean_between(circular_variance, kappa, change, dim)
    return jnp.where(similar, log_density_at_mode(broad.kappa, dim) - shortfall - rise, plain)


@jax.jit
def product(q: Parameters, p: Parameters) -> tuple[Parameters, Array]:
    (q_valid, q), (p_valid, p) = (
        finite(with_rank(q, p.kappa.ndim)),
        finite(with_rank(p, q.kappa.ndim)),
    )

    def where_q_is_tighter(a: Array, b: Array) -> Array:
        tighter = q.kappa >= p.kappa
        return jnp.where(tighter if a.ndim == tighter.ndim else tighter[..., None], a, b)

    tight, broad = jax.tree.map(where_q_is_tighter, q, p), jax.tree.map(where_q_is_tighter, p, q)
    valid, log_z = q_valid & p_valid, _log_overlap(tight, broad) - log_area(q.dim)
    both = from_natural(plain_natural(q) + plain_natural(p))
    return both.nan_unless(valid), nan_unless(valid, log_z)


@partial(jax.jit, static_argnums=1)
def prod(q: Parameters, axis: int) -> tuple[Parameters, Array]:
    """The product along a batch axis. The densities at its mode give the normalizer."""
    valid, q = finite(q)
    valid, whole = valid.all(axis=axis), from_natural(plain_natural(q).sum(axis=axis))
    mode, count = lax.stop_gradient(whole.direction), q.kappa.shape[axis]
    factors = log_ratio(q, jnp.expand_dims(mode, axis))[0].sum(axis=axis)
    log_z = factors - log_ratio(whole, mode)[0] - (count - 1) * log_area(q.dim)
    return whole.nan_unless(valid), nan_unless(valid, log_z)


@jax.jit
def convolve(q: Parameters, kappa: Array) -> Parameters:
    """Lengths of means multiply, so 1 − r is (1 − r₁) + r₁ (1 − r₂), in which nothing cancels."""
    q, kappa = with_rank(q, kappa.ndim), jnp.expand_dims(kappa, range(q.kappa.ndim - kappa.ndim))
    valid = ~jnp.isnan(q.kappa) & (kappa >= 0)
    q, kappa = q.or_stand_in(~jnp.isnan(q.kappa)), stand_in(kappa >= 0, kappa, 1)
    kappas = q.kappa, jnp.where(kappa == np.inf, np.inf, kappa)
    (r, kept), gaps = ([f(k, q.dim) for k in kappas] for f in (mean_length, circular_variance))
    new = concentration_of(r * kept, (gaps[0] + r * gaps[1]) * (1 + r * kept), q.dim)
    tilt = kept[..., None] * q.tilt
    return Parameters(jnp.broadcast_to(q.direction, tilt.shape), new, tilt).nan_unless(valid)
