"""The integral of the angle's density f ∝ exp(κ cos θ) sin^(D−2) θ, from an angle to a pole."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._backend.control import vary_like
from vmfjax._distribution.unroll import fold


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
