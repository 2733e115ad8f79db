"""Every row or member against every member of a batch, by matrix products.

The product η·x has a rounding error of about κ times the precision, and the scores subtract a term
near κ from it. So if a κ is large, a second branch cancels the terms in κ by hand. With
L = κ − φ(κ) + φ(0), the log density at the mode, a score is then L − κ (1 − m·x).
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmfjax._arrays import polar, rescaled, unit_or_stand_in
from vmfjax._backend.arrays import HIGHEST, dot
from vmfjax._backend.control import if_needed, recomputed
from vmfjax._distribution.formulas import (
    finite,
    plain_kl_to_uniform,
    plain_mean,
    plain_natural,
    tilt_energy,
)
from vmfjax._distribution.parameters import Parameters
from vmfjax._distribution.products import log_normalizer_at
from vmfjax._masking import nan_unless, stand_in, with_value, zero_valued
from vmfjax._radial import log_partition as radial
from vmfjax._radial.negative_entropy import log_area
from vmfjax._types import PyTree


def _inner(a: Array, b: Array) -> Array:
    """`jnp.inner` at the highest precision, unless the user has asked for another."""
    asked = jax.config.values["jax_default_matmul_precision"] is not None
    return jnp.inner(a, b, precision=None if asked else HIGHEST)


def _outer(rows: Array, members: Array) -> tuple[Array, Array]:
    """A value for each row and one for each member, with axes that broadcast to all the pairs."""
    members = jnp.expand_dims(members, range(rows.ndim))
    return jnp.expand_dims(rows, range(rows.ndim, members.ndim)), members


def _nan_unless_both(rows: Array, members: Array, values: Array) -> Array:
    return nan_unless(jnp.logical_and(*_outer(rows, members)), values)


def _is_tight(kappa: Array) -> Array:
    """Whether a plain product would lose over half of the digits: 0.02 nats in float32."""
    return kappa > 8 * float(jnp.finfo(kappa.dtype).eps) ** -0.5


def _if_any(
    needed: Array, careful: Callable[[], Array], quick: Callable[[], Array], like: PyTree
) -> Array:
    return if_needed(needed.any(), recomputed(careful, like), quick, like)


def _versines(a: Array, b: Array) -> Array:
    """1 − a·b = ‖a − b‖²/2 for every two unit vectors, with half as many digits again.

    Each vector is split into a high part of half the digits, and a small rest. The products of high
    parts and their sums are exact (Ozaki, Ogita, Oishi and Rump, 2012).
    """
    grid = 2.0 ** (jnp.finfo(a.dtype).nmant // 2)
    a_high, b_high = (jnp.round(v * grid) / grid for v in (a, b))
    a_low, b_low = a - a_high, b - b_high
    high = jnp.add(*_outer(dot(a_high, a_high), dot(b_high, b_high))) / 2 - _inner(a_high, b_high)
    low = jnp.add(*_outer(dot(a_low, a + a_high), dot(b_low, b + b_high))) / 2
    exact = high + (low - _inner(a_low, b) - _inner(a_high, b_low))
    return with_value(True, lax.stop_gradient(exact), -_inner(a, b))


def _scores(q: Parameters, x: Array, gaps: Callable[[Array], Array]) -> Array:
    """η·x − Φ(η) + Φ(0), for every row and every member. `gaps(m)` gives 1 − m·x accurately."""
    tight, rank = _is_tight(q.kappa), x.ndim - 1
    # One matrix serves both branches, so that reverse mode fills no second one with zeros.
    vectors = plain_natural(q._replace(kappa=jnp.where(tight, 1, q.kappa)))
    offset = jnp.where(
        tight,
        -radial.log_density_at_mode(q.kappa, q.dim),
        radial.log_normalizer(q.kappa, q.dim) + tilt_energy(q),
    )

    def quick() -> Array:
        return _inner(x, vectors)

    def careful() -> Array:
        chosen, kappa = (jnp.expand_dims(a, range(rank)) for a in (tight, q.kappa))
        return jnp.where(chosen, -kappa * gaps(vectors), quick())

    return _if_any(tight, careful, quick, (x, q)) - jnp.expand_dims(offset, range(rank))


@jax.jit
def log_prob(q: Parameters, x: Array) -> Array:
    (valid, q), (has_direction, unit) = finite(q), unit_or_stand_in(x)
    scores = _scores(q, unit, partial(_versines, unit))
    return _nan_unless_both(has_direction, valid, scores - log_area(q.dim))


@jax.jit
def kl(q: Parameters, p: Parameters) -> Array:
    q_valid, (p_valid, p) = ~jnp.isnan(q.kappa), finite(p)
    q, as_rows = q.or_stand_in(q_valid), partial(jnp.expand_dims, axis=range(-p.kappa.ndim, 0))

    def gaps(m: Array) -> Array:
        r, short = (f(q.kappa, q.dim) for f in (radial.mean_length, radial.circular_variance))
        at_origin = zero_valued(_inner(q.tilt, m)) / q.dim
        return as_rows(short) + as_rows(r) * _versines(q.direction, m) - at_origin

    values = as_rows(plain_kl_to_uniform(q)) - _scores(p, plain_mean(q), gaps)
    return _nan_unless_both(q_valid, p_valid, values - lax.stop_gradient(jnp.minimum(values, 0)))


def _is_huge(square: Array) -> Array:
    """Whether a sum of such squares may overflow."""
    return square > float(jnp.finfo(square.dtype).max) / 16


def _log_normalizers(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Φ − Φ(0) at a + b for every two vectors, at a and at b. Wrong but finite for a huge one."""
    dim, own = a.shape[-1], [jnp.where(_is_huge(s), 0, s) for s in (dot(a, a), dot(b, b))]
    sizes = jnp.add(*_outer(*own))
    huge = jnp.logical_or(*_outer(_is_huge(dot(a, a)), _is_huge(dot(b, b))))
    squares = jnp.where(huge, sizes, sizes + 2 * _inner(a, b))
    rough, *vectors = lax.stop_gradient((squares, a, b))

    def add(total: Array, coordinates: tuple[Array, ...]) -> tuple[Array, None]:
        return total + jnp.add(*_outer(*coordinates)) ** 2, None

    def exact() -> Array:
        return lax.scan(add, 0 * rough, tuple(jnp.moveaxis(v, -1, 0) for v in vectors))[0]

    # Where a is close to −b, those terms cancel. Then the squares are summed by coordinates.
    cancels = ((rough < 0.02 * sizes) & (sizes > dim**2.0)).any()
    squares = with_value(~huge, if_needed(cancels, exact, lambda: rough, rough), squares)
    return log_normalizer_at(squares, dim), *_outer(*(log_normalizer_at(s, dim) for s in own))


