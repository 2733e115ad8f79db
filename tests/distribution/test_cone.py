import jax
import mpmath
import numpy as np
import pytest
from scipy import stats

import vmfjax as vmf
from tests.helpers import axis, by_dtype, circle, close, draws, unit
from vmfjax._distribution.cone import log_f_quantile

pytestmark = pytest.mark.usefixtures("light")

LEVELS = np.array([1e-4, 0.1, 0.5, 0.9, 0.95, 0.999, 1 - 2.0**-20])


def formula(x, p):
    (n, dim), length = x.shape, np.linalg.norm(unit(x).sum(axis=0))
    f = stats.f.ppf(p, dim - 1, (dim - 1) * (n - 1))
    return np.arcsin(np.sqrt(f * (n**2 - length**2) / (n - 1)) / length)


@pytest.mark.parametrize("dim", [2, 3, 28571])
def test_the_quantile_against_scipy(dim, dtype):
    p, n = (a.ravel().astype(dtype) for a in np.meshgrid(LEVELS, [1.5, 2, 5, 100, 1e4]))
    found = jax.jit(jax.vmap(lambda p, n: log_f_quantile(p, n, dim)))(p, n)
    # Through the beta law: SciPy 1.15's F has only eight digits at the largest D.
    p, rest, a = np.float64(p), np.float64(n) - 1, (dim - 1) / 2
    expected = np.log(rest * stats.beta.ppf(p, a, a * rest) / stats.beta.isf(p, a * rest, a))
    close(found, expected, by_dtype(dtype, 1e-5, 1e-9), by_dtype(dtype, 1e-5, 1e-9))


@pytest.mark.parametrize(
    ("dim", "n", "kappa"), [(2, 3, 50), (3, 5, 40), (64, 2, 3000), (1024, 5, 4000)]
)
def test_coverage(dim, n, kappa):
    direction = axis(dim, float)
    x = draws(direction, kappa, n * 2000, np.random.default_rng(0)).reshape(n, 2000, dim)
    found, half_angle = vmf.confidence_cone(np.float32(x), 0.9)
    close(np.mean(np.arccos(np.minimum(found[:, 0], 1)) <= half_angle), 0.9, atol=0.022)


def test_on_the_globe_it_is_fishers():
    x = draws(axis(3, float), 40, 5, np.random.default_rng(0))
    length = np.linalg.norm(x.sum(axis=0))
    direction, half_angle = vmf.confidence_cone(x)
    close(half_angle, np.arccos(1 - (5 - length) / length * (20 ** (1 / 4) - 1)), 0.025)
    close(direction, x.sum(axis=0) / length, atol=1e-6)
    close(vmf.confidence_cone(3 * x, LEVELS[:5])[1], formula(x, LEVELS[:5]), 2e-5)


def test_tight_rows_in_single_precision():
    angles = np.float32([-2e-6, 1e-6, 0, 3e-6])
    with mpmath.workdps(40):
        square = abs(sum(mpmath.expj(float(a)) for a in angles)) ** 2
        expected = float(mpmath.sqrt(stats.f.ppf(0.95, 1, 3) * (16 - square) / 3 / square))
    close(vmf.confidence_cone(circle(angles))[1], expected, 1e-4)


def test_weights_are_repeats_and_it_traces(dtype):
    x = draws(axis(5, float), 60, 4, np.random.default_rng(1)).astype(dtype)
    weight, cone = np.array([3, 0, 1, 40]), jax.jit(lambda *a: vmf.confidence_cone(*a)[1])
    repeated = np.float64(x).repeat(weight, axis=0)
    close(cone(x, 0.8, weight), formula(repeated, 0.8), by_dtype(dtype, 2e-5, 1e-9))
    slope = (formula(repeated, 0.8 + 1e-5) - formula(repeated, 0.8 - 1e-5)) / 2e-5
    close(jax.grad(cone, 1)(x, dtype(0.8), weight), slope, 1e-3)
    assert np.isnan(cone(x, 95.0, weight)) and np.isnan(cone(0 * x, 0.8, weight))


def test_edges():
    for rows in np.eye(1, 3), [[1.0, 0, 0], [-1, 0, 0]], np.eye(2, 3):
        close(vmf.confidence_cone(rows)[1], np.pi, 1e-7)
    close(vmf.confidence_cone(np.ones((2, 3)))[1], 0)
    close(vmf.confidence_cone(np.eye(2, 3) + 9, [0, 1])[1], [0, np.pi], 1e-7)
    with pytest.raises(ValueError, match=r"p must be a probability.*got 95"):
        vmf.confidence_cone(np.eye(3), 95)
    with pytest.raises(ValueError, match="Row 1 of x is all zero"):
        vmf.confidence_cone([[1, 0], [0, 0]])
