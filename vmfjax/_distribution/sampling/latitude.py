"""Draws of w = m·x, whose density is proportional to exp(κw)(1 − w²)^((D−3)/2).

A latitude is carried as (1 − w, 1 + w), so that both poles keep their resolution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._backend.control import vary_like
from vmfjax._distribution.sampling.uniform import Streams, quarter_sine
from vmfjax._distribution.unroll import by_platform

# Each attempt succeeds with a probability above 0.65, so only a κ outside the domain uses them up.
_MAX_ATTEMPTS = 128


class Latitude(NamedTuple):
    below: Array  # 1 − w
    above: Array  # 1 + w

    @property
    def cos(self) -> Array:
        return (self.above - self.below) / 2

    @property
    def sin2(self) -> Array:
        return self.below * self.above


def _beta_odds(dim: int, turn: Array, height: Array | None = None) -> Array:
    """z/(1 − z) for z ~ Beta((D−1)/2, (D−1)/2), from two uniform draws and without rejection.

    1 − 2z is one coordinate of a uniform point on the sphere, here as radius × sine in a
    plane of two coordinates (Ulrich, 1984).
    """
    if height is None:  # This is D = 2, whose density is infinite at both ends.
        return quarter_sine(turn) ** 2 / quarter_sine(1 - turn) ** 2
    radius = jnp.sqrt(-jnp.expm1(jnp.log(height) * (2 / (dim - 2))))
    edge = 1 - float(jnp.finfo(turn.dtype).epsneg)
    coordinate = jnp.clip(radius * quarter_sine(2 * turn - 1), -edge, edge)
    return (1 - coordinate) / (1 + coordinate)


def _by_rejection(streams: Streams, kappa: Array, dim: int) -> Latitude:
    """Wood's (1994) scheme. Its state is z/(1 − z) for the accepted z, or −1 until there is one."""
    half = (dim - 1) / 2
    b = half / (kappa + jnp.hypot(kappa, half))

    @jax.jit
    def attempt(count: Array) -> Array:
        *point, test = streams.fork(count).uniforms(min(dim, 3), b.dtype)
        proposal = _beta_odds(dim, *point)
        # Wood's log acceptance ratio, rearranged so that no term grows with κ.
        excess = (1 - b) * (proposal - 1) / (2 * (1 + b * proposal))
        rejected = jnp.exp((dim - 1) * (jnp.log1p(excess) - excess)) < test
        return jnp.where(rejected, -1, proposal)

    def pending(state: tuple[Array, Array]) -> Array:
        return (state[0] < _MAX_ATTEMPTS) & (state[1].min(initial=0) < 0)

    def run(steps: int) -> Array:
        """Repeat until every draw is accepted, with `steps` attempts in each turn of the loop."""

        def trip(state: tuple[Array, Array]) -> tuple[Array, Array]:
            count, odds = state
            # Unrolled attempts would take a GPU's compiler ten times as long as this batch does.
            counts = count + np.arange(steps, dtype=count.dtype)
            for new in jax.vmap(attempt)(counts) if steps > 1 else [attempt(count)]:
                odds = jnp.where(odds >= 0, odds, new)
            return count + steps, odds

        # A literal 0 is on no mesh, so `vmap` over a sharded axis could not batch it.
        start = vary_like((0 * streams.seed[0], jnp.full_like(b, -1)), (streams.seed, b))
        return lax.while_loop(pending, trip, start)[1]

    odds = by_platform(run, b.size, 8)
    ratio = jnp.where(odds < 0, jnp.nan, b * odds)  # (1 − w)/(1 + w)
    above = 2 / (1 + ratio)
    return Latitude(ratio * above, above)


def _by_inversion(streams: Streams, kappa: Array) -> Latitude:
    """For D = 3, 1 − w is an exponential variable cut off at 2."""
    eps = float(jnp.finfo(kappa.dtype).eps)
    (u,) = streams.uniforms(1, kappa.dtype)
    kappa = jnp.maximum(kappa, eps**2)
    below = jnp.minimum(-jnp.log1p(u * jnp.expm1(-2 * kappa)) / kappa, 2 - eps)
    return Latitude(below, 2 - below)


def draw_latitude(streams: Streams, kappa: Array, dim: int) -> Latitude:
    """One exact draw for each κ, from its stream and later forks of it. Not differentiable."""
    if dim == 3:
        below, above = _by_inversion(streams, kappa)
    else:
        below, above = _by_rejection(streams, kappa, dim)
    return Latitude(jnp.maximum(below, jnp.finfo(kappa.dtype).tiny), above)
