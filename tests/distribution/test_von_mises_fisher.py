import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import vonmises_fisher

from tests import reference
from tests.helpers import KEY, all_finite, axis, by_dtype, close, unit
from vmfjax import VonMisesFisher


@pytest.mark.parametrize("dim", [2, 3, 20])
def test_agrees_with_scipy(dtype, dim):
    rng = np.random.default_rng(dim)
    m, x = unit(rng.normal(size=dim)), unit(rng.normal(size=(7, dim)))
    tol = by_dtype(dtype, 3e-6, 1e-12)
    for kappa in 0.1, 5, 300:
        q, peer = VonMisesFisher(dtype(m), kappa), vonmises_fisher(m, kappa)
        close(q.log_prob(dtype(x)), peer.logpdf(x), tol, tol * kappa)
        close(q.entropy(), peer.entropy(), tol, tol)
    rows = vonmises_fisher(m, 8).rvs(50, random_state=rng)
    fitted, (direction, kappa) = VonMisesFisher.fit(dtype(rows)), vonmises_fisher.fit(rows)
    close(fitted.mean_direction, direction, atol=tol)
    close(fitted.concentration, kappa, max(tol, 1e-8))


@pytest.mark.parametrize("dim", [3, 500, 28571])
def test_log_prob_and_its_slope_at_any_concentration(dtype, dim):
    kappa = np.float32([1e-3, 1, 99.99, 100, 100.01, 3000, 1e5]).astype(dtype)
    exact, area = [reference.at_kappa(float(k), dim) for k in kappa], reference.log_area(dim)
    tol = by_dtype(dtype, 2e-6, 1e-13)
    f = jax.value_and_grad(lambda k, x: VonMisesFisher(axis(dim, dtype), k).log_prob(x))
    f = jax.jit(jax.vmap(f, (0, None)))
    for x, cosine in (axis(dim, dtype), 1), (axis(dim, dtype, 1), 0):
        value, slope = f(kappa, x)
        close(value, [e.kappa * cosine - e.log_normalizer - area for e in exact], tol, tol * dim)
        close(slope, [cosine - e.r for e in exact], atol=tol / 10)
        if cosine:
            close(slope, [e.circular_variance for e in exact], tol)


@jax.jit
def kl_slope(m, kappa):
    return jax.grad(lambda k: VonMisesFisher(m, k).kl_to_uniform())(kappa)


@pytest.mark.parametrize("dim, kappa", [(768, 0.01), (3, 1e-6), (3, 1e8), (64, 1e8), (2, 3)])
def test_entropy_and_kl_at_the_extremes(dtype, dim, kappa):
    kappa = np.float32(kappa).item()
    q, p = VonMisesFisher(axis(dim, dtype), kappa), reference.at_kappa(kappa, dim)
    tol = by_dtype(dtype, 1e-5, 1e-12)
    close(q.kl_to_uniform(), p.kl, tol)
    close(q.kl_divergence(VonMisesFisher.uniform(dim, dtype)), p.kl, tol)
    close(q.entropy(), reference.log_area(dim) - p.kl, tol)
    close(q.covariance()[0, 0], p.variance, tol)
    close(kl_slope(axis(dim, dtype), dtype(kappa)), kappa * p.variance, tol)
    assert q.kl_divergence(q) == 0
    for factor, i in (2, 0), (1.125, 0), (1, 1), (1 / 64, 0):
        other = reference.at_kappa(float(dtype(kappa * factor)), dim)
        exact = p.kl + other.log_normalizer - other.kappa * p.r * (i == 0)
        close(q.kl_divergence(VonMisesFisher(axis(dim, dtype, i), kappa * factor)), exact, tol)


@pytest.mark.parametrize("dim", [3, 20])
def test_the_largest_concentrations_stay_finite(dtype, dim):
    kappa = by_dtype(dtype, 1e15, 1e35)
    q = VonMisesFisher(axis(dim, dtype), dtype(kappa))
    x, log_prob = q.sample_and_log_prob(KEY, 2000)
    assert all_finite((q.log_prob(x[:7]), q.mean))
    # There it is a Gaussian across the mean direction.
    close(np.var(np.float64(x)[:, 1:]) * kappa, 1, 0.1)
    close(np.mean(log_prob), (dim - 1) / 2 * (np.log(kappa / 2 / np.pi) - 1), atol=0.3)


@given(st.floats(-6, 8), st.floats(-1e-3, 1e-3), st.floats(0, 1e-3))
def test_kl_of_near_neighbours_is_not_negative(exponent, change, angle):
    q = VonMisesFisher([1.0, 0, 0], 10**exponent)
    assert q.kl_divergence(VonMisesFisher([1.0, angle, 0], 10 ** (exponent + change))) >= 0
