"""Chebyshev series of the residual: built once for each dimension, evaluated without loops.

Three functions on [0, 1] are tabulated:

- "residual": h(u);
- "mean": the mean of h over [0, u], so that u times it keeps relative accuracy near 0;
- "natural": c·h / z as a function of z, the explicit stand-in for c (see `stand_in_scale`).
"""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev, legendre
from scipy.fft import dct

from vmfjax._radial.residual import solve

Name = Literal["residual", "mean", "natural"]

_COUNT = 128
_ANGLES = np.pi * (np.arange(_COUNT) + 0.5) / _COUNT
_NODES, _COMPLEMENTS = np.cos(_ANGLES / 2) ** 2, np.sin(_ANGLES / 2) ** 2
_NOISE = 2.5e-16
_LOCK = threading.Lock()


def stand_in_scale(dim: int) -> float:
    """The constant a in z = a / (a/2 + √(a²/4 + κ²)), which is close to c = 1 − r²."""
    return dim + 3.0


def _solve_at_nodes(dim: int) -> np.ndarray:
    try:
        device = jax.local_devices(backend="cpu")[0]  # Not every accelerator has float64.
    except RuntimeError:
        device = None
    with (
        jax.enable_x64(True),
        jax.default_device(device),
        jax.disable_jit(False),
        jax.debug_nans(False),
        jax.transfer_guard("allow"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        return np.asarray(solve(_NODES, _COMPLEMENTS, float(dim)))


def _interpolate(values: np.ndarray) -> np.ndarray:
    """Chebyshev coefficients through values at the nodes, cut where they sink into noise."""
    coefficients = dct(values) / _COUNT
    coefficients[0] /= 2
    quiet = np.convolve(np.abs(coefficients) > _NOISE, np.ones(4), "valid") == 0
    return coefficients[: quiet.argmax() + 1] if quiet.any() else coefficients


def _natural_values(h: np.ndarray, dim: int) -> np.ndarray:
    """Solve κ = t(D − 1 + c h), with t = r/c, at the nodes by Newton's method."""
    kappa = stand_in_scale(dim) * np.sqrt(_COMPLEMENTS) / _NODES
    t = kappa / (dim - 0.5)
    for _ in range(8):
        c = 2 / (1 + np.sqrt(1 + 4 * t**2))
        residual = chebyshev.chebval(1 - 2 * c, h)
        t -= (t * (dim - 1 + c * residual) - kappa) * (2 - c) / ((dim - 1) / residual + c)
    return c * residual / _NODES


@cache
def _tables(dim: int) -> dict[Name, np.ndarray]:
    # Traces and JAX's flags are thread-local: a new thread is outside the caller's jit.
    with ThreadPoolExecutor(1) as worker:
        h = _interpolate(worker.submit(_solve_at_nodes, dim).result())
    nodes, weights = legendre.leggauss(len(h) // 2 + 1)
    mean = chebyshev.chebval(np.outer(_NODES, 1 + nodes) - 1, h) @ (weights / weights.sum())
    return {
        "residual": h,
        "mean": _interpolate(mean),
        "natural": _interpolate(_natural_values(h, dim)),
    }


def _coefficients(name: Name, dim: int, order: int, dtype: Any) -> list[float]:
    with _LOCK:
        table = _tables(dim)[name]
    series = chebyshev.chebder(table, order, scl=2)
    tail = np.cumsum(np.abs(series[::-1]))[::-1]
    return series[: max(2, np.sum(tail > jnp.finfo(dtype).eps / 4))].tolist()


def _sum(coefficients: list[float], doubled: list[Array]) -> Any:
    """A Chebyshev series from T₁, T₂, T₄, …, halved recursively by Tₘ₊ⱼ = 2TₘTⱼ − Tₘ₋ⱼ.

    This takes half the operations of Clenshaw's recurrence. That also uses each term twice in
    one long chain, which can take LLVM's vectorizer exponential time to compile.
    """
    if len(coefficients) == 1:
        return coefficients[0]
    level = (len(coefficients) - 1).bit_length() - 1
    low, (first, *rest) = coefficients[: 2**level], coefficients[2**level :]
    for j, coefficient in enumerate(rest, 1):
        low[-j] -= coefficient
    return _sum(low, doubled) + doubled[level] * _sum([first, *(2 * c for c in rest)], doubled)


@partial(jax.custom_jvp, nondiff_argnums=(1, 2, 3))
def evaluate(x: Array, name: Name, dim: int, order: int) -> Array:
    """The `order`-th derivative of a tabulated function."""
    coefficients = _coefficients(name, dim, order, x.dtype)
    doubled = [2 * x - 1]
    while 2 ** len(doubled) < len(coefficients):
        doubled.append(2 * doubled[-1] ** 2 - 1)
    return _sum(coefficients, doubled)


@evaluate.defjvp
def _evaluate_jvp(
    name: Name, dim: int, order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return evaluate(x, name, dim, order), evaluate(x, name, dim, order + 1) * dx
