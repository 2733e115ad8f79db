import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests import reference
from tests.helpers import KEY, all_finite, by_dtype, close, planted, unit
from vmfjax import VonMisesFisher


def axis(dim, dtype=np.float32, i=0):
    return (np.arange(dim) == i).astype(dtype)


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
    for x, cosine in (axis(dim, dtype), 1), (axis(dim, dtype, 1), 0):
        f = jax.value_and_grad(lambda k, x=x: VonMisesFisher(axis(dim, dtype), k).log_prob(x))
        value, slope = jax.jit(jax.vmap(f))(kappa)
        close(value, [e.kappa * cosine - e.growth - area for e in exact], tol, tol * dim)
        close(slope, [cosine - e.r for e in exact], atol=tol / 10)
        if cosine:
            close(slope, [e.shortfall for e in exact], tol)


@pytest.mark.parametrize("dim, kappa", [(768, 0.01), (3, 1e-6), (3, 1e8), (64, 1e8), (2, 3)])
def test_entropy_and_kl_at_the_extremes(dtype, dim, kappa):
    kappa = np.float32(kappa).item()
    q, p = VonMisesFisher(axis(dim, dtype), kappa), reference.at_kappa(kappa, dim)
    tol = by_dtype(dtype, 1e-5, 1e-12)
    close(q.kl_to_uniform(), p.kl, tol)
    close(q.kl_divergence(VonMisesFisher.uniform(dim, dtype)), p.kl, tol)
    close(q.entropy(), reference.log_area(dim) - p.kl, tol)
    close(q.covariance()[0, 0], p.variance, tol)
    slope = jax.grad(lambda k: VonMisesFisher(axis(dim, dtype), k).kl_to_uniform())(dtype(kappa))
    close(slope, kappa * p.variance, tol)
    assert q.kl_divergence(q) == 0
    for factor, i in (2, 0), (1.125, 0), (1, 1), (1 / 64, 0):
        other = reference.at_kappa(float(dtype(kappa * factor)), dim)
        exact = p.kl + other.growth - other.kappa * p.r * (i == 0)
        close(q.kl_divergence(VonMisesFisher(axis(dim, dtype, i), kappa * factor)), exact, tol)


@given(st.floats(-6, 8), st.floats(-1e-3, 1e-3), st.floats(0, 1e-3))
def test_kl_of_near_neighbours_is_not_negative(exponent, change, angle):
    q = VonMisesFisher([1.0, 0, 0], 10**exponent)
    assert q.kl_divergence(VonMisesFisher([1.0, angle, 0], 10 ** (exponent + change))) >= 0


def test_zero_concentration_is_uniform(dtype):
    def values(m, kappa):
        q = VonMisesFisher(m, kappa)
        kl = q.kl_divergence(VonMisesFisher.uniform(4, dtype))
        return jnp.stack([q.entropy(), -q.log_prob(m), q.kl_to_uniform(), kl])

    area = np.log(2 * np.pi**2)
    close(values(axis(4, dtype), 0.0), [area, area, 0, 0], 1e-6)
    by_direction, by_kappa = jax.jit(jax.jacrev(values, (0, 1)))(axis(4, dtype), dtype(0))
    close(by_direction, np.zeros((4, 4)))
    close(by_kappa, [0, -1, 0, 0])


@pytest.mark.parametrize("chart", ["from_natural", "from_mean"])
def test_derivatives_match_the_vector_functions(x64, chart):
    x, other = unit(np.array([1.0, 2, -2])), VonMisesFisher([0.0, 1, 1], 3.0)

    def ours(v):
        q = getattr(VonMisesFisher, chart)(v)
        kls = q.kl_divergence(other), other.kl_divergence(q)
        return jnp.stack([q.log_prob(x), q.entropy(), *kls, q.mean @ x, q.natural @ x])

    def plain(v):
        eta, mu = (v, vmf.natural_to_mean(v)) if "natural" in chart else (vmf.mean_to_natural(v), v)
        log_prob, entropy = eta @ x - vmf.log_partition(eta), -vmf.negative_entropy(mu)
        kls = vmf.bregman_divergence(mu, other.mean), vmf.bregman_divergence(other.mean, mu)
        return jnp.stack([log_prob, entropy, *kls, mu @ x, eta @ x])

    def jets(f):
        return jax.jit(lambda v: (f(v), jax.jacrev(f)(v), jax.hessian(f)(v)))

    actual, expected = jets(ours), jets(plain)
    for v in np.zeros(3), np.array([0.12, -0.4, 0.08]):
        for a, b in zip(actual(v), expected(v), strict=True):
            close(a, b, atol=1e-11)


