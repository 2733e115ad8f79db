"""`vmfjax.ode`, in real dimensions, against mpmath."""

import diffrax
import jax
import mpmath as mp
import numpy as np
import pytest

from tests import reference
from tests.helpers import close
from vmfjax import ode

pytestmark = pytest.mark.usefixtures("x64")

LENGTHS = np.array([0, 1e-3, 0.5, 0.9, 1 - 2.0**-20])


def exact(r, dim):
    """ψ, ψ′ and ψ″. For a small real D quadrature is poor, so this takes Bessel functions."""
    r, dim = mp.mpf(r), mp.mpf(dim)
    if dim > 30 or r == 0:
        point = reference.at_length(r, dim)
        return point.kl - reference.log_area(dim), point.kappa, 1 / point.variance
    order, start = dim / 2 - 1, r * (dim - r * r) / (1 - r * r)
    kappa = mp.findroot(lambda k: mp.besseli(order + 1, k) / mp.besseli(order, k) - r, start)
    phi = mp.log(mp.besseli(order, kappa) / kappa**order) + dim / 2 * mp.log(2 * mp.pi)
    return kappa * r - phi, kappa, 1 / (1 - r * r - (dim - 1) * r / kappa)


def test_values_for_any_real_dimension():
    dims = np.array([2, 2.5, 7.25, 100.5, 1e5])
    expected = np.array([[exact(r, dim) for r in LENGTHS] for dim in dims], float)
    for i, f in enumerate([ode.psi, ode.dpsi, ode.d2psi]):
        close(f(LENGTHS, dims[:, None]), expected[..., i], 1e-13)


@pytest.mark.usefixtures("light")
def test_derivatives_in_the_dimension_and_the_length():
    r, dims, step = 0.6, np.array([2.5, 12000.5]), mp.mpf(10) ** -7

    def differences(dim, by_r, by_dim):
        after, before = (exact(r + s * by_r, dim + s * by_dim) for s in (step, -step))
        return [(a - b) / (2 * step) for a, b in zip(after, before, strict=True)]

    expected = np.array([[differences(d, 1, 0), differences(d, 0, 1)] for d in dims], float)
    for i, f in enumerate([ode.psi, ode.dpsi, ode.d2psi]):
        found = jax.jit(jax.vmap(jax.grad(f, (0, 1)), (None, 0)))(r, dims)
        close(np.transpose(found), expected[..., i], 1e-10)


@pytest.mark.usefixtures("light")
def test_the_users_solver_and_tolerance():
    expected = float(exact(0.7, 3.5)[1])
    for solver, rtol in (diffrax.Tsit5(), 1e-4), (diffrax.Kvaerno5(), 1e-9):
        assert 1e-15 < abs(ode.dpsi(0.7, 3.5, solver=solver, rtol=rtol) / expected - 1) < rtol
    # Near r = 0 the residual is almost constant, so an implicit solver's stages are almost 0.
    for r in 1e-3, 0.1:
        close(ode.dpsi(r, 3.5, solver=diffrax.Kvaerno5(), rtol=1e-9), exact(r, 3.5)[1], 1e-9)
    # Heun's method would need far more steps than it is allowed.
    value, slope = jax.value_and_grad(ode.dpsi)(0.7, 3.5, solver=diffrax.Heun(), rtol=1e-15)
    assert np.isnan([value, slope]).all()


@pytest.mark.usefixtures("light")
def test_the_vector_field_solves_to_the_residual():
    controller = diffrax.PIDController(rtol=1e-10, atol=1e-12)
    term, s = diffrax.ODETerm(ode.vector_field), np.log(0.49 / 0.51)
    solution = diffrax.diffeqsolve(
        term, diffrax.Tsit5(), -30, s, 0.1, 1.0, args=3.5, stepsize_controller=controller
    )
    close(0.7 * (2.5 / 0.51 + solution.ys[0]), exact(0.7, 3.5)[1], 1e-9)


@pytest.mark.usefixtures("light")
def test_bad_arguments_and_dtypes():
    with pytest.raises(ValueError, match=r"dim must be at least 2, got 1\.5"):
        ode.psi(0.5, [3, 1.5])
    with pytest.raises(TypeError, match="with an error estimate"):
        ode.psi(0.5, 3, solver=diffrax.Euler())
    with pytest.raises(ValueError, match="rtol must be"):
        ode.psi(0.5, 3, rtol=0)
    found = jax.jit(ode.dpsi)(np.float32([0.5, 1, 1.5, 0.5]), np.array([3, 3, 3, 1]))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [float(exact(0.5, 3)[1]), np.inf, np.nan, np.nan], 1e-6)
