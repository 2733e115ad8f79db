"""The uniform numbers that the sampler is built on.

The caller's key gives one seed. Each number is then a hash of that seed, of the draw that it is
for and of a counter. So a loop holds no key, and runs alike for every kind of key, under `vmap`
and on any mesh. Written out, the hash also fuses with its consumer: on a CPU, `jax.random` runs it
as a loop over whole arrays, which is most of the cost of a draw.
"""

import math
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._arrays import polynomial


@jax.jit
def threefry(seed: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), the hash of JAX's default keys."""
    keys = seed[0], seed[1], seed[0] ^ seed[1] ^ 0x1BD11BDA
    a, b = jnp.broadcast_arrays(a + keys[0], b + keys[1])
    for i in range(1, 6):
        for shift in (13, 15, 26, 6) if i % 2 else (17, 29, 16, 24):
            a = lax.add(a, b)  # Operators take several times as long to trace.
            high, low = np.uint32(shift), np.uint32(32 - shift)
            b = lax.bitwise_or(lax.shift_left(b, high), lax.shift_right_logical(b, low))
            b = lax.bitwise_xor(b, a)
        a, b = a + keys[i % 3], b + (keys[(i + 1) % 3] + i)
    return a, b


class Streams(NamedTuple):
    """An independent sequence of uniform numbers for each draw."""

    seed: Array
    draw: Array  # The index of each draw.

    @classmethod
    def of(cls, key: Array, like: Array) -> Self:
        """A stream for each element of `like`, sharded as `like` is."""
        # A default key is a seed as it is. Drawing from it still checks it, and marks it as used.
        words, drawn = jax.random.key_data(key), jax.random.bits(key, (2,), jnp.uint32)
        index = lax.iota(jnp.uint32, like.size).reshape(like.shape)
        return cls(
            words if words.shape == (2,) else drawn, index + jnp.zeros_like(like, jnp.uint32)
        )

    def fork(self, number: Array | int) -> Self:
        """Other streams for the same draws. The stride keeps those of nearby seeds apart."""
        return self._replace(seed=self.seed + jnp.uint32(number) * np.uint32(0x9E3779B9))

    def uniforms(self, count: int, dtype: np.dtype, column: Any = 0) -> list[Array]:
        """`count` numbers for each draw and `column`. None is 0, 1/2 or 1."""
        first = jnp.uint32(column) * count
        hashes = (threefry(self.seed, self.draw, first + i) for i in range(count))
        if dtype == jnp.float64:
            odd = [a.astype(dtype) * 2**21 + ((b >> 11) | 1).astype(dtype) for a, b in hashes]
            return [n * 2.0**-53 for n in odd]
        words = [word for _ in range((count + 1) // 2) for word in next(hashes)]
        return [((w >> 8) | 1).astype(jnp.int32).astype(dtype) * 2.0**-24 for w in words[:count]]


def quarter_sine(u: Array) -> Array:
    """sin(πu/2) for |u| ≤ 1. On a CPU, `jnp.sin` would keep the hash from being vectorized."""
    terms = range(1, 23 if u.dtype == jnp.float64 else 15, 2)
    series = [(-1) ** (n // 2) * (math.pi / 2) ** n / math.factorial(n) for n in terms]
    return u * polynomial(series, u * u)