def _tight_change(
    a: Array, b: Array, lengths: tuple[Array, Array], from_b: Array
) -> tuple[Array, Array, Array]:
    """Φ(a + b) less Φ(b), or less Φ(a) where not `from_b`; ‖a + b‖; and where to use them.

    The change in κ is a difference of squares over a sum, in units in which nothing overflows.
    """
    dim, (a, a_size), (b, b_size) = a.shape[-1], rescaled(a), rescaled(b)
    start, longer = jnp.where(from_b, *lengths[::-1]), lax.stop_gradient(jnp.maximum(*lengths))
    unit, sizes = 1 / jnp.maximum(longer, 1), _outer(a_size, b_size)
    size, square = jnp.where(from_b, *sizes), jnp.where(from_b, *_outer(dot(a, a), dot(b, b)))
    growth = size * unit * square + 2 * jnp.where(from_b, *sizes[::-1]) * unit * _inner(a, b)
    end = jnp.sqrt(jnp.maximum((start * unit) ** 2 + size * unit * growth, 1e-20))
    at_start, at_end = (radial.log_density_at_mode(k, dim) for k in (start, end / unit))
    change = size * (growth / (start * unit + end)) - (at_end - at_start)
    # A sum that is much shorter has a change of the order of κ, which needs no such care.
    return change, end / unit, (_is_tight(start) & (end > 0.5)) | _is_huge(longer**2)


@jax.jit
def log_mgf(q: Parameters, t: Array) -> Array:
    (valid, q), is_finite = finite(q), jnp.isfinite(t).all(axis=-1)
    t, natural = stand_in(is_finite, t, 1), plain_natural(q)
    at_sum, _, at_natural = _log_normalizers(t, natural)
    plain = at_sum - at_natural

    def careful() -> Array:
        lengths = _outer(polar(t)[1], q.kappa)
        change, _, usable = _tight_change(t, natural, lengths, jnp.asarray(True))
        return jnp.where(usable, change, plain)

    needed = _is_tight(q.kappa).any() | _is_huge(dot(t, t)).any()
    return _nan_unless_both(is_finite, valid, _if_any(needed, careful, lambda: plain, plain))


@jax.jit
def log_overlap(q: Parameters, p: Parameters) -> Array:
    (q_valid, q), (p_valid, p) = finite(q), finite(p)
    naturals = plain_natural(q), plain_natural(p)
    at_sum, at_q, at_p = _log_normalizers(*naturals)
    plain = at_sum - at_p - at_q

    def careful() -> Array:
        first, second = _outer(q.kappa, p.kappa)
        change, kappa, usable = _tight_change(*naturals, (first, second), second > first)
        beside_broad = change - jnp.where(second > first, at_q, at_p)
        # If both are concentrated, κ − κ₁ − κ₂ = −2 κ₁ κ₂ (1 − m₁·m₂) / (κ + κ₁ + κ₂).
        at_modes = [radial.log_density_at_mode(k, q.dim) for k in (first, second, kappa)]
        share = 2 * second / jnp.maximum(kappa + first + second, 1)
        shortfall = first * share * _versines(q.direction, p.direction)
        alike = at_modes[0] + at_modes[1] - at_modes[2] - shortfall
        return jnp.where(
            usable, jnp.where(jnp.minimum(first, second) > 1, alike, beside_broad), plain
        )

    needed = _is_tight(q.kappa).any() | _is_tight(p.kappa).any()
    values = _if_any(needed, careful, lambda: plain, plain)
    return _nan_unless_both(q_valid, p_valid, values - log_area(q.dim))
