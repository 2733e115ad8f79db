"""`log_mgf` and `product` against mpmath, in float32."""

import jax
import mpmath as mp
import numpy as np
import pytest

from tests import reference
from tests.helpers import close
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
