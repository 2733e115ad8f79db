"""Charts, shapes, the usual methods and bad input."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import factorial
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests import reference
from tests.helpers import KEY, all_finite, axis, close, unit
from vmfjax import VonMisesFisher

pytestmark = pytest.mark.usefixtures("light")


def test_zero_concentration_is_uniform(dtype):
    def values(m, kappa):
        q = VonMisesFisher(m, kappa)
        kl = q.kl_divergence(VonMisesFisher.uniform(4, dtype))
        return jnp.stack([q.entropy(), -q.log_prob(m), q.kl_to_uniform(), kl])

    area = np.log(2 * np.pi**2)
    close(jax.jit(values)(axis(4, dtype), 0.0), [area, area, 0, 0], 1e-6)
    by_direction, by_kappa = jax.jit(jax.jacrev(values, (0, 1)))(axis(4, dtype), dtype(0))
    close(by_direction, np.zeros((4, 4)))
    close(by_kappa, [0, -1, 0, 0])


def on_the_globe(eta):
    """φ and μ, from the power series of sinh κ / κ."""
    series = 4 * np.pi / factorial(np.arange(15, 0, -2))
    total, slope = (jnp.polyval(c, eta @ eta) for c in (series, np.polyder(series)))
    return jnp.log(total), 2 * slope / total * eta


@pytest.mark.parametrize("chart", ["from_natural", "from_mean"])
def test_two_derivatives_in_each_chart(x64, chart):
    x, other = unit(np.array([1.0, 2, -2])), np.array([0, 0.3, 0.3])

    # Each is in a batch with another, which gives the divergence both ways round.
    def ours(v):
        eta = jnp.stack([v, other])
        given = eta if "natural" in chart else jax.vmap(on_the_globe)(eta)[1]
        q = getattr(VonMisesFisher, chart)(given)
        kl = q.kl_divergence(q[::-1])
        return jnp.stack([q.log_prob(x), q.entropy(), kl, q.mean @ x, q.natural @ x])

    def plain(v):
        phi, mu = jax.vmap(on_the_globe)(eta := jnp.stack([v, other]))
        entropy = phi - jnp.vecdot(eta, mu)
        kl = phi[::-1] - jnp.vecdot(eta[::-1], mu) - entropy
        return jnp.stack([eta @ x - phi, entropy, kl, mu @ x, eta @ x])

    def jets(f):
        def first(v):
            jacobian, value = jax.jacrev(lambda v: (f(v),) * 2, has_aux=True)(v)
            return jacobian, (value, jacobian)

        return jax.jit(jax.jacfwd(first, has_aux=True))

    actual, expected = jets(ours), jets(plain)
    for v in np.zeros(3), np.array([0.12, -0.4, 0.08]):
        for a, b in zip(*(jax.tree.leaves(f(v)) for f in (actual, expected)), strict=True):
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
    jacobian = jax.jit(jax.jacrev(lambda v: VonMisesFisher.from_unconstrained(v).mean))
    for small in v[0], v[2]:
        close(jacobian(small), np.eye(3) / np.sqrt(3), atol=1e-6)


def test_the_usual_methods_in_three_dimensions():
    m, kappa = unit(np.array([1.0, -2, 2])), 4.0
    q, p = VonMisesFisher(m, kappa), VonMisesFisher([0.0, 1, 0], [2.0, 0.0])
    r = 1 / np.tanh(kappa) - 1 / kappa
    variance = r / kappa + (1 - 3 * r / kappa - r * r) * m * m
    close(q.mode, m, 1e-6)
    close(q.variance(), variance, 1e-5)
    close(q.stddev(), np.sqrt(variance), 1e-5)
    close(
        q.cross_entropy(p), np.log(4 * np.pi * np.r_[np.sinh(2) / 2, 1]) - [2 * r * m[1], 0], 1e-6
    )
    x, log_prob = q.sample_and_log_prob(KEY, 5)
    close(x, q.sample(KEY, 5), atol=1e-6)
    close(log_prob, vonmises_fisher(m, kappa).logpdf(x), atol=1e-5)
    close(q.prob(x), vonmises_fisher(m, kappa).pdf(x), 1e-5)


def test_a_draws_own_log_prob_has_the_gradient_of_log_prob(x64):
    def difference(eta):
        q = VonMisesFisher.from_natural(eta)
        x, log_prob = q.sample_and_log_prob(KEY)
        return (log_prob - q.log_prob(x)).sum()

    eta = np.outer([0, 0.1, 5], [1.0, -2, 2])
    close(jax.jit(jax.grad(difference))(eta), np.zeros((3, 3)), atol=1e-12)


def test_indexing_reaches_only_the_batch_axes():
    eta = np.float32(np.random.default_rng(0).normal(size=(4, 2, 3)))
    q, members = VonMisesFisher.from_natural(eta), np.arange(8).reshape(4, 2)
    mask = members % 3 == 0
    for index in -1, np.s_[..., 1], np.s_[1:, None], ([3, 0], [1, 1]), mask, jnp.array([2, 2]):
        part, expected = q[index], eta.reshape(8, 3)[members[index]]
        close(np.asarray(part.concentration)[..., None] * np.asarray(part.mode), expected, 1e-6)
    for index in 4, (0, 0, 0), np.s_[..., 2]:
        with pytest.raises(IndexError, match=r"batch shape \(4, 2\)"):
            q[index]
    with pytest.raises(TypeError, match="not iterable"):
        list(q)


def test_shapes_and_pytree():
    q = VonMisesFisher(np.ones((4, 1, 3)), [1, 2])
    assert (q.batch_shape, q.event_shape) == ((4, 2), (3,))
    assert q.sample(KEY, (5, 6)).shape == (5, 6, 4, 2, 3)
    assert q.sample(KEY, np.array([2])).shape == (2, 4, 2, 3)
    assert VonMisesFisher.uniform(4).sample(KEY, 0).shape == (0, 4)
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


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision_gives_densities_in_float32(half):
    q, x = (
        VonMisesFisher.from_natural(10 * jnp.eye(3, 4096, dtype=half)),
        jnp.eye(1, 4096, dtype=half),
    )
    exact, area = reference.at_kappa(10.0, 4096), reference.log_area(4096)
    scores = np.array([10, 0, 0]) - float(exact.log_normalizer + area)
    close([q.pairwise_log_prob(x)[0], q.log_prob(x)], [scores, scores], atol=3e-3)
    close(vmf.log_partition(q.natural)[0], exact.log_normalizer + area, atol=3e-3)
    close(q.entropy()[0], area - exact.kl, atol=3e-3)
    close(q.pairwise_kl(q)[0, 1], 10 * exact.r, 1e-4)
    draws, log_prob = q.sample_and_log_prob(KEY)
    wide = log_prob, q.kl_to_uniform(), q.kl_divergence(q), q.cross_entropy(q)
    wide += vmf.negative_entropy(q.mean), vmf.bregman_divergence(q.mean, q.mean)
    assert {a.dtype for a in wide} == {np.dtype(np.float32)}
    assert {a.dtype for a in (draws, q.sample(KEY), q.mean, q.mode)} == {np.dtype(half)}

    def loss(eta):
        return -jax.nn.log_softmax(VonMisesFisher.from_natural(eta).pairwise_log_prob(x))[0, 1]

    shares = np.exp(scores - scores[0]) / np.exp(scores - scores[0]).sum() - [0, 1, 0]
    gradient = shares[:, None] * (np.eye(1, 4096) - float(exact.r) * np.eye(3, 4096))
    close(jax.jit(jax.grad(loss))(q.natural), gradient, 0.01, 1e-6)


@pytest.mark.parametrize("kind", [">f4", ">f8", ">i2", np.longdouble])
def test_arrays_that_jax_does_not_take(kind):
    m, x, kappa = (np.array(a, kind) for a in ([0, 3, 4], [[1, 2, 2], [2, 1, -2]], [7]))
    expected = vonmises_fisher([0, 0.6, 0.8], 7).logpdf(np.float64(x) / 3)
    q = VonMisesFisher(m, kappa)
    batch = vmf.Mixture(np.ones((2, 1), kind), q)
    for log_prob in q.log_prob, q[0].pairwise_log_prob, batch.log_prob, batch[0].log_prob:
        close(log_prob(x), expected, 1e-5)
    close(jax.jit(lambda mixture: mixture.log_prob(x))(batch[0]), expected, 1e-5)
    close(VonMisesFisher.fit(x, np.ones(2, kind)).mean, [0.5, 0.5, 0], atol=1e-6)
    close(vmf.dphi(kappa, 3), 1 / np.tanh(7) - 1 / 7, 1e-6)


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
        (lambda: VonMisesFisher(np.eye(3), 1).log_prob(np.ones((2, 3))), "do not broadcast"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dim", [np.arange(2, 10), jnp.array([3]), [2, 3]])
def test_dim_is_one_static_integer(dim):
    with pytest.raises(TypeError, match="dim must be one static integer"):
        vmf.dpsi(0.5, dim)


def test_bad_traced_input_is_nan():
    @jax.jit
    def values(m, kappa):
        q = VonMisesFisher(m, kappa)
        return jnp.append(q.sample(KEY), jnp.stack([q.entropy(), q.log_prob(jnp.ones(3))]))

    assert np.isnan(values(axis(3), -1.0)).all()
    assert np.isnan(values(np.zeros(3), 1.0)).all()
    assert np.isnan(values(np.float32([np.nan, 1, 1]), 1.0)).all()


@pytest.mark.parametrize("half", [jnp.bfloat16, jnp.float16])
def test_half_precision_rounds_no_concentration_or_angle(half):
    for kappa in 1e5, 1030.0, np.array([100_001]):
        q = VonMisesFisher(half([0, 0, 1]), kappa)
        close([q.concentration, q.convolve(np.inf).concentration], [kappa] * 2, 1e-6)
        assert q.sample(KEY).dtype == q.convolve(kappa).dtype == half
    q = VonMisesFisher(jnp.ones(4096, half), 2048)
    close(reference.angle_law(float(angle := q.angle_quantile(0.9)), 2048, 4096)[0], 0.9, 1e-4)
    assert angle.dtype == q.angle_cdf(half(1)).dtype == np.float32


@pytest.mark.parametrize("build", [VonMisesFisher.from_mean, jax.jit(VonMisesFisher.from_mean)])
def test_a_unit_vector_is_the_mean_of_a_point_mass(dtype, build):
    for dim in 3, 768:
        m = unit(np.random.default_rng(0).normal(size=(500, dim)).astype(np.float32))
        q = build(dtype(m))
        assert np.all(q.concentration > 1e6)
        close(q.mean, m, atol=1e-6)
