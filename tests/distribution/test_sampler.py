import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from bench.variance import least_mean_square
from tests import reference
from tests.compiling import lightly
from tests.helpers import KEY, all_finite, angle_grid, by_dtype, close, unit
from vmfjax import VonMisesFisher
from vmfjax._distribution.sampling.latitude import Latitude
from vmfjax._distribution.sampling.reparameterization import rate


@pytest.mark.parametrize(
    "dim, n", [(2, 200_000), (3, 200_000), (4, 200_000), (5, 200_000), (300, 20_000)]
)
def test_law(dtype, dim, n):
    rng = np.random.default_rng(dim)
    for i, kappa in enumerate([0, 0.5, 7, 400, 1e8]):
        q = VonMisesFisher(dtype(rng.normal(size=dim)), kappa)
        x, m = np.float64(q.sample(jax.random.key(i), n)), unit(np.float64(q.mean_direction))
        close(np.linalg.norm(x, axis=1), 1, by_dtype(dtype, 1e-6, 1e-14))
        across = x - np.outer(x @ m, m)
        angle = np.arctan2(np.linalg.norm(across, axis=1), x @ m)
        assert stats.kstest(angle, np.interp, angle_grid(kappa, dim), method="asymp").pvalue > 1e-4
        # The rest is uniform on a sphere of one dimension less.
        probe = rng.normal(size=dim)
        w = (unit(across) if dim > 2 else across) @ unit(probe - (probe @ m) * m)
        if dim == 2:
            assert stats.binomtest(int((w > 0).sum()), n).pvalue > 1e-4
        else:
            law = stats.beta(dim / 2 - 1, dim / 2 - 1, -1, 2)
            assert stats.kstest(w, law.cdf, method="asymp").pvalue > 1e-4


@pytest.mark.parametrize(
    "dim, kappa",
    [
        (2, 0),
        (2, 16),
        (2, 1e8),
        (3, 0),
        (3, 0.49),
        (3, 0.5),
        (3, 2),
        (3, 1e8),
        (5, 300),
        (64, 50),
        (768, 1e8),
        (28571, 1e4),
        (10**6, 1e8),
    ],
)
def test_dw_dkappa_against_mpmath(dtype, dim, kappa):
    exact = reference.at_kappa(kappa, dim)
    center = np.arccos(float(exact.r))
    width = np.sqrt(float(exact.variance)) / np.sin(center)
    angles = np.append(center + width * np.array([-7, -0.5, 0, 0.1, 2, 9]), 3.14)
    angles = np.clip(angles, center / 1000, 3.1415)
    latitude = Latitude(*(dtype(2 * f(angles / 2) ** 2) for f in (np.sin, np.cos)))
    ours = np.asarray(rate(latitude, np.full(7, kappa, dtype), dim)) * latitude.sin2
    tolerance = by_dtype(dtype, 2e-5, 1e-9)
    close(ours, [reference.dw_dkappa(a, kappa, dim) for a in angles], tolerance)


@jax.jit
@jax.grad
def _alignment_slope(kappa, m, key):
    return VonMisesFisher(m, kappa).sample(key, 500_000)[:, 1].mean()


@pytest.mark.parametrize("dim, kappa", [(2, 0), (2, 3), (5, 2), (3, 1e8), (16, 30)])
def test_concentration_gradient_is_unbiased(dtype, dim, kappa):
    m = np.eye(dim, dtype=dtype)[1]

    expected = reference.at_kappa(kappa, dim).variance
    if (dim, kappa) == (5, 2):
        close(expected, 0.147389, atol=1e-6)
    close(_alignment_slope(dtype(kappa), m, KEY), expected, 0.005)


@pytest.mark.parametrize("kappa", [0, 1e-12, 0.9, 4])
def test_natural_jacobian_is_the_covariance(kappa):
    eta = np.float32(kappa * unit(np.array([1.0, -2, 2])))
    covariance = VonMisesFisher.from_natural(eta).covariance()
    x, jacobian = _sample_and_jacobian(eta)
    close(jacobian, covariance, atol=0.004 * covariance.max())
    close(np.cov(x.T), covariance, atol=0.006 * covariance.max())


@jax.jit
def _sample_and_jacobian(eta):
    def draw(eta):
        return VonMisesFisher.from_natural(eta).sample(KEY, 1_000_000)

    return draw(eta), jax.jacfwd(lambda eta: draw(eta).mean(axis=0))(eta)


