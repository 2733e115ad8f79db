"""The moment generating function, and the product of two densities.

Both are differences of the log-partition Φ, which grows like κ. Subtracting two values of it would
leave no digits at a large κ. So the change in κ is computed directly, and the change in Φ is that
times the mean of its slope φ′ = r between the two.

For every member against every other, ‖η + t‖² = ‖η‖² + 2 η·t + ‖t‖² takes one matrix product. Φ is
a smooth function of that square, also at 0.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._arrays import polar, rescaled
from vmfjax._backend.arrays import dot
from vmfjax._backend.control import if_needed, recomputed
from vmfjax._distribution import formulas
from vmfjax._distribution.formulas import finite, plain_natural, with_rank
from vmfjax._distribution.parameters import Parameters, from_natural
from vmfjax._masking import aligned, nan_unless, stand_in, with_value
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
def _log_normalizer_at(square: Array, dim: int) -> Array:
    """φ(κ) − φ(0), from the `square` of κ."""
    c, across, _ = _moments_at(square, dim)
    return square * across - kl_of_mean(square * across * across, c, dim, "table")


@_log_normalizer_at.defjvp
def _log_normalizer_at_jvp(dim: int, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return _log_normalizer_at(*primals, dim), _slope_at(*primals, dim) * tangents[0]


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


def _is_huge(square: Array) -> Array:
    """Whether a sum of such squares may overflow."""
    return square > float(jnp.finfo(square.dtype).max) / 16


def _huge_difference(size: Array, square: Array, across: Array, kappa: Array) -> Array:
    """‖η + t‖ − κ, in units in which nothing overflows. For a huge η or t, that is the change in Φ.

    With t = `size` × y, `square` is y·y and `across` is y·η.
    """
    unit = 1 / jnp.maximum(size, lax.stop_gradient(kappa))
    growth, before = size * unit * square + 2 * unit * across, kappa * unit
    after = jnp.sqrt(jnp.maximum(before * before + size * unit * growth, 1e-20))
    return size * (growth / (before + after))


def _pairwise_difference(t: Array, q: Parameters) -> Array:
    """Φ(η + t) − Φ(η), for every t and every η."""
    dim, natural, (y, size) = q.dim, plain_natural(q), rescaled(t)
    across = formulas.inner(y, natural)
    own, kappa = (jnp.expand_dims(a, range(t.ndim - 1)) for a in (dot(natural, natural), q.kappa))
    size, square, t_square = (aligned(a, across) for a in (size, dot(y, y), dot(t, t)))
    huge, any_huge = (
        _is_huge(own) | _is_huge(t_square),
        _is_huge(own).any() | _is_huge(t_square).any(),
    )
    own, t_square = (jnp.where(_is_huge(a), 0, a) for a in (own, t_square))
    sizes = t_square + own
    squares = jnp.where(huge, sizes, sizes + 2 * size * across)
    rough, *vectors = lax.stop_gradient((squares, t, natural))

    def add(total: Array, coordinates: tuple[Array, ...]) -> tuple[Array, None]:
        second = jnp.expand_dims(coordinates[1], range(t.ndim - 1))
        return total + (aligned(coordinates[0], second) + second) ** 2, None

    def exact() -> Array:
        return lax.scan(add, 0 * rough, tuple(jnp.moveaxis(a, -1, 0) for a in vectors))[0]

    # Where t is close to −η, those terms cancel. Then the squares are summed by coordinates.
    cancels = ((rough < 0.02 * sizes) & (sizes > dim**2.0)).any()
    squares = with_value(~huge, if_needed(cancels, exact, lambda: rough, rough), squares)
    values = _log_normalizer_at(squares, dim) - _log_normalizer_at(own, dim)

    def with_huge() -> Array:
        return jnp.where(huge, _huge_difference(size, square, across, kappa), values)

    return if_needed(any_huge, recomputed(with_huge, values), lambda: values, values)


@jax.jit
def pairwise_log_mgf(q: Parameters, t: Array) -> Array:
    (valid, q), is_finite = finite(q), jnp.isfinite(t).all(axis=-1)
    values = _pairwise_difference(stand_in(is_finite, t, 1), q)
    return nan_unless(formulas.both(is_finite, valid), values)


@jax.jit
def pairwise_log_overlap(q: Parameters, p: Parameters) -> Array:
    (q_valid, q), (p_valid, p) = finite(q), finite(p)
    natural = plain_natural(q)
    values = _pairwise_difference(natural, p)
    huge = _is_huge(square := dot(natural, natural))
    own = _log_normalizer_at(jnp.where(huge, 0, square), q.dim)
    own = jnp.where(huge, q.kappa, own) + log_area(q.dim)
    return nan_unless(formulas.both(q_valid, p_valid), values - aligned(own, values))
