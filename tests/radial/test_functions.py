import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vmfjax as vmf
from tests import reference
from tests.compiling import lightly
from tests.helpers import by_dtype, close, finish, start_python

DIMS = [2, 3, 19, 301, 10**6]
MEAN_SIDE = [vmf.psi, vmf.dpsi, vmf.d2psi]
NATURAL_SIDE = [vmf.phi, vmf.dphi, vmf.d2phi]


def lengths(dtype):
    common = np.float32([0, 1e-15, 1e-4, 0.2, 0.55, 0.8, 0.93, 0.99, 0.9999]).astype(dtype)
    return np.append(common, np.nextafter(dtype(1), dtype(0)))


def test_reference_agrees_with_bessel_functions():
    for dim, kappa in [(2, 0.5), (2, 9), (3, 40), (11, 7), (300, 200)]:
        order, exact = mp.mpf(dim) / 2 - 1, reference.at_kappa(kappa, dim)
        bessel = mp.besseli(order, kappa)
        assert abs(exact.r - mp.besseli(order + 1, kappa) / bessel) < 1e-22
        phi = mp.log(bessel) - order * mp.log(kappa) + (order + 1) * mp.log(2 * mp.pi)
        assert abs(exact.log_normalizer + reference.log_area(dim) - phi) < 1e-20


@pytest.mark.parametrize("dim", DIMS)
def test_mean_side(dtype, dim):
    check_mean_side(dtype, dim, "table")


@pytest.mark.parametrize("dim", [2, 10**6])
@lightly()
def test_mean_side_by_the_ode(dtype, dim):
    check_mean_side(dtype, dim, "ode")


def check_mean_side(dtype, dim, method):
    r = lengths(dtype)
    exact, area = [reference.at_length(float(x), dim) for x in r], reference.log_area(dim)
    tol = by_dtype(dtype, 1e-6, 1e-14) * (10 if method == "ode" else 1)
    close(vmf.dpsi(r, dim, method=method), [e.kappa for e in exact], tol)
    close(vmf.d2psi(r, dim, method=method), [1 / e.variance for e in exact], tol)
    for value, e in zip(vmf.psi(r, dim, method=method).tolist(), exact, strict=True):
        assert abs(value - (e.kl - area)) <= tol * (abs(area) + e.kl)
    third = jax.grad(jax.grad(jax.grad(lambda r: vmf.psi(r, dim, method=method))))
    expected = [-e.skew / e.variance**3 for e in exact]
    close(jax.jit(jax.vmap(third))(r), expected, by_dtype(dtype, 1e-4, 1e-10))


@pytest.mark.parametrize("dim", DIMS)
def test_natural_side(dtype, dim):
    kappa = np.float32([0, 1e-12, 0.01, 1, 4, 11, 35, dim / 2, 3 * dim, 1e5, 1e8, 1e12])
    exact, area = [reference.at_kappa(float(k), dim) for k in kappa], reference.log_area(dim)
    kappa, tol = kappa.astype(dtype), by_dtype(dtype, 1e-6, 1e-14)
    close(vmf.dphi(kappa, dim), [e.r for e in exact], tol)
    close(vmf.d2phi(kappa, dim), [e.variance for e in exact], tol)
    for value, e in zip(vmf.phi(kappa, dim).tolist(), exact, strict=True):
        assert abs(value - (e.log_normalizer + area)) <= tol * (abs(area) + e.log_normalizer)
    third = jax.jacfwd(jax.grad(jax.grad(lambda k: vmf.phi(k, dim))))
    skew = jax.jit(jax.vmap(third))(kappa)
    close(skew[:-1], [e.skew for e in exact[:-1]], by_dtype(dtype, 1e-4, 1e-10))


@pytest.mark.parametrize("dim", [2, 3, 8, 1000])
def test_float32_on_a_dense_grid(x64, dim):
    r = np.linspace(0, 1, 100_000, endpoint=False, dtype=np.float32)
    kappa = np.geomspace(1e-3, 1e12, 100_000, dtype=np.float32)
    for f, x in [(vmf.dpsi, r), (vmf.d2psi, r), (vmf.dphi, kappa), (vmf.d2phi, kappa)]:
        assert f(x, dim).dtype == np.float32
        close(f(x, dim), f(x.astype(float), dim), 1e-6)


