"""The law of w = m·x, of density f ∝ exp(κw)(1 − w²)^((D−3)/2): draws, and how they move with κ.

A latitude is carried as (1 − w, 1 + w), so that both poles keep their resolution.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._distribution.uniform import open_uniform
from vmfjax._radial.log_partition import circular_variance, mean_length


class Latitude(NamedTuple):
    below: Array  # 1 − w
    above: Array  # 1 + w

    @property
    def cos(self) -> Array:
        return (self.above - self.below) / 2

    @property
    def sin2(self) -> Array:
        return self.below * self.above


def _symmetric_beta(first: Array, second: Array, dim: int) -> tuple[Array, Array]:
    """z ~ Beta((D−1)/2, (D−1)/2) and 1 − z, from two uniform draws and without rejection.

    1 − 2z is one coordinate of a uniform point on the sphere, here as radius × cosine in a
    plane of two coordinates (Ulrich, 1984).
    """
    exponent = jnp.log(first) * (2 / (dim - 2)) if dim > 2 else jnp.full_like(first, -jnp.inf)
    radius = jnp.sqrt(-jnp.expm1(exponent))
    angle = math.pi / 2 * jnp.minimum(second, 1 - second)
    small = jnp.exp(exponent) / (2 + 2 * radius) + radius * jnp.sin(angle) ** 2
    return jnp.where(second < 0.5, small, 1 - small), jnp.where(second < 0.5, 1 - small, small)


def draw_latitude(key: Array, kappa: Array, dim: int) -> Latitude:
    """One exact draw for each κ, by Wood's (1994) rejection scheme. Not differentiable."""
    info = jnp.finfo(kappa.dtype)
    half = (dim - 1) / 2
    b = half / (kappa + jnp.hypot(kappa, half))

    def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        count, pending, z, rest = state
        first, second, test = open_uniform(jax.random.fold_in(key, count), (3, *b.shape), b.dtype)
        new_z, new_rest = _symmetric_beta(first, second, dim)
        # Wood's log acceptance ratio, rearranged so that no term grows with κ.
        excess = (1 - b) * (new_z - new_rest) / (2 * (new_rest + b * new_z))
        rejected = (dim - 1) * (jnp.log1p(excess) - excess) < jnp.log(test)
        z, rest = jnp.where(pending, new_z, z), jnp.where(pending, new_rest, rest)
        return count + 1, pending & rejected, z, rest

    start = jnp.uint32(0), jnp.ones_like(b, bool), b, b
    _, _, z, rest = lax.while_loop(lambda state: state[1].any(), attempt, start)
    scale = 2 / (rest + b * z)
    return Latitude(jnp.maximum(b * z * scale, info.tiny), rest * scale)


@partial(jax.jit, static_argnums=2)
def rate(latitude: Latitude, kappa: Array, dim: int) -> Array:
    """(dw/dκ)/(1 − w²) at a fixed quantile of w.

    dw/dκ = ∫ |t − r| f(t) dt / f(w), from w to the pole on the far side from r, so that the
    integrand keeps one sign. The variable of integration is p = tan(δ/4) for an offset δ in
    angle: it makes sines rational, and the integrand has no singularity at the poles.
    """
    double = kappa.dtype == jnp.float64
    count, cutoff = (40, 30.0) if double else (16, 15.0)
    cos, sin, r = latitude.cos, jnp.sqrt(latitude.sin2), mean_length(kappa, dim)
    gap = jnp.where(r < 0.5, cos - r, circular_variance(kappa, dim) - latitude.below)  # w − r
    side = jnp.where(gap > 0, -1, 1).astype(kappa.dtype)

    def at(p: Array) -> tuple[Array, Array]:
        """The change in w, and in the log density of the angle."""
        half_sin = 2 * p / (1 + p * p)
        sine, versine = side * half_sin * (2 - 2 * p * half_sin), 2 * half_sin**2
        change = -sin * sine - cos * versine
        if dim == 2:
            return change, kappa * change
        widening = jnp.maximum(cos / sin * sine - versine, jnp.finfo(p.dtype).eps - 1)
        return change, kappa * change + (dim - 2) * jnp.log1p(widening)

    # Stop at the pole, or where the density has fallen by e^cutoff. That is within a factor
    # of 256 of the local scale, and is found by bisection in the exponent.
    to_pole = jnp.sqrt(jnp.where(gap > 0, latitude.below, latitude.above))
    from_pole = jnp.sqrt(jnp.where(gap > 0, latitude.above, latitude.below))
    pole = to_pole / (math.sqrt(2) + from_pole)
    slope = jnp.abs(kappa * sin - (dim - 2) * cos / sin)
    end = 64 / (1 + slope + jnp.sqrt(1 + kappa) + math.sqrt(dim - 2) / sin)
    end = lax.stop_gradient(end)
    for factor in (1 / 16, 1 / 4, 1 / 2, 2**-0.5, 2**-0.25):
        trial = end * factor
        end = jnp.where((trial >= pole) | (at(jnp.minimum(trial, pole))[1] < -cutoff), trial, end)
    end = jnp.minimum(end, pole)

    def add(total: Array, point: Array) -> tuple[Array, None]:
        p = end * (1 + point[0]) / 2
        change, log_ratio = at(p)
        return total + point[1] * (gap + change) * jnp.exp(log_ratio) / (1 + p * p), None

    rule = jnp.asarray(np.column_stack(np.polynomial.legendre.leggauss(count)), kappa.dtype)
    return -2 * side * end / sin * lax.scan(add, jnp.zeros_like(end), rule)[0]
