"""`log_mgf`, `product` and their pairwise forms, against mpmath."""

import jax
import mpmath as mp
import numpy as np
import pytest

from tests import reference
from tests.helpers import by_dtype, close
from vmfjax import VonMisesFisher

KAPPAS = np.float32([0, 1e-3, 0.9, 1.5, 40, 1e3, 1e6, 1e10])


def in_plane(vectors, dim):
    return np.pad(np.float32(vectors), [(0, 0), (0, dim - 2)])


def exact_sum(kappa, t, dim):
    """Φ − Φ(0) at (κ, 0) + t, and the mean there."""
    eta = mp.matrix([mp.mpf(float(kappa)) + t[0], t[1]])
    exact = reference.at_kappa(mp.norm(eta), dim)
    return exact.log_normalizer, eta * exact.r / (mp.norm(eta) or 1)


def assert_within(found, expected):
    expected = np.array(expected, float)
    close((np.asarray(found) - expected) / np.maximum(1, abs(expected)), 0, atol=1e-5)


@pytest.mark.parametrize("dim", [3, 19, 768])
def test_log_mgf_and_its_gradients(dim):
    kappa = np.repeat(KAPPAS, 4)
    t = np.float32([[[7, 7], [0, -0.25], [-k, 0], [-0.4 * k, 2 + 0.3 * k]] for k in KAPPAS])
    t, m = t.reshape(-1, 2), in_plane([[1, 0]], dim)[0]

    def f(m, kappa, t):
        return VonMisesFisher(m, kappa).log_mgf(t)

    each = jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1, 2)), (None, 0, 0)))
    values, (by_m, by_kappa, by_t) = each(m, kappa, in_plane(t, dim))
    for i, (k, shift) in enumerate(zip(kappa.tolist(), t.tolist(), strict=True)):
        (after, mean), before = exact_sum(k, shift, dim), reference.at_kappa(k, dim)
        assert_within(values[i], after - before.log_normalizer)
        assert_within([*by_t[i, :2], by_kappa[i]], [*mean, mean[0] - before.r])
        assert_within(by_m[i, 1], k * mean[1])


@pytest.mark.parametrize("dim", [3, 19, 768])
def test_product_and_its_gradients(dim):
    cases = [
        (a, b, m)
        for a in [*KAPPAS[::2].tolist(), 1e10]
        for b in (0, 1.5, a)
        for m in ((1, 0), (0, 1), (-1, 0))
    ]
    first, second, directions = (np.float32(a) for a in zip(*cases, strict=True))

    def f(a, b, m):
        both, log_z = VonMisesFisher(in_plane([[1, 0]], dim)[0], a).product(VonMisesFisher(m, b))
        return log_z, both.natural

    each = jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1), has_aux=True)))
    (values, natural), slopes = each(first, second, in_plane(directions, dim))
    close(natural[:, :2], first[:, None] * [1, 0] + second[:, None] * directions, 1e-6)
    for i, (a, b, m) in enumerate(cases):
        log_normalizer, mean = exact_sum(a, [b * m[0], b * m[1]], dim)
        q, p = reference.at_kappa(a, dim), reference.at_kappa(b, dim)
        log_z = log_normalizer - q.log_normalizer - p.log_normalizer - reference.log_area(dim)
        assert_within(values[i], log_z)
        assert_within([s[i] for s in slopes], [mean[0] - q.r, mp.fdot(mean, m) - p.r])


def test_the_product_is_the_product_of_the_densities():
    rng = np.random.default_rng(0)
    q, p = (VonMisesFisher.from_natural(5 * rng.normal(size=s)) for s in ((2, 1, 4), (3, 4)))
    (both, log_z), x = q.product(p), rng.normal(size=4)
    close(q.log_prob(x) + p.log_prob(x), log_z + both.log_prob(x), atol=2e-5)
    with pytest.raises(ValueError, match="t has dim 3"):
        q.log_mgf(np.ones(3))


@pytest.mark.parametrize("dim", [2, 3, 768])
def test_a_tiny_log_mgf_keeps_its_digits(dim):
    kappa, t = np.float32([0, 1e-3, 0.5, 1, 1]), np.float32([1e-3, 1e-8, 1e-8, 1e-6, 0.7])
    found = VonMisesFisher(in_plane([[1, 0]], dim), kappa).log_mgf(in_plane(np.c_[t, 0 * t], dim))
    for value, k, shift in zip(found, kappa.tolist(), t.tolist(), strict=True):
        exact = exact_sum(k, [shift, 0], dim)[0] - reference.at_kappa(k, dim).log_normalizer
        close(value, exact, 2e-6)


@pytest.mark.parametrize("dim", [3, 768])
def test_every_member_against_every_other(dtype, dim):
    """Among the pairs are η = 0, t = −η, and a t that nearly cancels η."""
    kappa = np.float32([0, 1e-3, 1.5, 40, 1e3, 1e6])
    t = np.float32([[7, 7], [-1e6, 3], *([-k, 0] for k in kappa)])
    # A rotation keeps the rounding of a product from vanishing, as it would along an axis.
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, 2)))[0].T
    eta, t = dtype(kappa[:, None] * turn[0]), dtype(t @ turn)
    q, p = VonMisesFisher.from_natural(eta), VonMisesFisher.from_natural(t)

    def exact(vectors):
        lengths = np.linalg.norm(np.longdouble(vectors), axis=-1)
        return np.vectorize(lambda k: float(reference.at_kappa(float(k), dim).log_normalizer))(
            lengths
        )

    log_mgf = exact(np.longdouble(t)[:, None] + eta) - exact(eta)
    overlap = log_mgf.T - exact(t) - float(reference.log_area(dim))
    bound = by_dtype(dtype, 1e-6, 3e-15) * (1 + kappa + np.linalg.norm(t, axis=1)[:, None])
    assert np.all(abs(q.pairwise_log_mgf(t) - log_mgf) <= bound)
    assert np.all(abs(q.pairwise_log_overlap(p) - overlap) <= bound.T + dim * bound.min())
    assert q[:, None].pairwise_log_overlap(p[None]).shape == (6, 1, 1, 8)


def test_the_pairwise_gradients_are_the_means_of_the_sums(light):
    eta = np.float32([[0, 0, 0], [3, 4, 0], [0, 60, 80]])

    def total(eta, t):
        return VonMisesFisher.from_natural(eta).pairwise_log_mgf(t).sum()

    def mean(v):  # For D = 3, r = coth κ − 1/κ.
        kappa = np.maximum(np.linalg.norm(np.float64(v), axis=-1, keepdims=True), 1e-3)
        return (1 / np.tanh(kappa) - 1 / kappa) / kappa * v

    by_eta, by_t = jax.jit(jax.grad(total, (0, 1)))(eta, -eta)
    close(by_t, mean(eta - eta[:, None]).sum(axis=1), atol=1e-4)
    close(by_eta, (mean(eta - eta[:, None]) - mean(eta)).sum(axis=0), atol=1e-4)
