"""Convolutions, products and mixtures' moments, against mpmath from κ = 0 to 10⁸."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests import reference
from tests.helpers import KEY, by_dtype, circle, close, unit
from vmfjax import Mixture
from vmfjax import VonMisesFisher as V

pytestmark = pytest.mark.usefixtures("light")

KAPPAS = np.float32([0, 1e-3, 2, 300, 1e5, 1e8])
E = np.eye(3, dtype=np.float32)


def exact(kappa, dim):
    return reference.at_kappa(float(kappa), dim)


def assert_has_length(kappa, r, dim, tol):
    """Both r and 1 − r have the relative accuracy `tol`."""
    found = exact(kappa, dim)
    close([found.r, found.circular_variance], [r, 1 - r], tol)


def near_the_axis(kappa, dim, dtype):
    """Three directions that differ by about their spread, as floats and exactly."""
    spread = 1 / np.sqrt(1 + np.float64(kappa))
    m = np.pad(dtype(circle(spread * np.array([0, 1, -2]))), [(0, 0), (0, dim - 2)])
    plane = [mp.matrix(row[:2].tolist()) for row in m]
    return m, [v / mp.norm(v) for v in plane]


@pytest.mark.parametrize("dim", [2, 3, 768])
def test_convolve_multiplies_lengths(dtype, dim):
    def kappas(first, second):
        return V(np.eye(dim, dtype=dtype)[1], first[:, None]).convolve(second).concentration

    given, tol = dtype(KAPPAS), by_dtype(dtype, 2e-6, 1e-12)
    found, slopes = jax.jit(lambda a, b: jax.jvp(kappas, (a, b), (0 * a, 1 + 0 * b)))(given, given)
    for (i, j), kappa in np.ndenumerate(found):
        first, second = exact(KAPPAS[i], dim), exact(KAPPAS[j], dim)
        assert_has_length(kappa, first.r * second.r, dim, tol)
        close(slopes[i, j], first.r * second.variance / exact(kappa, dim).variance, 10 * tol)


def test_many_convolutions_lose_nothing():
    q = jax.lax.scan(lambda q, _: (q.convolve(1e7), None), V(E[2], 1e7), length=200)[0]
    assert_has_length(q.concentration, exact(1e7, 3).r ** 201, 3, 2e-5)
    close(q.mean_direction, E[2])
    close(V(E[0], [3, np.inf, np.inf]).convolve([np.inf, 3, np.inf]).concentration[:2], 3, 1e-6)
    assert V(E[0], np.inf).convolve(np.inf).concentration == np.inf
    assert np.isnan(jax.jit(q.convolve)(-1.0).concentration)


@pytest.mark.parametrize("dim", [2, 3, 768])
def test_prod_and_moment_matched(dtype, dim):
    shares, tol = [0.5, 0.25, 0.25], by_dtype(dtype, 1e-5, 1e-11)

    @jax.jit
    def both(m, kappa):
        whole, log_z = V(m, kappa).prod(-1)
        matched = Mixture(shares, V(m, kappa)).moment_matched()
        return whole.natural, log_z, matched.concentration, matched.mean

    for kappa in KAPPAS:
        (m, plane), kappas = near_the_axis(kappa, dim, dtype), dtype(kappa * np.array([1, 0.5, 1]))
        natural, log_z, matched, mean = both(m, kappas)
        laws = [exact(k, dim) for k in kappas]
        total = sum((law.kappa * v for law, v in zip(laws, plane, strict=True)), mp.zeros(2, 1))
        own = reference.at_kappa(mp.norm(total), dim).log_normalizer
        expected = own - sum(law.log_normalizer for law in laws) - 2 * reference.log_area(dim)
        close(natural[:2], list(total), atol=tol * kappa)
        close(log_z, expected, tol, tol)
        parts = (w * law.r * v for w, law, v in zip(shares, laws, plane, strict=True))
        average = sum(parts, mp.zeros(2, 1))
        assert_has_length(matched, mp.norm(average), dim, tol)
        close(mean[:2], list(average), atol=tol * float(mp.norm(average)))


def test_prod_along_each_axis_is_the_product_of_the_densities():
    q, x = V.from_natural(np.random.default_rng(0).normal(size=(4, 2, 3))), E[0]
    for axis in 0, 1, -2:
        whole, log_z = q.prod(axis)
        close(whole.log_prob(x) + log_z, q.log_prob(x).sum(axis), 1e-6)
    close(
        V(unit(np.ones(3)), np.full(8, 1e6)).prod()[1],
        7 * np.log(1e6 / 2 / np.pi) - np.log(8),
        1e-6,
    )
    nothing, log_z = q[:0, 0].prod()
    close([nothing.concentration, log_z], [0, np.log(4 * np.pi)], 1e-6)


GRID = circle(np.arange(1000) * np.pi / 500)  # The trapezoid rule is exact on a circle.


def test_an_expectation_and_its_gradients_are_unbiased():
    """The entropy of a batch of mixtures, which has a weight of 0 and a uniform component."""
    weights = np.float32([[0.5, 0.3, 0.2], [0.7, 0, 0.3]])
    natural = np.float32([[[3, 0], [-1, 4], [0, 0]], [[1, 1], [2, 0], [0, -2]]])

    def by_draws(weights, natural):
        mixture = Mixture(weights, V.from_natural(natural))
        return -mixture.expectation(mixture.log_prob, KEY, 100_000)

    def by_rule(weights, natural):
        masses = jax.nn.softmax(natural @ GRID.T)
        mass = jnp.einsum("bk,bkn->bn", weights / weights.sum(axis=1, keepdims=True), masses)
        return -jnp.sum(mass * jnp.log(mass * 500 / np.pi), axis=1)

    found, expected = (
        jax.jit(lambda *a, f=f: (f(*a), jax.grad(lambda *b: f(*b).sum(), (0, 1))(*a)))(
            weights, natural
        )
        for f in (by_draws, by_rule)
    )
    jax.tree.map(lambda a, b: close(a, b, atol=0.015), found, expected)


def test_what_an_expectation_passes_and_returns():
    mixture, shapes = Mixture([[1, 3, 0]] * 2, V(E, [[1e8], [0.0]] * np.ones(3))), []

    def f(x):
        shapes.append(x.shape)
        return {"x": x, "is": x[..., 0] > 0.9, "log": jnp.log(jnp.round(x[..., :2].sum(axis=-1)))}

    found = mixture.expectation(f, KEY, 5)
    assert shapes == [(5, 3, 2, 3)] and found["x"].shape == (2, 3)
    close([*found["x"][0], found["is"][0], found["log"][0]], [0.25, 0.75, 0, 0.25, 0], atol=1e-3)
    assert mixture[0].expectation(lambda x: jnp.log(jnp.round(abs(x[..., 0]))), KEY) == -np.inf


@pytest.mark.parametrize("batch", [(), (2,)])
def test_a_mixtures_draws_with_their_densities(batch):
    mixture = Mixture(np.tile([1, 3], (*batch, 1)), V(E[:2], [5.0, 40]))
    x, log_prob = mixture.sample_and_log_prob(KEY, 7)
    close(x, mixture.sample(KEY, 7), atol=1e-6)
    parts = [
        vonmises_fisher(m, k).logpdf(unit(np.float64(x))) for m, k in zip(E, [5, 40], strict=False)
    ]
    close(log_prob, logsumexp(np.stack(parts, -1), -1, [0.25, 0.75]), atol=2e-5)
    half = Mixture(mixture.weights, V(jnp.bfloat16(E[:2]), 1e6))
    x, log_prob = half.sample_and_log_prob(KEY, 99)
    assert (half.dtype, x.dtype, half.event_shape) == (jnp.bfloat16, jnp.bfloat16, (3,))
    close(log_prob.mean(), np.log(1e6 / 2 / np.pi) - 1 - 0.56, atol=0.4)


def test_mistakes_are_named():
    q = V(E, 2.0)
    mixture = Mixture(np.ones(3), q)
    for call, error, message in [
        (lambda: q.prod(1), ValueError, r"axis 1 is not an axis of the batch shape \(3,\)"),
        (lambda: q[0].prod(), ValueError, "axis 0"),
        (lambda: q.prod(0.5), TypeError, "axis must be"),
        (lambda: q.convolve(-1), ValueError, "concentration must not be negative"),
        (lambda: q.convolve([1, 2]), ValueError, "of concentration do not broadcast"),
        (lambda: q.convolve(np.ones((3, 1))), ValueError, "drop its last axis"),
        (lambda: V(np.ones((4, 8)), np.ones((4, 1))), ValueError, "drop its last.*every value"),
        (lambda: V(np.ones((4, 2, 8)), np.ones((4, 2, 1))), ValueError, "drop its last axis"),
        (lambda: vmf.SufficientStatistics(np.ones((3, 1)), E), ValueError, r"counts\[\.\.\., 0\]"),
        (lambda: q.kl_divergence(mixture), TypeError, r"p\.log_prob\(q\.sample"),
        (lambda: mixture.expectation(jnp.sum, KEY), ValueError, r"leading axes.*\(1, 3\)"),
        (lambda: mixture.expectation(jnp.sin, KEY, 0), ValueError, "n_draws must be at least 1"),
        (lambda: Mixture(np.ones(3), E), ValueError, "inside the unit ball"),
    ]:
        with pytest.raises(error, match=message):
            call()
    assert V(np.ones((1, 4, 8)), np.ones((4, 1))).batch_shape == (4, 4)
