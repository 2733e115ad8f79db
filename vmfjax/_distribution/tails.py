"""Integrals of the angle's density f ∝ exp(κ cos θ) sin^(D−2) θ, from an angle out to a pole."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._arrays import polynomial
from vmfjax._backend import vary_like
from vmfjax._distribution.latitude import Latitude
from vmfjax._distribution.trips import fold
from vmfjax._radial.log_partition import circular_variance, mean_length


def tail_integral(
    weight: Callable[[Array], Array | float],
    chords: tuple[Array, Array],
    inward: Array,
    kappa: Array,
    dim: int,
    count: int,
) -> Array:
    """∫ weight(cos t − cos θ) f(t) dt / f(θ), over [0, θ] where `inward` and else over [θ, π].

    That must be the side away from the bulk. `chords` are √(1 − cos θ) and √(1 + cos θ), and the
    rule has `count` nodes. The variable of integration is p = tan(|t − θ|/4): it makes sines
    rational, and the integrand has no singularity at the poles.
    """
    cutoff = 30.0 if kappa.dtype == jnp.float64 else 15.0
    near, far = chords
    cos, sin = (far - near) * (far + near) / 2, near * far
    cot, side = cos / sin, 1 - 2 * inward.astype(kappa.dtype)

    def at(p: Array) -> tuple[Array, Array, Array]:
        """The change in the cosine and in log f, and dt/dp over 4."""
        stretch = 1 / (1 + p * p)
        half_sin = 2 * p * stretch
        sine, versine = side * half_sin * (2 - 2 * p * half_sin), 2 * half_sin**2
        change = -(sin * sine + cos * versine)
        if dim == 2:
            return change, kappa * change, stretch
        widening = jnp.maximum(cot * sine - versine, jnp.finfo(p.dtype).eps - 1)
        return change, kappa * change + (dim - 2) * jnp.log1p(widening), stretch

    # Stop at the pole, or where the density has fallen by e^cutoff. That is within a factor
    # of 256 of the local scale, and is found by bisection in the exponent.
    pole = jnp.where(inward, near, far) / (math.sqrt(2) + jnp.where(inward, far, near))
    slope = jnp.abs(kappa * sin - (dim - 2) * cot)
    end = 64 / (1 + slope + jnp.sqrt(1 + kappa) + math.sqrt(dim - 2) / sin)

    def shorten(end: Array, factor: Array) -> Array:
        trial = end * factor
        beyond = (trial >= pole) | (at(jnp.minimum(trial, pole))[1] < -cutoff)
        return jnp.where(beyond, trial, end)

    end = fold(shorten, lax.stop_gradient(end), 2.0 ** -np.array([4, 2, 1, 0.5, 0.25]))
    end = jnp.minimum(end, pole)

    def add(total: Array, point: Array) -> Array:
        change, log_ratio, stretch = at(end * (1 + point[0]) / 2)
        return total + point[1] * weight(change) * jnp.exp(log_ratio) * stretch

    rule = np.column_stack(np.polynomial.legendre.leggauss(count))
    return 2 * end * fold(add, vary_like(jnp.zeros_like(end), end), rule)


def cosine_less_mean(latitude: Latitude, kappa: Array, dim: int) -> Array:
    """w − r, which is the derivative of log f in κ."""
    r = mean_length(kappa, dim)
    return jnp.where(r < 0.5, latitude.cos - r, circular_variance(kappa, dim) - latitude.below)


def _rate_in_three_dimensions(latitude: Latitude, kappa: Array) -> Array:
    """A second divided difference of exp over a first. Below κ = 1/2, both are series."""
    a, b = latitude
    terms = range(18 if kappa.dtype == jnp.float64 else 10)
    second = partial(polynomial, [1 / math.factorial(n + 2) for n in terms])  # (eˣ − 1 − x)/x²

    def first(x: Array) -> Array:
        """(1 − e⁻ˣ)/x."""
        large = jnp.maximum(x, 0.5)
        small = jnp.where(x < 0.5, x, 0)
        return jnp.where(x < 0.5, 1 - small * second(-small), (1 - jnp.exp(-large)) / large)

    broad = kappa < 0.5
    k, tight = jnp.where(broad, kappa, 0), jnp.where(broad, 1, kappa)
    decay = jnp.exp(-kappa * b)
    series = decay * (a * second(-k * a) + b * second(k * b))
    closed = (first(tight * b) - decay * first(tight * a)) / tight
    return jnp.where(broad, series, closed) / (2 * first(2 * kappa))


@partial(jax.jit, static_argnums=2)
def rate(latitude: Latitude, kappa: Array, dim: int) -> Array:
    """(dw/dκ)/(1 − w²) at a fixed quantile of w = cos θ.

    dw/dκ = sin θ ∫ |cos t − r| f(t) dt / f(θ), from θ to the pole on the far side from r, so that
    the integrand keeps one sign.
    """
    if dim == 3:
        return _rate_in_three_dimensions(latitude, kappa)
    gap = cosine_less_mean(latitude, kappa, dim)
    near, far = chords = jnp.sqrt(latitude.below), jnp.sqrt(latitude.above)
    count = 40 if kappa.dtype == jnp.float64 else 16
    integral = tail_integral(lambda change: gap + change, chords, gap > 0, kappa, dim, count)
    return jnp.where(gap > 0, integral, -integral) / (near * far)
