from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vmfjax as vmf
from tests import reference
from tests.helpers import by_dtype, close, unit

pytestmark = pytest.mark.usefixtures("light")

DIRECTION = unit(np.array([1.0, -2, 0.5, 3, 0]))


@partial(jax.jit, static_argnums=0)
def derivatives(f, x):
    return jax.grad(f)(x), jax.hessian(f)(x)


@pytest.mark.parametrize("r", [0, 1e-20, 0.3, 0.9])
def test_values_gradients_and_hessians(dtype, r):
    exact, area = reference.at_length(r, 5), reference.log_area(5)
    mean, natural = dtype(r * DIRECTION), dtype(float(exact.kappa) * DIRECTION)
    outer = np.outer(DIRECTION, DIRECTION)
    across = r / float(exact.kappa) if r else 1 / 5
    covariance = across * (np.eye(5) - outer) + float(exact.variance) * outer
    precision, tol = np.linalg.inv(covariance), by_dtype(dtype, 4e-6, 1e-13)
    for f, to_dual, x, dual, value, second, operator in [
        (
            vmf.negative_entropy,
            vmf.mean_to_natural,
            mean,
            natural,
            exact.kl - area,
            precision,
            vmf.hessian,
        ),
        (
            vmf.log_partition,
            vmf.natural_to_mean,
            natural,
            mean,
            exact.log_normalizer + area,
            covariance,
            vmf.variance_function,
        ),
    ]:
        close(f(x), value, tol, tol)
        close(to_dual(x), dual, tol)
        close(derivatives(f, x)[0], dual, tol)
        close(derivatives(f, x)[1], second, atol=tol * second.max())
        close(operator(mean).to_dense(), second, atol=tol * second.max())


def test_third_derivatives_near_the_origin(x64):
    dense = jax.jit(jax.jacfwd(lambda m: vmf.hessian(m).to_dense()))
    third = jax.jit(jax.jacfwd(jax.hessian(vmf.negative_entropy)))
    for r in 0, 1e-9, 0.8:
        close(third(r * DIRECTION), dense(r * DIRECTION), 1e-10, 1e-20)


def test_operator_matches_its_dense_form(x64):
    rng = np.random.default_rng(0)
    mean = unit(rng.normal(size=(3, 5))) * [[0], [0.4], [0.95]]
    columns = rng.normal(size=(5, 2))
    for operator in vmf.hessian(mean), jax.jit(jax.vmap(vmf.variance_function))(mean):
        dense = np.asarray(operator)
        assert operator.shape == dense.shape == (3, 5, 5)
        close(operator @ columns, dense @ columns, 1e-12)
        close(columns.T @ operator, columns.T @ dense, 1e-12)
        close(operator @ columns[:, 0], dense @ columns[:, 0], 1e-12)
        close(operator.matvec(mean), np.einsum("bij,bj->bi", dense, mean), 1e-12)
        close(operator.diagonal(), np.einsum("bii->bi", dense), 1e-12)
        close(operator.trace(), np.einsum("bii->b", dense), 1e-12)
        close(operator.logdet(), np.linalg.slogdet(dense)[1], 1e-12)
        close(operator.inverse(), np.linalg.inv(dense), atol=1e-11)


def test_variance_function_in_a_million_dimensions():
    mean = jnp.zeros(10**6).at[3].set(0.75)
    variance = vmf.variance_function(mean)
    close(variance.trace(), 1 - 0.75**2, 1e-6)
    close((variance @ mean)[3], 0.75 * reference.at_length(0.75, 10**6).variance, 1e-6)


@pytest.mark.parametrize("a, b", [(0.5, 0.50001), (1e-4, 0), (0.1, 0.9), (0.9, 0.1), (0.6, 0.75)])
def test_bregman_divergence_keeps_relative_accuracy(dtype, a, b):
    a, b = np.float32(a).item(), np.float32(b).item()
    p, q = reference.at_length(a, 5), reference.at_length(b, 5)
    axis = np.eye(5, dtype=dtype)
    for other, cosine in (axis[0], 1), (axis[1], 0):
        exact = p.kl + q.log_normalizer - q.kappa * p.r * cosine
        close(vmf.bregman_divergence(a * axis[0], b * other), exact, by_dtype(dtype, 5e-6, 1e-13))


@given(st.lists(st.floats(-0.5, 0.5, width=32), min_size=6, max_size=6))
def test_bregman_divergence_is_a_divergence(values):
    a, b = np.float32(values).reshape(2, 3)
    assert vmf.bregman_divergence(a, b) >= 0
    assert vmf.bregman_divergence(a, a) == 0


def test_bregman_hessian_is_the_fisher_information(x64):
    hessian = jax.jit(jax.hessian(vmf.bregman_divergence, 1))
    for mean in 0 * DIRECTION, 0.6 * DIRECTION:
        close(hessian(mean, mean), vmf.hessian(mean), atol=1e-12)


def test_extremes_shapes_and_errors():
    close(vmf.natural_to_mean(np.float32([3e30, 4e30])), [0.6, 0.8], 1e-6)
    close(vmf.log_partition(np.float32([3e30, 4e30])), 5e30, 1e-6)
    assert vmf.mean_to_natural([1, 0]).tolist() == [np.inf, 0]
    assert np.isnan(vmf.negative_entropy([1.0, 0.5]))
    assert vmf.bregman_divergence(np.zeros((4, 1, 3)), np.zeros((2, 3))).shape == (4, 2)
    assert vmf.mean_to_natural(jnp.zeros(3, jnp.bfloat16)).dtype == jnp.bfloat16
    with pytest.raises(ValueError, match="last axis"):
        vmf.log_partition(np.zeros((4, 1)))
    with pytest.raises(ValueError, match="b has dim 2"):
        vmf.bregman_divergence(np.zeros(3), np.zeros(2))