def test_gradient_and_hessian_of_a_nonlinear_function(x64):
    def f(x):
        return jnp.exp(x[..., 0] - x[..., 1] ** 2)

    def sampled(eta):
        return f(VonMisesFisher.from_natural(eta).sample(KEY, 300_000)).mean()

    # A product rule on the sphere: Gauss-Legendre in height, equal steps in longitude.
    (z, weight), longitude = np.polynomial.legendre.leggauss(40), np.arange(60) * np.pi / 30
    ring = np.sqrt(1 - z * z)[:, None]
    points = np.stack(
        np.broadcast_arrays(ring * np.cos(longitude), ring * np.sin(longitude), z[:, None]), -1
    )

    def exact(eta):
        density = weight[:, None] * jnp.exp(points @ eta)
        return jnp.sum(density * f(points)) / density.sum()

    ours = jax.jit(lambda eta: (jax.grad(sampled)(eta), jax.jacfwd(jax.jacfwd(sampled))(eta)))
    slopes = jax.jit(lambda eta: (jax.grad(exact)(eta), jax.hessian(exact)(eta)))
    for eta in np.array([0.4, -0.5, 0.5]), np.array([-1.0, 2, 0.5]):
        (gradient, hessian), expected = ours(eta), slopes(eta)[0]
        close(gradient, expected, atol=0.007 * np.abs(expected).max())
        close(hessian, slopes(eta)[1], atol=0.003)


def test_the_least_mean_square_on_the_circle():
    """There the flux of every unbiased field is known up to a constant."""
    for kappa in 0.01, 1, 4, 200:
        close(least_mean_square(kappa, 2), 1 - 1 / special.i0(kappa) ** 2, 1e-3)


@pytest.mark.parametrize("dim", [2, 3, 8, 100, 1000])
def test_the_direction_gradient_has_the_right_mean_and_the_least_mean_square(dtype, dim):
    m, turn = dtype(np.linalg.qr(np.random.default_rng(0).normal(size=(dim, 2)))[0].T)

    @jax.jit
    def moments(kappa):
        count = 600_000 // dim
        moves = jax.jvp(lambda m: VonMisesFisher(m, kappa).sample(KEY, count), (m,), (turn,))[1]
        return (moves @ turn).mean(), (moves @ turn).std() / count**0.5, (moves**2).sum(1).mean()

    for kappa in 0.01, 1.01, dim**0.5, dim / 2, dim, 2 * dim, 100 * dim:
        mean, error, square = moments(dtype(kappa))
        close(mean, reference.at_kappa(kappa, dim).r, 1e-5, 4 * error)
        assert 0.97 < square / least_mean_square(kappa, dim) < 1.05


@pytest.mark.parametrize("dim, kappa", [(2, 1), (8, 8), (32, 6), (3, 1e8)])
def test_second_derivatives_in_the_direction_are_unbiased(dim, kappa):
    """As m turns by t, the mean of a draw's first coordinate is r cos t."""

    def first_coordinates(t):
        m = jnp.zeros(dim).at[:2].set(jnp.stack([jnp.cos(t), jnp.sin(t)]))
        return VonMisesFisher(m, kappa).sample(KEY, 100_000)[:, 0]

    values = np.float64(jax.jit(jax.jacfwd(jax.jacfwd(first_coordinates)))(0.5))
    expected = -np.cos(0.5) * float(reference.at_kappa(kappa, dim).r)
    close(values.mean(), expected, 1e-5, 4 * values.std() / len(values) ** 0.5)
    assert values.std() < 1


def _samples_and_gradients(m, kappa):
    def loss(m, kappa):
        x = VonMisesFisher(m, kappa).sample(KEY)
        return jnp.sin(x + 1).sum(), x

    return jax.jit(jax.grad(loss, (0, 1), has_aux=True))(m, kappa)


@lightly()
def test_coordinate_axes_are_not_poles(dtype):
    m = np.tile(np.concatenate([np.eye(4), -np.eye(4)]).astype(dtype), (500, 1))
    gradients, x = _samples_and_gradients(m, np.full(len(m), 100, dtype))
    assert all_finite(gradients) and np.abs(gradients[0]).max() < 5
    close(np.linalg.norm(x, axis=1), 1, 1e-6)
    close(np.sum(x * m, axis=1).mean(), reference.at_kappa(100, 4).r, 1e-3)


def test_millions_of_draws_on_the_circle(dtype):
    rng = np.random.default_rng(0)
    kappa = rng.choice(dtype([0, 1e-3, 1, 10, 1e4, 1e8]), 2_000_000)
    gradients, x = _samples_and_gradients(dtype(rng.normal(size=(len(kappa), 2))), kappa)
    assert all_finite(gradients)
    close(np.linalg.norm(x, axis=1), 1, by_dtype(dtype, 1e-6, 1e-14))
