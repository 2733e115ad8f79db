"""Functions of the mean and natural parameters. The last axis is D; leading axes broadcast.

They are written in squared lengths, never lengths, so all derivatives are right at the origin.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._arrays import floating, magnitude, widen
from vmfjax._backend.arrays import dot
from vmfjax._checks import check_same_dim, vector_dim
from vmfjax._masking import memberwise, nan_unless, stand_in
from vmfjax._radial import series
from vmfjax._radial.log_partition import Moments, moments_from_root
from vmfjax._radial.negative_entropy import Pair, curvature, kappa_over_r, kl_of_mean, log_area
from vmfjax._radial.operator import IdentityPlusRankOne


def _vectors(name: str, value: ArrayLike) -> Array:
    (x,) = floating(value)
    vector_dim(name, x)
    return x


def _squares(mean: Array) -> Pair:
    """u = μ·μ and c = 1 − u; NaN outside the unit ball."""
    u = dot(mean, mean)
    u = jnp.where(u <= 1, u, jnp.nan)
    return u, 1 - u


def _is_inside(mean: Array) -> Array:
    """Whether each mean lies in the open unit ball, where all these functions are smooth."""
    return dot(mean, mean) < 1


@jax.jit
def _negative_entropy(mean: Array) -> Array:
    dim = mean.shape[-1]
    kl = memberwise(_is_inside(mean), lambda mu: kl_of_mean(*_squares(mu), dim, "table"), mean)
    return kl - log_area(dim)


def negative_entropy(mean: ArrayLike) -> Array:
    """The negative entropy Ψ(μ) = ψ(‖μ‖). Its gradient is `mean_to_natural`.

    Args:
        mean: Mean parameters μ of shape (..., D), in the unit ball. Outside it the result is NaN.

    Returns:
        An array of shape (...).
    """
    mean = _vectors("mean", mean)
    return _negative_entropy(widen(mean))


@jax.jit
def _to_natural(mean: Array) -> Array:
    def gradient(mean: Array) -> Array:
        factor = kappa_over_r(*_squares(mean), mean.shape[-1])[..., None]
        return jnp.where((mean == 0) & jnp.isinf(factor), 0, factor) * mean

    return memberwise(_is_inside(mean), gradient, mean)


def mean_to_natural(mean: ArrayLike) -> Array:
    """The natural parameter of a mean: η = ∇Ψ(μ) = ψ′(‖μ‖) μ/‖μ‖.

    Args:
        mean: Mean parameters μ of shape (..., D), in the unit ball. Outside it the result is NaN.

    Returns:
        An array of shape (..., D).

    Examples:
        >>> print(vmf.mean_to_natural([0.0, 0.0, 0.9]).round(2))
        [ 0.  0. 10.]
    """
    mean = _vectors("mean", mean)
    return _to_natural(widen(mean)).astype(mean.dtype)


def _moments(natural: Array) -> Moments:
    half = series.approximation_scale(natural.shape[-1]) / 2
    scale = jnp.maximum(magnitude(natural), half)
    y = natural / scale[..., None]
    total = (half / scale) ** 2 + dot(y, y)
    return moments_from_root(scale * jnp.sqrt(total), dot(y, y) / total, natural.shape[-1])


@jax.jit
def _to_mean(natural: Array) -> Array:
    return _moments(natural).across[..., None] * natural


@partial(jax.jit, static_argnums=0)
def _of_finite(f: Callable[[Array], Array], natural: Array) -> Array:
    """`f(natural)`, and NaN for a vector that is not finite."""
    finite = jnp.isfinite(natural).all(axis=-1)
    return nan_unless(finite, f(stand_in(finite, natural, 1)))


def natural_to_mean(natural: ArrayLike) -> Array:
    """The mean of a natural parameter: μ = ∇Φ(η) = φ′(‖η‖) η/‖η‖.

    Args:
        natural: Natural parameters η of shape (..., D).

    Returns:
        An array of shape (..., D), inside the unit ball.
    """
    natural = _vectors("natural", natural)
    return _of_finite(_to_mean, widen(natural)).astype(natural.dtype)


@jax.custom_jvp
@jax.jit
def log_normalizer(natural: Array) -> Array:
    """Φ(η) − Φ(0)."""
    dim = natural.shape[-1]
    mean, c = _to_mean(natural), _moments(natural).c
    return dot(natural, mean) - kl_of_mean(dot(mean, mean), c, dim, "table")


log_normalizer.defjvps(lambda tangent, _, natural: dot(_to_mean(natural), tangent))


def _log_partition(natural: Array) -> Array:
    return log_normalizer(natural) + log_area(natural.shape[-1])


def log_partition(natural: ArrayLike) -> Array:
    """The log-partition Φ(η) = φ(‖η‖) = log ∫ exp(η·x) dx. Its gradient is `natural_to_mean`.

    Args:
        natural: Natural parameters η of shape (..., D).

    Returns:
        An array of shape (...).
    """
    natural = _vectors("natural", natural)
    return _of_finite(_log_partition, widen(natural))


@partial(jax.jit, static_argnums=4)
def divergence(a: Pair, b: Pair, gap: Array, distance2: Array, dim: int) -> Array:
    """KL(p_a ‖ p_b) from (u, c) of each mean, gap = u_a − u_b and distance2 = ‖a − b‖².

    Ψ is convex in u as well as in μ. So the divergence is that of Ψ as a function of u, plus
    ½ (κ_b/r_b) ‖a − b‖²: two terms that are never negative, and no cancellation between them.
    """
    (u_a, c_a), (u_b, c_b) = a, b
    x = gap / c_b
    near = jnp.abs(x) < 0.4

    # Nearby, Taylor's remainder as an integral keeps relative accuracy.
    nodes, weights = np.polynomial.legendre.leggauss(11 if x.dtype == jnp.float64 else 5)
    t = ((1 + nodes) / 2).reshape((-1,) + (1,) * x.ndim).astype(x.dtype)
    weights = (1 - t) * (weights / 2).reshape(t.shape).astype(x.dtype)
    x_near = jnp.where(near, x, 0)[None]
    slope = series.evaluate(u_b[None] + t * gap[None], "residual", dim, 1)
    second = (dim - 1) * (x_near / (1 - t * x_near)) ** 2 + gap[None] ** 2 * slope
    remainder = jnp.sum(weights * second, axis=0)

    integral_a, integral_b = (u * series.evaluate(u, "mean", dim, 0) for u in (u_a, u_b))
    direct = (dim - 1) * (-jnp.log(c_a / c_b) - x)
    direct += integral_a - integral_b - gap * series.evaluate(u_b, "residual", dim, 0)
    return (jnp.where(near, remainder, direct) + kappa_over_r(u_b, c_b, dim) * distance2) / 2


@jax.jit
def _bregman_divergence(a: Array, b: Array) -> Array:
    def of_means(a: Array, b: Array) -> Array:
        gap, distance2 = dot(a - b, a + b), dot(a - b, a - b)
        return divergence(_squares(a), _squares(b), gap, distance2, a.shape[-1])

    a, b = jnp.broadcast_arrays(a, b)
    return memberwise(_is_inside(a) & _is_inside(b), of_means, a, b)


def bregman_divergence(a: ArrayLike, b: ArrayLike) -> Array:
    """Ψ(a) − Ψ(b) − ∇Ψ(b)·(a − b), which is KL(p_a ‖ p_b) for two mean parameters.

    It is never negative, and keeps its relative accuracy as `a` approaches `b`.

    Args:
        a: Mean parameters of shape (..., D), inside the unit ball.
        b: Mean parameters whose shape broadcasts with that of `a`.

    Returns:
        An array of the broadcast shape (...).
    """
    a, b = floating(a, b)
    dim = vector_dim("a", a)
    check_same_dim("b", vector_dim("b", b), dim)
    return _bregman_divergence(widen(a), widen(b))


def _rank_one_part(mean: Array, direction: Array) -> tuple[Array, Array, Array]:
    """An operator's vector at `mean`, whether that is far out, and the Hessian's coefficient."""
    dim, u = mean.shape[-1], dot(mean, mean)
    far = u >= 0.5
    u = jnp.where(far, 0, u)
    coefficient = 2 * ((dim - 1) / (1 - u) ** 2 + series.evaluate(u, "residual", dim, 1))
    return jnp.where(far[..., None], direction, mean), far.astype(u.dtype), coefficient


def covariance_at(
    mean: Array, direction: Array, along: Array, across: Array, dtype: np.dtype
) -> IdentityPlusRankOne:
    """The covariance at `mean`, from its two eigenvalues."""
    vector, far, coefficient = _rank_one_part(mean, direction)
    return IdentityPlusRankOne(vector, far, along, across, -coefficient * along * across, dtype)


@partial(jax.jit, static_argnums=1)
def _hessian(mean: Array, dtype: np.dtype) -> IdentityPlusRankOne:
    def operator(mean: Array) -> IdentityPlusRankOne:
        dim, (u, c) = mean.shape[-1], _squares(mean)
        direction = mean / jnp.sqrt(jnp.maximum(u, 0.25))[..., None]  # Used only far from 0.
        vector, far, coefficient = _rank_one_part(mean, direction)
        eigenvalues = curvature(u, c, dim), kappa_over_r(u, c, dim)
        return IdentityPlusRankOne(vector, far, *eigenvalues, coefficient, dtype)

    return memberwise(_is_inside(mean), operator, mean)


def hessian(mean: ArrayLike) -> IdentityPlusRankOne:
    """The Hessian ∇²Ψ(μ), which is the Fisher information in the mean parameter.

    It has the eigenvalue ψ″(r) along μ, and ψ′(r)/r across it.

    Args:
        mean: Mean parameters μ of shape (..., D), in the unit ball. Outside it the result is NaN.

    Returns:
        An `IdentityPlusRankOne` of shape (..., D, D), which takes O(D) memory.
    """
    mean = _vectors("mean", mean)
    return _hessian(widen(mean), mean.dtype)


def variance_function(mean: ArrayLike) -> IdentityPlusRankOne:
    """The covariance of the distribution with mean μ, which is the inverse of `hessian`.

    Args:
        mean: Mean parameters μ of shape (..., D), in the unit ball. Outside it the result is NaN.

    Returns:
        An `IdentityPlusRankOne` of shape (..., D, D), which takes O(D) memory.

    Examples:
        >>> print(f"{vmf.variance_function([0.3, 0.0, 0.4]).trace():.2f}")  # It is 1 − ‖μ‖².
        0.75
    """
    return hessian(mean).inverse()
