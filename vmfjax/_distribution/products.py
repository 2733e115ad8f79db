"""The moment generating function, and the product of two densities.

Both are differences of the log-partition Φ, which grows like κ. Subtracting two values of it would
leave no digits at a large κ. So the change in κ is computed directly, and the change in Φ is that
times the mean of its slope φ′ = r between the two.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax._arrays import polar
from vmfjax._backend.arrays import dot
from vmfjax._distribution.formulas import finite, plain_natural, with_rank
from vmfjax._distribution.parameters import Parameters, from_natural
from vmfjax._masking import nan_unless, stand_in
from vmfjax._radial.log_partition import circular_variance, log_density_at_mode, mean_length
from vmfjax._radial.negative_entropy import log_area
from vmfjax._radial.vector import log_normalizer


def _mean_between(f: Callable[[Array, int], Array], start: Array, change: Array, dim: int) -> Array:
    """The mean of f(κ) from `start` to `start + change`. The two ends are within a factor of 2."""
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
    # Elsewhere the two values are small or far apart, and their plain difference is accurate.
    difference = log_normalizer(natural + t) - log_normalizer(natural)
    return jnp.where(close, change * _mean_between(mean_length, q.kappa, change, q.dim), difference)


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
