"""The log-partition φ(κ) and its derivatives, from the residual and with no Bessel function."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import custom_jvp, jit, namespace
from vmfjax._checks import elementwise
from vmfjax._masking import nan_unless, stand_in
from vmfjax._radial import series
from vmfjax._radial.negative_entropy import Pair, kl_of_mean, log_area


class Moments(NamedTuple):
    """What follows from κ, each with full relative accuracy."""

    c: Array  # 1 − r²
    across: Array  # r/κ, the variance across the mean direction
    along: Array  # φ″, the variance along it


def moments_from_root(root: Array, share: Array, dim: int) -> Moments:
    """Moments from root = √(a²/4 + κ²) and share = κ²/root², with a = `approximation_scale`.

    Unlike κ = ‖η‖, these two are smooth in η.
    """
    xp, a = namespace(root), series.approximation_scale(dim)
    z = a / (a / 2 + root)
    ch = z * series.evaluate(z, "natural", dim, 0)
    slope = dim - 1 + ch  # κ/t, with t = r/c
    rest = xp.where(z > 0.5, share * (1 - z / 2) ** 2, 1 - z)  # 1 − z = (κz/a)²
    # This is c = 2/(1 + √(1 + 4t²)), times z/z so that nothing overflows.
    c = 2 * z / (z + xp.sqrt(z * z + 4 * rest * (a / slope) ** 2))
    return Moments(c, c / slope, c * ch / slope)


@partial(jit, static_argnums=1)
def moments(kappa: Array, dim: int) -> Moments:
    xp, half = namespace(kappa), series.approximation_scale(dim) / 2
    huge = kappa > 1e9 * half
    square = xp.where(huge, 0, kappa) ** 2
    root = xp.where(huge, kappa, xp.sqrt(half**2 + square))
    return moments_from_root(root, square / (half**2 + square), dim)


def _with_slope(slope: Callable[[Array, int], Array]) -> Callable[..., Callable[..., Array]]:
    """Decorate f(κ, dim) so that it is compiled and its derivative is `slope(κ, dim)`."""

    def decorate(formula: Callable[[Array, int], Array]) -> Callable[..., Array]:
        f = custom_jvp(formula, nondiff_argnums=(1,))

        @f.defjvp
        def _(dim: int, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
            return f(*primals, dim), slope(*primals, dim) * tangents[0]

        return jit(f, static_argnums=1)

    return decorate


@partial(jit, static_argnums=1)
def variance(kappa: Array, dim: int) -> Array:
    """φ″(κ)."""
    return moments(kappa, dim).along


@_with_slope(variance)
def mean_length(kappa: Array, dim: int) -> Array:
    """r = φ′(κ)."""
    xp, m = namespace(kappa), moments(kappa, dim)
    return xp.where(m.c < 0.25, xp.sqrt(1 - xp.minimum(m.c, 0.25)), kappa * m.across)


@_with_slope(lambda kappa, dim: -variance(kappa, dim))
def circular_variance(kappa: Array, dim: int) -> Array:
    """1 − r, which stays accurate where r rounds to 1."""
    return moments(kappa, dim).c / (1 + mean_length(kappa, dim))


@_with_slope(lambda kappa, dim: kappa * moments(kappa, dim).along)
def kl_to_uniform(kappa: Array, dim: int) -> Array:
    """ψ(r) − ψ(0), the divergence from the uniform law."""
    return kl_of_mean(mean_length(kappa, dim) ** 2, moments(kappa, dim).c, dim, "table")


@_with_slope(mean_length)
def log_normalizer(kappa: Array, dim: int) -> Array:
    """φ(κ) − φ(0)."""
    xp, m = namespace(kappa), moments(kappa, dim)
    r = kappa * m.across
    return xp.where(m.c == 0, kappa, kappa * r - kl_of_mean(r * r, m.c, dim, "table"))


@_with_slope(circular_variance)
def log_density_at_mode(kappa: Array, dim: int) -> Array:
    """κ − φ(κ) + φ(0): the log ratio of the density at the mode to the uniform density."""
    c, across, _ = moments(kappa, dim)
    r = kappa * across
    return kappa * c / (1 + r) + kl_of_mean(r * r, c, dim, "table")


@partial(jax.jit, static_argnums=(1, 2))
def _derivative(kappa: Array, order: int, dim: int) -> Array:
    valid = kappa >= 0
    value = (log_normalizer, mean_length, variance)[order](stand_in(valid, kappa, 1), dim)
    return nan_unless(valid, value + log_area(dim) if order == 0 else value)


@elementwise
def phi(kappa: ArrayLike, dim: int) -> Array:
    """The log-partition φ(κ) = log ∫ exp(κ m·x) dx, over the unit sphere.

    It equals log I_ν(κ) − ν log κ + D/2 · log 2π with ν = D/2 − 1, but is computed with no Bessel
    function. Its derivative is `dphi`.

    Args:
        kappa: The concentration κ, in [0, ∞]. Outside that range the result is NaN.
        dim: D, the length of the vectors. It is a static integer of at least 2.

    Returns:
        An array with the shape and dtype of `kappa`.

    Examples:
        >>> print(f"{vmf.phi(1.0, 3):.4f}")  # For D = 3 it is log(4π sinh(κ)/κ).
        2.6925
    """
    return _derivative(kappa, 0, dim)


@elementwise
def dphi(kappa: ArrayLike, dim: int) -> Array:
    """φ′(κ): the length r of the mean at the concentration `kappa`.

    It is the ratio of Bessel functions I_{D/2}(κ) / I_{D/2−1}(κ), and it inverts `dpsi`.

    Args:
        kappa: The concentration κ, in [0, ∞]. Outside that range the result is NaN.
        dim: D, the length of the vectors. It is a static integer of at least 2.

    Returns:
        An array in [0, 1], with the shape and dtype of `kappa`.
    """
    return _derivative(kappa, 1, dim)


@elementwise
def d2phi(kappa: ArrayLike, dim: int) -> Array:
    """φ″(κ) = 1/ψ″(r): the variance of a draw along the mean direction.

    Args:
        kappa: The concentration κ, in [0, ∞]. Outside that range the result is NaN.
        dim: D, the length of the vectors. It is a static integer of at least 2.

    Returns:
        An array with the shape and dtype of `kappa`.
    """
    return _derivative(kappa, 2, dim)
