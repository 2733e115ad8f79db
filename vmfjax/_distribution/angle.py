"""The law of the angle θ between a draw and the mean direction.

Its density f ∝ exp(κ cos θ) sin^(D−2) θ is measured against its value near the median, and scaled
by the quadrature that gives the tails. So no term is much larger than the logarithm of the result.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._arrays import polynomial
from vmfjax._backend.control import vary_like
from vmfjax._distribution.double_float import head, log_density_slope
from vmfjax._distribution.sampling.latitude import Latitude
from vmfjax._distribution.sampling.reparameterization import rate
from vmfjax._distribution.unroll import fold
from vmfjax._masking import nan_unless, stand_in
from vmfjax._radial.log_partition import circular_variance, mean_length
from vmfjax._radial.negative_entropy import Pair


def chords(theta: Array) -> tuple[Array, Array]:
    """√(1 − cos θ) and √(1 + cos θ)."""
    return math.sqrt(2) * jnp.sin(theta / 2), math.sqrt(2) * jnp.cos(theta / 2)


def mills_ratio(theta: Array, inward: Array, kappa: Array, dim: int) -> Array:
    """∫ f(t) dt / f(θ), over [0, θ] where `inward` and else over [θ, π].

    That side must not hold the median. The variable of integration is p = tan(|t − θ|/4): it
    makes sines rational, and the integrand has no singularity at the poles.
    """
    cutoff, count = (30.0, 64) if kappa.dtype == jnp.float64 else (15.0, 24)
    near, far = chords(theta)
    cos, sin = (far - near) * (far + near) / 2, near * far
    cot, side = cos / sin, 1 - 2 * inward.astype(kappa.dtype)

    def at(p: Array) -> tuple[Array, Array]:
        """The change in log f, and dt/dp over 4."""
        stretch = 1 / (1 + p * p)
        half_sin = 2 * p * stretch
        sine, versine = side * half_sin * (2 - 2 * p * half_sin), 2 * half_sin**2
        change = -(sin * sine + cos * versine)
        if dim == 2:
            return kappa * change, stretch
        widening = jnp.maximum(cot * sine - versine, jnp.finfo(p.dtype).eps - 1)
        return kappa * change + (dim - 2) * jnp.log1p(widening), stretch

    # Stop at the pole, or where the density has fallen by e^cutoff. That is within a factor
    # of 256 of the local scale, and is found by bisection in the exponent.
    pole = jnp.where(inward, near, far) / (math.sqrt(2) + jnp.where(inward, far, near))
    slope = jnp.abs(kappa * sin - (dim - 2) * cot)
    end = 64 / (1 + slope + jnp.sqrt(1 + kappa) + math.sqrt(dim - 2) / sin)

    def shorten(end: Array, factor: Array) -> Array:
        trial = end * factor
        beyond = (trial >= pole) | (at(jnp.minimum(trial, pole))[0] < -cutoff)
        return jnp.where(beyond, trial, end)

    end = fold(shorten, lax.stop_gradient(end), 2.0 ** -np.array([4, 2, 1, 0.5, 0.25]))
    end = jnp.minimum(end, pole)

    def add(total: Array, point: Array) -> Array:
        log_ratio, stretch = at(end * (1 + point[0]) / 2)
        return total + point[1] * jnp.exp(log_ratio) * stretch

    rule = np.column_stack(np.polynomial.legendre.leggauss(count))
    return 2 * end * fold(add, vary_like(jnp.zeros_like(end), end), rule)


class _Center(NamedTuple):
    """An angle near the median, against which the density is measured."""

    theta: Array
    slope: Array  # The derivative of log f there.
    inner: Array  # The integral of f / f(theta) over smaller angles.
    total: Array  # The same integral over all angles.


def _latitude(theta: Array) -> Latitude:
    tiny = jnp.finfo(theta.dtype).tiny
    return Latitude(*(jnp.maximum(chord**2, tiny) for chord in chords(theta)))


def _inside(theta: Array) -> Array:
    """The nearest angle with a positive sine. In float32, π itself rounds up."""
    largest = math.pi if theta.dtype == jnp.float64 else np.nextafter(np.float32(math.pi), 0)
    smallest = 16 * float(jnp.finfo(theta.dtype).tiny)
    return jnp.where(theta < smallest, smallest, jnp.where(theta > largest, largest, theta))


@partial(jax.jit, static_argnums=1)
def _center(kappa: Array, dim: int) -> _Center:
    # With n = D − 2, theta would be the mode. At a large κ, κθ² is χ² with D − 1 degrees of
    # freedom, whose median is about 2/3 less than that. So this n gives nearly the median.
    n = dim - 5 / 3
    scale = n / 2 + jnp.hypot(n / 2, kappa)
    theta = head(jnp.arctan2(jnp.sqrt(n / scale), kappa / scale))
    theta = jnp.minimum(theta, 3216 / 2048)  # This is π/2, to the 12 bits of `head`.
    sides = jax.vmap(lambda inward: mills_ratio(theta, inward, kappa, dim))
    inner, outer = sides(np.array([True, False]))
    return _Center(theta, log_density_slope(theta, kappa, dim), inner, inner + outer)


def _log1p_less_linear(x: Array, one_plus_x: Array) -> Array:
    """log(1 + x) − x, accurate relative to its own size."""
    s = x / (2 + x)
    terms = range(17 if x.dtype == jnp.float64 else 8)
    series = s * (2 * s * s * polynomial([1 / (2 * n + 3) for n in terms], s * s) - x)
    return jnp.where(jnp.abs(s) < 1 / 3, series, jnp.log(one_plus_x) - (one_plus_x - 1))


def _log_density(theta: Array, center: _Center, kappa: Array, dim: int) -> Array:
    """log f, expanded about the center so that its large terms have already cancelled."""
    offset, sin, cos = theta - center.theta, jnp.sin(center.theta), jnp.cos(center.theta)
    sine, versine = jnp.sin(offset), 2 * jnp.sin(offset / 2) ** 2
    value = center.slope * sine - (kappa * cos + (dim - 2)) * versine
    if dim > 2:
        value += (dim - 2) * _log1p_less_linear(cos / sin * sine - versine, jnp.sin(theta) / sin)
    return value - jnp.log(center.total)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _density(theta: Array, kappa: Array, dim: int) -> Array:
    return jnp.exp(_log_density(theta, _center(kappa, dim), kappa, dim))


@_density.defjvp
def _density_jvp(dim: int, primals: Pair, tangents: Pair) -> Pair:
    (theta, kappa), f = primals, _density(*primals, dim)
    by_theta = (dim - 2) * (f / jnp.tan(theta)) - f * kappa * jnp.sin(theta)
    r, latitude = mean_length(kappa, dim), _latitude(theta)
    by_kappa = f * jnp.where(
        r < 0.5, latitude.cos - r, circular_variance(kappa, dim) - latitude.below
    )
    return f, by_theta * tangents[0] + by_kappa * tangents[1]


def _drift(theta: Array, kappa: Array, dim: int) -> Array:
    """dθ/dκ at a fixed quantile."""
    return -jnp.sin(theta) * rate(_latitude(theta), kappa + jnp.zeros_like(theta), dim)


@partial(jax.custom_jvp, nondiff_argnums=(2, 3))
def _probability(theta: Array, kappa: Array, dim: int, upper: bool) -> Array:
    """Either tail. The one that leads away from the center is integrated; the other is the rest."""
    center, angle = _center(kappa, dim), _inside(theta)
    inward = angle < center.theta
    log_mills = jnp.log(mills_ratio(angle, inward, kappa, dim))
    tail = jnp.exp(_log_density(angle, center, kappa, dim) + log_mills)
    tail = jnp.where((theta <= 0) | (theta >= math.pi), 0, tail)
    return jnp.where(inward == upper, 1 - tail, tail)


@_probability.defjvp
def _probability_jvp(dim: int, upper: bool, primals: Pair, tangents: Pair) -> Pair:
    (theta, kappa), angle = primals, _inside(primals[0])
    f = jnp.where((theta < 0) | (theta > math.pi), 0, _density(angle, kappa, dim))
    drift = jnp.where(f == 0, 0, _drift(angle, kappa, dim))
    change = f * tangents[0] - f * drift * tangents[1]
    return _probability(*primals, dim, upper), -change if upper else change


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _quantile(p: Array, kappa: Array, dim: int) -> Array:
    """Newton's method in log tan(θ/2), where an inner tail's logarithm is concave.

    An outer tail falls doubly exponentially there, so its logarithm is taken twice.
    """
    center = _center(kappa, dim)
    inward = p * center.total < center.inner
    target = jnp.where(inward, jnp.log(p), jnp.log1p(-p))

    def newton(_: int, theta: Array) -> Array:
        mills = mills_ratio(theta, inward, kappa, dim)
        log_tail = _log_density(theta, center, kappa, dim) + jnp.log(mills)
        excess = jnp.where(inward, target - log_tail, log_tail * jnp.log(log_tail / target))
        step = jnp.minimum(excess * (mills / jnp.sin(theta)), 80)
        # tan(θ/2) grows by the factor 1 + g. A short step is added, and so keeps θ's last digits.
        g, (near, far) = jnp.expm1(step), chords(theta)
        short = theta + 2 * jnp.arctan(g * near * far / (2 + g * near**2))
        theta = jnp.where(step > -0.5, short, 2 * jnp.arctan2(near * jnp.exp(step), far))
        lower, upper = jnp.minimum(theta, center.theta), jnp.maximum(theta, center.theta)
        return _inside(jnp.where(inward, lower, upper))

    start = center.theta + jnp.zeros_like(p)
    theta = lax.fori_loop(0, 12 if p.dtype == jnp.float64 else 10, newton, start)
    return jnp.where(p == 0, 0, jnp.where(p == 1, math.pi, theta))


@_quantile.defjvp
def _quantile_jvp(dim: int, primals: Pair, tangents: Pair) -> Pair:
    (p, kappa), theta = primals, _quantile(*primals, dim)
    # The ends do not move with κ. Their infinite slope in p would turn that 0 into NaN.
    end, angle = (p == 0) | (p == 1), _inside(theta)
    by_p = jnp.where(end, 0, 1 / jnp.where(end, 1, _density(angle, kappa, dim)))
    by_kappa = jnp.where(end, 0, _drift(angle, kappa, dim))
    return theta, by_p * tangents[0] + by_kappa * tangents[1]


def _aligned(f: Callable[..., Array], x: Array, valid: Array, kappa: Array, *static: int) -> Array:
    """`f` with `x` of the full shape, and NaN unless `x` is `valid` and κ is finite.

    κ is not repeated, so its center is found once.
    """
    kappa = jnp.expand_dims(kappa, range(x.ndim - kappa.ndim)).astype(x.dtype)
    x, valid = (jnp.expand_dims(a, range(kappa.ndim - x.ndim)) for a in (x, valid))
    finite = jnp.isfinite(kappa)
    x, kappa = stand_in(valid, x, 0.5), stand_in(finite, kappa, 1)
    return nan_unless(valid & finite, f(x + jnp.zeros_like(kappa), kappa, *static))


@partial(jax.jit, static_argnums=(2, 3))
def probability(theta: Array, kappa: Array, dim: int, upper: bool) -> Array:
    """P(angle > θ) if `upper`, else P(angle ≤ θ)."""
    return _aligned(_probability, theta, ~jnp.isnan(theta), kappa, dim, upper)


@partial(jax.jit, static_argnums=2)
def quantile(p: Array, kappa: Array, dim: int) -> Array:
    return _aligned(_quantile, p, (p >= 0) & (p <= 1), kappa, dim)
