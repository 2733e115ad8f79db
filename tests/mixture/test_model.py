import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from scipy.special import logsumexp, softmax
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import KEY, by_dtype, close, planted, unit
from vmfjax.sklearn import VonMisesFisherMixture


def scipy_scores(mixture, x):
    parts = zip(mixture.weights, mixture.mean_directions, mixture.concentrations, strict=True)
    return np.column_stack(
        [np.log(w) + vonmises_fisher(unit(np.float64(m)), float(k)).logpdf(x) for w, m, k in parts]
    )


def test_agrees_with_scipy(dtype, start):
    x = planted()[0]
    scores, tol = scipy_scores(start, x), by_dtype(dtype, 1e-5, 1e-12)
    for rows in dtype(3 * x), scipy.sparse.csr_array(dtype(x)):
        close(start.log_prob(rows), logsumexp(scores, axis=1), atol=tol)
        close(start.responsibilities(rows), softmax(scores, axis=1), atol=tol)
        close(start.predict(rows), scores.argmax(axis=1))
    assert start.log_prob(x[0]).shape == ()
    assert start.responsibilities(x[:6].reshape(2, 3, 6)).shape == (2, 3, 3)


def test_samples_have_the_mixture_mean(start):
    draws = start.sample(KEY, (400, 500))
    assert draws.shape == (400, 500, 6)
    close(np.float64(draws).mean(axis=(0, 1)), start.weights @ start.means, atol=0.004)

    def first(weights, means):
        return vmf.Mixture(weights, means).sample(KEY, 100_000)[:, 0].mean()

    by_weights, by_means = jax.jit(jax.grad(first, (0, 1)))(start.weights, start.means)
    assert np.isnan(by_weights).all()
    close(by_means, np.outer(start.weights, np.eye(6)[0]), atol=0.01)


def test_gradient_at_a_uniform_component(x):
    def total(means):
        return vmf.Mixture([1.0], means).log_prob(x).mean()

    close(jax.grad(total)(jnp.zeros((1, 6)))[0], 6 * x.mean(axis=0), atol=1e-5)


def test_constant_weights_inside_jit(start):
    rebuilt = jax.jit(lambda means: vmf.Mixture(start.weights, means))(start.means)
    close(rebuilt.weights, [0.2, 0.3, 0.5], 1e-6)


def test_bad_arguments(start, x):
    for weights in [1, -1, 1], [0, 0, 0], [np.nan, 1, 1], [1, 1]:
        with pytest.raises(ValueError, match="weights must"):
            vmf.Mixture(weights, start.means)
    with pytest.raises(ValueError, match="x has dim 5"):
        start.predict(x[:, 1:])
    assert jax.jit(start.predict)(np.zeros((2, 6))).tolist() == [-1, -1]


def test_float64_rows_under_a_tight_float32_mixture(x64):
    direction = unit(np.float32([1, 2, 3]))
    mixture = vmf.Mixture(np.float32([1]), vmf.VonMisesFisher(direction[None], np.float32(1e7)))
    x = unit(direction + 3e-4 * np.random.default_rng(0).normal(size=(5, 3)))
    close(mixture.log_prob(x), scipy_scores(mixture, x)[:, 0], atol=1e-6)


def test_log_responsibilities_have_a_slope_where_responsibilities_underflow(light):
    directions, x = np.float32(np.eye(3, 384)), np.float32(unit(np.eye(2, 384) + 0.01))

    def wrong(kappa, weights):
        mixture = vmf.Mixture(weights, vmf.VonMisesFisher(directions, kappa))
        return mixture.log_responsibilities(x[0])[..., 1].sum()

    gap = x[0, 0] - x[0, 1]
    for weights in np.float32([1, 3, 0]), np.float32([[1, 3, 0]]):  # One mixture, and a batch.
        found = jax.jit(jax.value_and_grad(wrong))(np.float32(500), weights)
        close(
            [*found, wrong(500.0, weights)],
            [np.log(3) - 500 * gap, -gap, np.log(3) - 500 * gap],
            1e-5,
        )
    model = VonMisesFisherMixture(2, concentration=500.0, init=x).fit(x.repeat([1, 3], axis=0))
    logs = model.predict_log_proba(np.r_[x[:1], 0 * x[:1]])
    assert model.predict_proba(x)[0, 1] == 0
    close(logs, [[0, np.log(3) - 500 * (1 - x[0] @ x[1])], np.log([0.25, 0.75])], 1e-5, 1e-6)