def test_unconstrained_outputs_are_safe(dtype):
    def loss(v):
        q = VonMisesFisher.from_unconstrained(v)
        x = q.sample(KEY)
        return x[1] + q.kl_to_uniform() + q.log_prob(x), q

    sizes = dtype([0, 1e-37, 1e-20, 1e-3, 1, 1e4, 1e20, 1e38])
    v = sizes[:, None] * dtype([1, -2, 2])
    gradient, q = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(v)
    assert all_finite(q) and np.abs(gradient).max() < 20
    close(q.concentration[np.array([0, -1])], [0, 1e8], 1e-5)
    close(q.mean[4], v[4] / np.sqrt(3 + 9), 1e-6)
    jacobian = jax.jacrev(lambda v: VonMisesFisher.from_unconstrained(v).mean)
    for small in v[0], v[2]:
        close(jacobian(small), np.eye(3) / np.sqrt(3), atol=1e-6)


def test_fit_limits_weights_and_gradient(dtype):
    row = dtype([0.3, -0.2, 0.9])
    same = VonMisesFisher.fit(np.tile(row, (1000, 1)))
    close(same.concentration, 1e10, 1e-6)
    close(same.mean_direction, unit(row), 1e-6)
    assert VonMisesFisher.fit(np.stack([row, -row])).concentration == 0
    for rows in np.stack([row, row]), np.stack([row, -row]):
        assert all_finite(jax.grad(lambda x: VonMisesFisher.fit(x).entropy())(rows))
    x, weight = dtype(planted()[0][:9]), dtype(np.arange(9))
    mean = np.average(x, 0, weight)
    close(VonMisesFisher.fit(7 * x, weight).mean, mean, atol=1e-6)
    by_weight = jax.grad(lambda w: VonMisesFisher.fit(x, w).mean[0])(weight)
    close(by_weight, (x[:, 0] - mean[0]) / weight.sum(), atol=1e-7)
    q = VonMisesFisher(row, dtype([3, 1e8]))
    close(VonMisesFisher.fit(q.sample(KEY, 20_000)).concentration, [3, 1e8], 0.03)


def test_shapes_and_pytree():
    q = VonMisesFisher(np.ones((4, 1, 3)), [1, 2])
    assert (q.batch_shape, q.event_shape) == ((4, 2), (3,))
    assert q.sample(KEY, (5, 6)).shape == (5, 6, 4, 2, 3)
    assert q.sample(KEY, 0).shape == (0, 4, 2, 3)
    assert q.log_prob(np.ones((5, 1, 1, 3))).shape == (5, 4, 2)
    assert q.covariance().shape == (4, 2, 3, 3)
    assert q.kl_divergence(VonMisesFisher.uniform(3)).shape == (4, 2)
    close(jax.jit(jax.vmap(VonMisesFisher.entropy))(q), q.entropy(), 1e-6)
    doubled, _ = jax.lax.scan(lambda q, _: (q.from_natural(2 * q.natural), None), q, length=2)
    close(doubled.concentration, 4 * q.concentration, 1e-6)
    close(pickle.loads(pickle.dumps(q)).mean, q.mean)
    with pytest.raises(dataclasses.FrozenInstanceError):
        q.concentration = 1
    half = VonMisesFisher(jnp.ones(3, jnp.bfloat16), 2.0)
    assert half.sample(KEY).dtype == half.entropy().dtype == half.mean.dtype == jnp.bfloat16


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: VonMisesFisher([1.0], 1.0), "dim >= 2"),
        (lambda: VonMisesFisher.uniform(1), "dim must be at least 2"),
        (lambda: VonMisesFisher([1.0, 0], [1, -2]), "must not be negative, got -2"),
        (lambda: VonMisesFisher([0.0, 0], 1.0), "mean_direction is zero"),
        (lambda: VonMisesFisher(np.ones((2, 3)), np.ones(3)), "do not broadcast"),
        (lambda: VonMisesFisher.from_mean([1.0, 0.1]), "inside the unit ball"),
        (lambda: VonMisesFisher.uniform(3).log_prob(np.ones(2)), "x has dim 2"),
        (lambda: VonMisesFisher.fit([[1, 0], [0, 0]]), "Row 1 of x is all zero"),
        (lambda: VonMisesFisher.fit(np.eye(2), [0, 0]), "zero for every row"),
        (lambda: VonMisesFisher.fit(scipy.sparse.eye(2)), "must be dense"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_bad_traced_input_is_nan():
    @jax.jit
    def values(m, kappa):
        q = VonMisesFisher(m, kappa)
        return jnp.append(q.sample(KEY), jnp.stack([q.entropy(), q.log_prob(jnp.ones(3))]))

    assert np.isnan(values(axis(3), -1.0)).all()
    assert np.isnan(values(np.zeros(3), 1.0)).all()
    assert np.isnan(values(np.float32([np.nan, 1, 1]), 1.0)).all()
