"""The approximations of Nonnenmacher and Sahani (2024), as plain differentiable formulas.

Misprints are corrected (see docs/mathematics.md). Each antiderivative equals `psi` at r = 0.
All but `dphi_perron` take the length `r` of the mean and a static `dim`. They work elementwise, and
give NaN outside [0, 1].
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, cast

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from vmfjax import _checks, _limits
from vmfjax._masking import nan_unless, stand_in
from vmfjax._radial import negative_entropy

__all__ = [
    "d2psi_1",
    "dphi_perron",
    "dpsi_1",
    "dpsi_2",
    "dpsi_banerjee",
    "dpsi_newton",
    "psi_1",
    "psi_banerjee",
]

P = ParamSpec("P")


def _of_length(formula: Callable[P, Array]) -> Callable[P, Array]:
    """Give `formula(r, dim, ...)` the checks and dtypes of `psi`, and its values outside [0, 1)."""

    @wraps(formula)
    def total(r: Array, *args: Any, **kwargs: Any) -> Array:
        call: Callable[..., Array] = formula
        return negative_entropy.on_unit_interval(lambda r: call(r, *args, **kwargs), r)

    return _checks.elementwise(cast(Callable[P, Array], total))


def _ruc(r: ArrayLike) -> tuple[Array, Array, Array]:
    """r, u = r² and c = 1 − r²."""
    r = jnp.asarray(r)
    return r, r * r, negative_entropy.complement(r)


def _alpha(u: Array, dim: int) -> Array:
    """(u² + (D−2)u + D − 1)/(D − 1), the reciprocal of ψ̃1's residual."""
    return 1 + u * (u + (dim - 2)) / (dim - 1)


def _residual_slope(u: Array, dim: int) -> Array:
    """The derivative in r of r/α."""
    return (1 - u * (3 * u + (dim - 2)) / (dim - 1)) / _alpha(u, dim) ** 2


def closed_form_kl(r: ArrayLike, dim: int) -> Array:
    """ψ̃1(r) − ψ̃1(0)."""
    _, u, c = _ruc(r)
    v = dim / 2 - 1
    s2 = v * v - dim + 1
    s = math.sqrt(abs(s2))
    # ∫₀ᵘ dt/((t + v)² − s²), with the two ends merged into one function call.
    if s2 < 0:
        integral = jnp.arctan(s * u / (dim - 1 + v * u)) / s
    else:
        integral = jnp.log1p(2 * s * u / (dim - 1 + (dim - 1) / (v + s) * u)) / (2 * s)
    return (dim - 1) / 2 * (jnp.log1p(u / c) + integral)


@_of_length
def psi_banerjee(r: ArrayLike, dim: int) -> Array:
    """ψ_B = ψ(0) + r²/2 − (D−1)/2 · log(1 − r²), the antiderivative of `dpsi_banerjee`."""
    _, u, c = _ruc(r)
    return (u + (dim - 1) * jnp.log1p(u / c)) / 2 - negative_entropy.log_area(dim)


@_of_length
def dpsi_banerjee(r: ArrayLike, dim: int) -> Array:
    """ψ_B′ = r(D − r²)/(1 − r²), from Banerjee et al. (2005)."""
    r, u, c = _ruc(r)
    return r * (dim - u) / c


@_of_length
def psi_1(r: ArrayLike, dim: int) -> Array:
    """ψ̃1, the antiderivative of `dpsi_1`: a logarithm for D ≥ 7, an arctangent below."""
    return closed_form_kl(r, dim) - negative_entropy.log_area(dim)


@_of_length
def dpsi_1(r: ArrayLike, dim: int) -> Array:
    """ψ̃1′ = (D−1)r / (1 − r² − 1/ψ_B″): Banerjee's formula refined by the Hessian relation."""
    r, u, c = _ruc(r)
    return r * ((dim - 1) / c + 1 / _alpha(u, dim))


@_of_length
def d2psi_1(r: ArrayLike, dim: int) -> Array:
    """ψ̃1″, the derivative of `dpsi_1`."""
    _, u, c = _ruc(r)
    return (dim - 1) * (1 + u) / c**2 + _residual_slope(u, dim)


@_of_length
def dpsi_2(r: ArrayLike, dim: int) -> Array:
    """ψ̃2′ = (D−1)r / (1 − r² − 1/ψ̃1″): a second refinement."""
    r, u, c = _ruc(r)
    return r * ((dim - 1) / c + 1 / (1 + u + c * (c * _residual_slope(u, dim) - 1) / (dim - 1)))


def _perron(kappa: Array, dim: int, terms: int) -> Array:
    """The g in I_{D/2}/I_{D/2−1} = κ/(κ + g), summed from the last term back."""

    def term(tail: Array, k: Array) -> tuple[Array, None]:
        return (dim + 2 * k - 1) * kappa / (dim + k + 2 * kappa - tail), None

    orders = jnp.arange(terms, 0, -1, dtype=kappa.dtype)
    return dim - lax.scan(term, jnp.zeros_like(kappa), orders, unroll=terms <= 24 or 8)[0]


@_checks.elementwise
def dphi_perron(kappa: ArrayLike, dim: int, terms: int = 20) -> Array:
    """φ′(κ) = I_{D/2}(κ) / I_{D/2−1}(κ) by Perron's continued fraction, cut after `terms` terms."""
    kappa = jnp.asarray(kappa)
    valid, infinite = kappa >= 0, kappa == math.inf
    kappa = stand_in(valid & ~infinite, kappa, 1)
    g = _perron(kappa, dim, _checks.check_integer("terms", terms, 1, _limits.TERMS))
    return nan_unless(valid, jnp.where(infinite, 1, kappa / (kappa + g)))


@_of_length
def dpsi_newton(r: ArrayLike, dim: int, steps: int = 2, terms: int = 20) -> Array:
    """κ by `steps` Newton steps on `dphi_perron`(κ) = r, from `dpsi_banerjee`."""
    terms = _checks.check_integer("terms", terms, 1, _limits.TERMS)
    r, u, c = _ruc(r)
    kappa = dpsi_banerjee(r, dim)
    for _ in range(_checks.check_integer("steps", steps, 0, _limits.NEWTON_STEPS)):
        g = _perron(kappa, dim, terms)
        scale = 1 / (kappa + g)
        slope = scale * (g * (1 + kappa * scale) - (dim - 1))  # 1 − A² − (D−1)A/κ
        # That loses a digit for each digit of κ; where few are left, use its limit.
        slope = jnp.where(kappa * jnp.finfo(r.dtype).eps < 1e-2, slope, c * c / (dim - 1) / (1 + u))
        kappa -= scale * (kappa * (1 - r) - r * g) / slope
    return kappa
