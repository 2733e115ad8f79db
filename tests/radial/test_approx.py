import jax
import numpy as np
import pytest

import vmfjax as vmf
from tests import reference
from tests.helpers import by_dtype, close
from vmfjax import approx

pytestmark = pytest.mark.usefixtures("light")

R = np.array([0.01, 0.3, 0.7, 0.95])


def value(f, x, *arguments, **options):
    """Compiled as a whole, which is faster than compiling each operation."""
    return np.asarray(jax.jit(lambda x: f(x, *arguments, **options))(x))


@pytest.mark.parametrize("dim", [2, 6, 7, 1000])
def test_formulas_meet_their_definitions(x64, dim):
    @jax.jit
    def everything(r):
        names = "psi_banerjee", "dpsi_banerjee", "psi_1", "dpsi_1", "d2psi_1", "dpsi_2"
        both = {n: jax.vmap(jax.value_and_grad(getattr(approx, n)), (0, None)) for n in names}
        return {name: f(r, dim) for name, f in both.items()}

    results = jax.device_get(everything(np.append(R, 0)))
    values, slopes = ({name: pair[i][:-1] for name, pair in results.items()} for i in (0, 1))
    close(values["dpsi_banerjee"], R * (dim - R**2) / (1 - R**2), 1e-14)
    for f, df in ("psi_banerjee", "dpsi_banerjee"), ("psi_1", "dpsi_1"), ("dpsi_1", "d2psi_1"):
        close(slopes[f], values[df], 1e-12)
    for rough, refined in ("dpsi_banerjee", "dpsi_1"), ("dpsi_1", "dpsi_2"):
        close(values[refined], (dim - 1) * R / (1 - R**2 - 1 / slopes[rough]), 1e-12)
    for f in "psi_banerjee", "psi_1":
        close(results[f][0][-1], -reference.log_area(dim), 1e-14)


@pytest.mark.parametrize("dim", [2, 100])
def test_newton_on_perron_converges(dtype, dim):
    r = np.float32([0, *R, 1 - 2e-7]).astype(dtype)
    kappa = np.array([float(reference.at_length(float(x), dim).kappa) for x in r])
    tol = by_dtype(dtype, 3e-6, 1e-12)
    close(value(approx.dphi_perron, kappa.astype(dtype), dim, terms=80), r, tol)
    close(value(approx.dpsi_newton, r, dim, steps=5, terms=80), kappa, tol)
    assert abs(value(approx.dpsi_newton, r, dim, 1, 1)[3] / kappa[3] - 1) > 1e-5


def test_each_refinement_is_closer(x64):
    errors = [
        np.abs(value(f, R, 100) / vmf.dpsi(R, 100) - 1).max()
        for f in (approx.dpsi_banerjee, approx.dpsi_1, approx.dpsi_2)
    ]
    assert 0.01 > errors[0] > 10 * errors[1] > 100 * errors[2]


@pytest.mark.parametrize("name", sorted(set(approx.__all__) - {"dphi_perron"}))
def test_domain(name):
    edge, *outside = value(getattr(approx, name), np.float32([1, -0.5, 1.5]), 5)
    assert edge == np.inf and np.isnan(outside).all()
