import jax
import numpy as np
import pytest
from scipy import stats

from tests import reference
from tests.compiling import lightly
from tests.helpers import all_finite, by_dtype, close
from vmfjax import VonMisesFisher


@jax.jit
def tails(q, theta):
    return q.angle_cdf(theta), q.angle_sf(theta)


def angles_of_note(kappa, dim):
    """Where each tail is near 1e-30, and two angles in the bulk, from the density on a grid."""
    t = np.unique(np.r_[np.geomspace(1e-35, 3, 200_000), np.linspace(1, 3.1415925, 20_000)])
    log_mass = -2 * kappa * np.sin(t / 2) ** 2 + (dim - 2) * np.log(np.sin(t))
    mass = np.exp(log_mass - log_mass.max()) * np.gradient(t)
    cdf, sf = np.cumsum(mass) / mass.sum(), np.cumsum(mass[::-1])[::-1] / mass.sum()
    inner = t[np.searchsorted(cdf, [2e-30, 0.3, 0.9])]
    return np.append(inner, t[sf > 2e-30][-1])


@pytest.mark.parametrize(
    "dim, kappa", [(2, [0, 12, 33, 1e8]), (3, [0.3, 40, 1e8]), (5000, [0, 1700, 6100, 1e8])]
)
def test_tails_and_quantiles_against_mpmath(dtype, dim, kappa):
    theta = np.float32([angles_of_note(k, dim) for k in kappa]).T.astype(dtype)
    kappa = np.float32(kappa).astype(dtype)
    exact = np.vectorize(lambda t, k: reference.angle_law(t, k, dim), [float] * 3)
    cdf, sf, density = exact(np.float64(theta), np.float64(kappa))
    assert cdf.min() < 1e-29 and sf.min() < 1e-29
    q, tol = VonMisesFisher(np.ones(dim, dtype), kappa), by_dtype(dtype, 1e-4, 1e-10)
    close(tails(q, theta), [cdf, sf], tol)
    # Rounding p moves the exact quantile, to first order.
    p = dtype(cdf[:3])
    moved = theta[:3] + (p - cdf[:3]) / density[:3]
    close(q.angle_quantile(p), moved, by_dtype(dtype, 2e-5, 1e-12))


@pytest.mark.parametrize("dim", [2, 7])
@lightly()
def test_quantiles_converge_everywhere(dtype, dim):
    eps = np.finfo(dtype).eps
    kappa = dtype(np.r_[0, np.geomspace(1e-2, 1e8, 30), np.linspace(1, 40, 20)])
    p = dtype(np.r_[np.geomspace(1e-30, 0.3, 8), 0.49, 0.51, 1 - np.geomspace(eps / 2, 0.3, 12)])
    q, p = VonMisesFisher(np.ones(dim, dtype), kappa), p[:, None]
    theta = np.asarray(q.angle_quantile(p))
    (cdf_low, sf_low), (cdf_high, sf_high) = (tails(q, theta * (1 + s * eps)) for s in (-4, 4))
    slack = 1 + 300 * eps
    assert np.all((cdf_low <= p * slack) & (p <= cdf_high * slack))
    assert np.all((sf_high <= (1 - p) * slack) & (1 - p <= sf_low * slack))


@pytest.mark.parametrize("dim, kappa", [(2, 0), (3, 4), (40, 300)])
@lightly()
def test_derivatives(x64, dim, kappa):
    def cdf(theta, kappa):
        return VonMisesFisher(np.ones(dim), kappa).angle_cdf(theta)

    def quantile(p, kappa):
        return VonMisesFisher(np.ones(dim), kappa).angle_quantile(p)

    theta = angles_of_note(kappa, dim)[:3]
    p, _, f = np.float64([reference.angle_law(t, kappa, dim) for t in theta]).T
    h = reference.mp.mpf(10) ** -10
    by_kappa = np.float64(
        [np.subtract(*(reference.angle_law(t, kappa + s, dim)[0] for s in (h, 0))) for t in theta]
    ) / float(h)
    ends = np.array([0, np.pi, -1, 4])
    slopes = jax.jit(jax.vmap(jax.grad(cdf, (0, 1)), (0, None)))(np.r_[theta, ends], float(kappa))
    close(np.array(slopes)[:, :3], [f, by_kappa], 1e-7)
    close(np.array(slopes)[:, 5:], np.zeros((2, 2)))
    inverse = jax.jit(jax.vmap(jax.grad(quantile, (0, 1)), (0, None)))(np.r_[p, 0, 1], float(kappa))
    close(np.array(inverse)[:, :3], [1 / f, -by_kappa / f], 1e-7)
    assert all_finite((slopes, inverse))


@lightly()
def test_second_derivatives_in_closed_form(x64):
    def ours(v):
        return VonMisesFisher(np.ones(3), v[1]).angle_sf(v[0])

    def exact(v):
        return jax.numpy.expm1(v[1] * (1 + jax.numpy.cos(v[0]))) / jax.numpy.expm1(2 * v[1])

    v = np.array([1.3, 2.0])
    close(*(jax.jit(jax.hessian(f))(v) for f in (ours, exact)), 1e-9)


@lightly()
def test_edges_shapes_and_dtypes():
    q = VonMisesFisher([1.0, 0], np.float32([2, 0]))
    theta = np.float32([-np.inf, -1, 0, 1, np.pi, 4, np.inf, np.nan])[:, None]
    cdf, sf = np.array(tails(q, theta))
    close(cdf[:-1, 0], [0, 0, 0, 2 * stats.vonmises(2).cdf(1) - 1, 1, 1, 1], 1e-6)
    close(cdf[3, 1], 1 / np.pi, 1e-6)
    close((cdf + sf)[:-1], np.ones((7, 2)), 1e-6)
    assert np.isnan(cdf[-1]).all()
    *inside, low, high, nan = np.array(q.angle_quantile(np.c_[[0, 0.5, 1, -0.1, 1.1, np.nan]]))[
        :, 1
    ]
    close(inside, [0, np.pi / 2, np.pi], 1e-6)
    assert np.isnan([low, high, nan]).all()
    half = VonMisesFisher(jax.numpy.ones(3, jax.numpy.bfloat16), 2.0)
    assert jax.eval_shape(lambda: half.angle_quantile(0.999)).dtype == np.float32
    with pytest.raises(ValueError, match=r"\(3,\) of theta do not broadcast"):
        q.angle_cdf(np.ones(3))


@pytest.mark.parametrize("dim", [2, 3, 50])
@lightly()
def test_the_largest_concentrations_have_a_gaussians_angles(dtype, dim):
    kappa = dtype(by_dtype(dtype, [1e12, 1e20, 1e30], [1e60, 1e80, 1e290]))[:, None]
    q, p = VonMisesFisher(np.ones(dim, dtype), kappa), dtype([0.01, 0.5, 0.99])
    theta, tol = (
        stats.chi(dim - 1).ppf(p) / np.sqrt(np.float64(kappa)),
        by_dtype(dtype, 2e-5, 1e-11),
    )
    close(q.angle_quantile(p), theta, tol)
    close(q.angle_cdf(dtype(theta)), np.tile(p, (3, 1)), tol)