@given(st.floats(1e-6, 0.999), st.sampled_from(DIMS))
def test_legendre_duality(r, dim):
    with jax.enable_x64(True):
        # In the shapes of the tests above, whose compiled functions then serve.
        psi, kappa, d2psi = (np.asarray(f(np.full(10, r), dim))[0] for f in MEAN_SIDE)
        phi, dphi, d2phi = (np.asarray(f(np.full(12, kappa), dim))[0] for f in NATURAL_SIDE)
    close(dphi, r, 1e-14)
    close(d2phi * d2psi, 1, 1e-13)
    close(psi + phi, kappa * r, 1e-13, atol=1e-14 * dim)


@pytest.mark.parametrize("f, df, d2f", [MEAN_SIDE, NATURAL_SIDE])
def test_derivative_rules_under_scan(f, df, d2f):
    x = jnp.float32([0, 0.3, 0.9])

    def total(x):
        return jax.lax.scan(lambda s, v: (s + f(v, 3), None), 0.0, x)[0]

    for mode in jax.jacfwd, jax.jacrev:
        close(jax.jit(mode(total))(x), df(x, 3), 1e-6)
        close(jax.jit(mode(mode(total)))(x).diagonal(), d2f(x, 3), 1e-6)


def test_edges_and_outside(dtype):
    r = dtype([1, -0.1, 1.1, np.nan, np.inf, -np.inf, -1, 2, 1e30, -1e-30])
    for f in MEAN_SIDE:
        for method in "table", "ode":
            edge, *outside = np.asarray(f(r, 2, method=method))
            assert edge == np.inf and np.isnan(outside).all()
    for f, limit in zip(NATURAL_SIDE, [np.inf, 1, 0], strict=True):
        edge, *outside = f(dtype([np.inf, -1, np.nan]), 3)
        assert edge == limit and np.isnan(outside).all()
    close(vmf.phi(dtype(1e30), 3), 1e30, 1e-6)
    assert np.isnan(jax.grad(vmf.psi)(dtype(1.5), 3))


@pytest.mark.parametrize("f", MEAN_SIDE + NATURAL_SIDE)
def test_dtypes(f):
    for half in jnp.float16, jnp.bfloat16:
        assert f(half(0.5), 3).dtype == half
        assert f(half(0.5), 3) == f(0.5, 3).astype(half)
    assert f(0, dim=np.int64(3)).dtype == np.float32
    assert f(np.zeros((0, 2)), 3).shape == (0, 2)


def test_bad_arguments():
    with pytest.raises(ValueError, match="dim must be at least 2"):
        vmf.psi(0.5, 1)
    with pytest.raises(TypeError, match="dim must be a static integer"):
        vmf.phi(0.5, 3.0)
    with pytest.raises(TypeError, match="dim must be a static integer"):
        jax.jit(vmf.dphi)(0.5, 3)
    with pytest.raises(ValueError, match="method"):
        vmf.dpsi(0.5, 3, method="bessel")
    with pytest.raises(TypeError, match="real"):
        vmf.psi(0.5j, 3)
    with pytest.raises(TypeError, match="dim"):
        vmf.psi(r=0.5)


def test_a_first_call_compiles_once(caplog):
    with jax.log_compiles():
        vmf.dpsi(0.5, 63)
    assert caplog.text.count("Finished XLA compilation") == 1


def test_first_use_inside_traces_from_two_threads():
    code = """
import sys
from concurrent.futures import ThreadPoolExecutor
import jax, numpy as np, vmfjax as vmf

jax.config.update("jax_num_cpu_devices", 2)  # This raises if the import has started a backend.
assert not {"sklearn", "numpyro", "optax", "matplotlib"} & sys.modules.keys()
jax.config.update("jax_numpy_rank_promotion", "raise")
def slope(dim):
    return jax.jit(jax.vmap(jax.grad(lambda k: vmf.phi(k, dim))))(np.float32([2]))[0]
with ThreadPoolExecutor(3) as pool:
    a, b, _ = pool.map(slope, [3, 3, 5])
exact = 1 / np.tanh(2) - 0.5
assert abs(a - exact) < 2e-7 and a == b and not jax.config.jax_enable_x64
with jax.enable_x64(True):
    assert abs(vmf.dphi(2.0, 3) - exact) < 1e-15
"""
    finish(start_python(code))
