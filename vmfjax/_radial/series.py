"""Chebyshev series of the residual, evaluated without loops.

Three functions on [0, 1] are tabulated:

- "residual": h(u);
- "mean": the mean of h over [0, u], so that u times it keeps relative accuracy near 0;
- "natural": c·h / z as a function of z, an explicit approximation to c (see `approximation_scale`).
"""

from functools import cache, partial
from typing import Any, Literal

import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vmfjax._backend import custom_jvp, jit, on_host
from vmfjax._radial.table import COMPLEMENTS, NODES, residual_at_nodes

Name = Literal["residual", "mean", "natural"]

_NOISE = 2.5e-16


def approximation_scale(dim: int) -> float:
    """The constant a in z = a / (a/2 + √(a²/4 + κ²)), which is close to c = 1 − r²."""
    return dim + 3.0


def _interpolate(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients through values at the nodes, cut where they sink into noise."""
    count = len(values)
    spectrum = np.fft.rfft(np.concatenate([values, values[::-1]]))[:count]
    coefficients = (spectrum * np.exp(-0.5j * np.pi * np.arange(count) / count)).real / count
    coefficients[0] /= 2
    quiet = np.convolve(np.abs(coefficients) > _NOISE, np.ones(4), "valid") == 0
    return coefficients[: quiet.argmax() + 1] if quiet.any() else coefficients


def _natural_values(h: np.ndarray, dim: int) -> np.ndarray:
    """Solve κ = t(D − 1 + c h), with t = r/c, at the nodes by Newton's method."""
    kappa = approximation_scale(dim) * np.sqrt(COMPLEMENTS) / NODES
    t = kappa / (dim - 0.5)
    for _ in range(8):
        c = 2 / (1 + np.sqrt(1 + 4 * t**2))
        residual = np.polynomial.chebyshev.chebval(1 - 2 * c, h)
        t -= (t * (dim - 1 + c * residual) - kappa) * (2 - c) / ((dim - 1) / residual + c)
    return c * residual / NODES


@cache
def _series(name: Name, dim: int) -> np.ndarray:
    if name == "residual":
        return _interpolate(residual_at_nodes(dim))
    h = _series("residual", dim)
    if name == "natural":
        return _interpolate(_natural_values(h, dim))
    nodes, weights = np.polynomial.legendre.leggauss(len(h) // 2 + 1)
    values = np.polynomial.chebyshev.chebval(np.outer(NODES, 1 + nodes) - 1, h)
    return _interpolate(values @ (weights / weights.sum()))


@cache
def _coefficients(name: Name, dim: int, order: int, dtype: DTypeLike) -> np.ndarray:
    """The series of a derivative, cut to the precision of `dtype`."""
    series = _series(name, dim)
    if order:
        series = np.polynomial.chebyshev.chebder(series, order, scl=2)
    tail = np.cumsum(np.abs(series[::-1]))[::-1]
    return series[: max(2, np.sum(tail > np.finfo(dtype).eps / 4))]


def _sum(coefficients: list[Any], doubled: list[Array]) -> Any:
    """A Chebyshev series from T₁, T₂, T₄, …, halved recursively by Tₘ₊ⱼ = 2TₘTⱼ − Tₘ₋ⱼ.

    This takes half the operations of Clenshaw's recurrence. That also uses each term twice in
    one long chain, which can take LLVM's vectorizer exponential time to compile.
    """
    if len(coefficients) == 1:
        return coefficients[0]
    level = (len(coefficients) - 1).bit_length() - 1
    low, (first, *rest) = coefficients[: 2**level], coefficients[2**level :]
    for j, coefficient in enumerate(rest, 1):
        low[-j] = low[-j] - coefficient
    return _sum(low, doubled) + doubled[level] * _sum([first, *(2 * c for c in rest)], doubled)


def chebyshev_sum(coefficients: list[Any], x: Array) -> Any:
    """The series on [0, 1]."""
    doubled = [2 * x - 1]
    while 2 ** len(doubled) < len(coefficients):
        doubled.append(2 * doubled[-1] ** 2 - 1)
    return _sum(coefficients, doubled)


@partial(custom_jvp, nondiff_argnums=(1, 2, 3))
def evaluate(x: Array, name: Name, dim: int, order: int) -> Array:
    """The `order`-th derivative of a tabulated function."""
    if on_host(x) and x.size <= 256:  # Then the number of calls counts, not of operations.
        coefficients = _coefficients(name, dim, order, x.dtype)
        angles = np.arccos(np.minimum(2.0 * np.asarray(x, float) - 1, 1))[..., None]
        return (np.cos(angles * np.arange(len(coefficients))) @ coefficients).astype(x.dtype)
    return _unrolled(x, name, dim, order)


@partial(jit, static_argnums=(1, 2, 3))
def _unrolled(x: Array, name: Name, dim: int, order: int) -> Array:
    """The series as up to 200 operations. The `jit` lets a program trace them only once."""
    return chebyshev_sum(_coefficients(name, dim, order, x.dtype).tolist(), x)


@evaluate.defjvp
def _evaluate_jvp(
    name: Name, dim: int, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return evaluate(x, name, dim, order), evaluate(x, name, dim, order + 1) * dx
