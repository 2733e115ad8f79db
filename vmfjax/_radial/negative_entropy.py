"""The negative entropy ψ(r) and its derivatives. Throughout, u = r² and c = 1 − u."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Literal

import jax
from jax import Array
from jax.typing import ArrayLike

from vmfjax._backend import custom_jvp, namespace
from vmfjax._backend.placement import call
from vmfjax._checks import check_option, elementwise
from vmfjax._masking import infinite_where, nan_unless, stand_in
from vmfjax._radial import series

Method = Literal["table", "ode"]
Pair = tuple[Array, Array]


@cache
def log_area(dim: int) -> float:
    """The log surface area of the unit sphere in `dim` dimensions, which is −ψ(0)."""
    if dim > 100:
        return math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
    # That formula cancels near dim = 19, where the area passes 1.
    from decimal import Context, Decimal, localcontext

    with localcontext(Context(prec=30)):
        tau = Decimal("6.28318530717958647692528676656")
        area = Decimal(2) if dim % 2 else tau
        for d in range(2 - dim % 2, dim, 2):
            area *= tau / d
        return float(area.ln())


@custom_jvp
def complement(r: Array) -> Array:
    """1 − r², in one form for the value (exact near 1) and another for the slope (near 0)."""
    return (1 - r) * (1 + r)


complement.defjvps(lambda dr, _, r: -2 * r * dr)


def _solved(name: str, dim: int, *points: Array) -> Array:
    """A function of the module `residual`, which is imported late because Diffrax is slow to."""
    from vmfjax._radial import residual

    return call(partial(getattr(residual, name), dim=dim), *points)


@partial(custom_jvp, nondiff_argnums=(2, 3))
def residual_at(u: Array, c: Array, dim: int, method: Method) -> Array:
    if method == "ode":
        return _solved("solve", dim, u, c)
    return series.evaluate(u, "residual", dim, 0)


@residual_at.defjvp
def _residual_jvp(dim: int, method: Method, primals: Pair, tangents: Pair) -> Pair:
    # The ODE's own right-hand side cancels, so h′ comes from the series for both methods.
    slope = series.evaluate(primals[0], "residual", dim, 1)
    return residual_at(*primals, dim, method), slope * tangents[0]


def kappa_over_r(u: Any, c: Any, dim: int, method: Method = "table") -> Array:
    """κ/r = (D−1)/c + h(u), the factor from the mean to the natural parameter."""
    return (dim - 1) / c + residual_at(u, c, dim, method)


@partial(custom_jvp, nondiff_argnums=(2, 3))
def kl_of_mean(u: Array, c: Array, dim: int, method: Method) -> Array:
    """ψ(r) − ψ(0), the divergence from the uniform law, accurate relative to its own size."""
    mean = _solved("solve_mean", dim, u) if method == "ode" else series.evaluate(u, "mean", dim, 0)
    return ((dim - 1) * namespace(u, c).log1p(u / c) + u * mean) / 2


@kl_of_mean.defjvp
def _kl_of_mean_jvp(dim: int, method: Method, primals: Pair, tangents: Pair) -> Pair:
    return kl_of_mean(*primals, dim, method), kappa_over_r(*primals, dim, method) / 2 * tangents[0]


def on_unit_interval(f: Callable[[Array], Array], r: Any) -> Array:
    """`f(r)` for a function that is +∞ at r = 1. Outside [0, 1] the result is NaN."""
    inside = (r >= 0) & (r < 1)
    value = infinite_where(r == 1, f(stand_in(inside, r, 0.5)))
    return nan_unless(inside | (r == 1), value)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _psi(r: Array, dim: int, method: Method) -> Array:
    return kl_of_mean(r * r, complement(r), dim, method) - log_area(dim)


@_psi.defjvp
def _psi_jvp(dim: int, method: Method, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return _psi(*primals, dim, method), _dpsi(*primals, dim, method) * tangents[0]


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _dpsi(r: Array, dim: int, method: Method) -> Array:
    return r * kappa_over_r(r * r, complement(r), dim, method)


@_dpsi.defjvp
def _dpsi_jvp(dim: int, method: Method, primals: tuple[Array], tangents: tuple[Array]) -> Pair:
    return _dpsi(*primals, dim, method), _d2psi(*primals, dim, method) * tangents[0]


def curvature(u: Array, c: Array, dim: int, method: Method = "table") -> Array:
    """ψ″: the Hessian relation ψ′ / (cψ′ − (D−1)r), with its cancellation done by hand."""
    return ((dim - 1) / (c * residual_at(u, c, dim, method)) + 1) / c


def _d2psi(r: Array, dim: int, method: Method) -> Array:
    return curvature(r * r, complement(r), dim, method)


@partial(jax.jit, static_argnums=(1, 2, 3))
def _derivative(r: Array, order: int, dim: int, method: Method) -> Array:
    return on_unit_interval(lambda r: (_psi, _dpsi, _d2psi)[order](r, dim, method), r)


def _evaluate(r: ArrayLike, order: int, dim: int, method: Method) -> Array:
    check_option("method", method, ("table", "ode"))
    return _derivative(r, order, dim, method)


@elementwise
def psi(r: ArrayLike, dim: int, *, method: Method = "table") -> Array:
    """The negative entropy ψ(r) of the distribution whose mean has length `r`.

    With h the solution of the residual ODE,

        ψ(r) = −log area − (D − 1)/2 · log(1 − r²) + ½ ∫ h(u) du,   from u = 0 to r².

    Its derivative is `dpsi`. It can be differentiated to any order, in either mode.

    Args:
        r: The length of the mean, in [0, 1]. Outside that range the result is NaN.
        dim: D, the length of the vectors. It is a static integer of at least 2.
        method: "table" evaluates a stored series. "ode" solves the ODE with Diffrax on each call,
            which is far slower.

    Returns:
        An array with the shape and dtype of `r`. It is +∞ at r = 1.

    Examples:
        >>> print(f"{vmf.psi(0.0, 3):.4f}")  # The uniform law has the entropy log 4π.
        -2.5310

    References:
        Nonnenmacher and Sahani (2024), arXiv:2404.07358.
    """
    return _evaluate(r, 0, dim, method)


@elementwise
def dpsi(r: ArrayLike, dim: int, *, method: Method = "table") -> Array:
    """ψ′(r): the concentration κ at which the mean has length `r`.

    It is r ((D − 1)/(1 − r²) + h(r²)). It inverts `dphi`, and its derivative is `d2psi`. For the
    length of a sample's mean, it is the maximum-likelihood estimate of κ.

    Args:
        r: The length of the mean, in [0, 1]. Outside that range the result is NaN.
        dim: D, the length of the vectors. It is a static integer of at least 2.
        method: "table" evaluates a stored series. "ode" solves the ODE with Diffrax on each call,
            which is far slower.

    Returns:
        An array with the shape and dtype of `r`.

    Examples:
        >>> kappa = vmf.dpsi(0.9, 3)
        >>> print(f"{kappa:.2f} {vmf.dphi(kappa, 3):.2f}")
        10.00 0.90
    """
    return _evaluate(r, 1, dim, method)


@elementwise
def d2psi(r: ArrayLike, dim: int, *, method: Method = "table") -> Array:
    """ψ″(r): the reciprocal of the variance along the mean.

    It is the Hessian relation ψ′ / ((1 − r²) ψ′ − (D − 1) r), in a form that does not cancel.

    Args:
        r: The length of the mean, in [0, 1]. Outside that range the result is NaN.
        dim: D, the length of the vectors. It is a static integer of at least 2.
        method: "table" evaluates a stored series. "ode" solves the ODE with Diffrax on each call,
            which is far slower.

    Returns:
        An array with the shape and dtype of `r`.
    """
    return _evaluate(r, 2, dim, method)
