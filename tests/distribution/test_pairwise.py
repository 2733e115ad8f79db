from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import vonmises_fisher

from tests import reference
from tests.helpers import by_dtype, close, unit
from vmfjax import VonMisesFisher

RNG = np.random.default_rng(0)


def test_values_have_the_stated_accuracy(dtype):
    dim, tol = 20, by_dtype(dtype, 5e-7, 1e-15)
    kappa = np.float32([[1e-3, 1, 30], [1e3, 1e5, 1e8]]).astype(dtype)
    m = dtype(RNG.normal(size=(2, 3, dim)))
    x = np.concatenate([3 * m.reshape(6, dim), dtype(RNG.normal(size=(2, dim)))]).reshape(4, 2, dim)
    q = VonMisesFisher(m, kappa)
    exact = [reference.at_kappa(float(k), dim) for k in kappa.flat]
    g, r, kl = (np.float64([getattr(e, n) for e in exact]) for n in ("log_normalizer", "r", "kl"))
    m, k = unit(np.longdouble(m)).reshape(6, dim), np.float64(kappa).ravel()
    log_prob = k * (unit(np.longdouble(x)) @ m.T) - g - float(reference.log_area(dim))
    ours = np.asarray(q.pairwise_log_prob(x))
    assert ours.shape == (4, 2, 2, 3)
    assert np.all(abs(np.reshape(ours, (4, 2, 6)) - log_prob) <= tol * (k + dim))
    divergence = kl[:, None] + g - r[:, None] * k * (m @ m.T)
    ours = np.asarray(q.pairwise_kl(q))
    assert ours.shape == (2, 3, 2, 3) and ours.min() >= 0
    assert np.all(abs(ours.reshape(6, 6) - divergence) <= tol * (k + kl[:, None]))
    close(q[0, 2].pairwise_log_prob(x[0, 0]), vonmises_fisher(m[2], 30).logpdf(m[0]), 1e-5)


def test_gradients_are_those_of_the_elementwise_methods(x64, light):
    def pairwise(q, p, x):
        return q.pairwise_log_prob(x) + p.pairwise_kl(q)

    def elementwise(q, p, x):
        return q.log_prob(x[:, None]) + p[:, None].kl_divergence(q)

    eta, other, x = RNG.normal(size=(3, 4, 3))
    eta[0] = other[1] = 0

    def gradients(f):
        def loss(eta, other, x):
            return jnp.sin(f(*map(VonMisesFisher.from_natural, (eta, other)), x)).sum()

        return jax.jit(jax.grad(loss, (0, 1, 2)))(eta, other, x)

    close(gradients(pairwise), gradients(elementwise), atol=1e-12)


@pytest.mark.parametrize("method", ["pairwise_log_prob", "pairwise_kl", "pairwise_log_mgf"])
def test_nothing_has_the_size_of_rows_times_classes_times_dim(light, method):
    def loss(eta, x):
        q = VonMisesFisher.from_natural(eta)
        return getattr(q, method)(x if "log" in method else VonMisesFisher.from_natural(x)).sum()

    shapes = (jax.ShapeDtypeStruct((n, 512), np.float32) for n in (1000, 256))
    memory = jax.jit(jax.grad(loss, (0, 1))).lower(*shapes).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 0.05 * (4 * 256 * 1000 * 512)


@pytest.mark.parametrize("asked", [None, "bfloat16"])
def test_the_precision_is_the_highest_unless_another_is_asked_for(asked):
    def scores(eta):
        q = VonMisesFisher.from_natural(eta)
        return q.pairwise_log_prob(eta).sum() + q.pairwise_kl(q).sum()

    with jax.default_matmul_precision(asked):
        text = jax.jit(jax.grad(scores)).lower(np.ones((4, 3), np.float32)).as_text()
    assert "dot_general" in text and ("HIGHEST" in text) == (asked is None)


def test_concentrations_whose_squares_overflow(dtype, light):
    """There Φ(η) is ‖η‖ to the last digit, so the log MGF of a short t is t·m."""
    huge, (m, t) = by_dtype(dtype, 1e20, 1e160), unit(RNG.normal(size=(2, 2, 3)))
    q = VonMisesFisher(dtype(m), dtype([huge, 3]))
    t = dtype([*t, 0 * t[0], huge * t[0]])
    close(q.pairwise_log_mgf(t)[:3], q.log_mgf(t[:3, None]), 1e-5, 1e-6)
    close(q.pairwise_log_mgf(t)[3] / huge, [np.linalg.norm(m[0] + t[0]) - 1, 1], atol=1e-6)
    close(jax.grad(lambda t: q.pairwise_log_mgf(t)[:, 0].sum())(t)[:3], [m[0]] * 3, atol=1e-6)
    close(q.pairwise_log_overlap(q), q[:, None].product(q)[1], atol=1e-6 * huge)
    assert np.isfinite([q.pairwise_kl(q), q.pairwise_log_prob(t[:2])]).all()


@pytest.mark.parametrize("dim", [3, 64, 768])
@pytest.mark.parametrize("kappa", [2e4, 1e6, 1e8])
def test_tight_members_agree_with_the_elementwise_methods(dtype, light, dim, kappa):
    """The members are about as far apart as they are wide. Two are broad, and one is uniform."""
    rng, kappa = np.random.default_rng(dim), kappa * by_dtype(dtype, 1, 1e5)
    m = dtype(unit(unit(rng.normal(size=dim)) + rng.normal(size=(6, dim)) / np.sqrt(kappa)))
    kappas = dtype([kappa, kappa / 2, kappa, 30, 0.5, 0])
    t = dtype(rng.normal(size=(6, dim)) * np.array([0, 1e-3, 1, 1, 30, 30])[:, None])
    found, expected = (tight_scores(pairwise, m, kappas, t) for pairwise in (True, False))
    close(found[0], expected[0], 2e-6, 0.03)
    assert np.all(abs(found[1] - expected[1]) <= 0.03 + 1e-5 * np.abs(expected).sum(axis=0))


@partial(jax.jit, static_argnums=0)
def tight_scores(pairwise, m, kappa, t):
    """All four kinds of scores, and their derivatives in log κ."""

    def scores(kappa):
        q = VonMisesFisher(m, kappa)
        if pairwise:
            found = q.pairwise_log_prob(m), q.pairwise_log_mgf(t)
            return jnp.stack([*found, q.pairwise_kl(q), q.pairwise_log_overlap(q)])
        found = q.log_prob(m[:, None]), q.log_mgf(t[:, None])
        return jnp.stack([*found, q[:, None].kl_divergence(q), q[:, None].product(q)[1]])

    return jax.jvp(scores, (kappa,), (kappa * (1 + jnp.arange(6) % 2),))


def test_tight_members_beside_uniform_ones_have_the_same_gradients(x64, light):
    eta = np.array([[0, 0, 0], [1e9, 3e4, 0], [1e9, 0, 0], [1, 2, 3.0]])

    def loss(eta, pairwise):
        q = VonMisesFisher.from_natural(eta)
        if pairwise:
            return (
                q.pairwise_kl(q) / 1e9 + q.pairwise_log_overlap(q) + q.pairwise_log_mgf(eta)
            ).sum()
        rows = q[:, None]
        return (rows.kl_divergence(q) / 1e9 + rows.product(q)[1] + q.log_mgf(eta[:, None])).sum()

    close(
        *(jax.jit(jax.grad(loss), static_argnums=1)(eta, way) for way in (True, False)), atol=1e-7
    )
