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
