"""The slope of the angle's log density near its mode, to more digits than float32 has.

The slope is a difference of two terms of size D. Rounding either would shift the mode, and put an
error of 1e-4 into far tails at D = 5000. Not every device has float64, so a number is held here
as a head of 12 bits, whose products are exact, and a float32 remainder.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._backend.control import vary_like

Extended = tuple[Array, Array]  # A head and a remainder, which stand for their sum.


def head(x: Array) -> Array:
    """`x` rounded to 12 bits."""
    return lax.reduce_precision(x, exponent_bits=jnp.finfo(x.dtype).nexp, mantissa_bits=11)


def _split(x: Array) -> Extended:
    return head(x), x - head(x)


def _split_constant(x: np.ndarray) -> np.ndarray:
    mantissa, exponent = np.frexp(x)
    high = np.ldexp(np.round(mantissa * 2**12), exponent - 12)
    return np.stack([high, x - high], axis=-1).astype(np.float32)


def _multiply_add(a: Extended, b: Extended, c: Extended | None = None) -> Extended:
    """a × b + c. The product of the two heads is exact, and the other products are small."""
    exact, rest = a[0] * b[0], a[0] * b[1] + a[1] * (b[0] + b[1])
    if c is None:
        high = head(exact + rest)
        return high, (exact - high) + rest
    high = head(c[0] + exact + (rest + c[1]))
    return high, ((c[0] - high) + exact) + (rest + c[1])


def _alternating_series(square: Extended, first: int) -> Extended:
    """Σ (−x²)ⁿ/(2n + first)!, which is cos x for `first` = 0 and (sin x)/x for 1."""
    terms = np.array([(-1) ** n / math.factorial(2 * n + first) for n in range(8, -1, -1)])
    zero = vary_like(jnp.zeros_like(square[0]), square)

    # In a loop the terms are not constants, which XLA would move through the sums.
    def horner(total: Extended, term: Any) -> tuple[Extended, None]:
        return _multiply_add(total, square, (term[0], term[1])), None

    return lax.scan(horner, (zero, zero), _split_constant(terms))[0]


def log_density_slope(theta: Array, kappa: Array, dim: int) -> Array:
    """(D − 2) cot θ − κ sin θ, for a θ in (0, π/2] that is its own `head`."""
    if theta.dtype == jnp.float64:
        return (dim - 2) / jnp.tan(theta) - kappa * jnp.sin(theta)
    square = _split(theta * theta)
    cos, sinc = _alternating_series(square, 0), _alternating_series(square, 1)
    pull = _multiply_add(_multiply_add(_multiply_add(sinc, sinc), square), _split(kappa))
    push = _multiply_add(cos, tuple(_split_constant(np.array(dim - 2.0))))
    return ((push[0] - pull[0]) + (push[1] - pull[1])) / jnp.sin(theta)
