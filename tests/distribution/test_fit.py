import jax
import numpy as np
import pytest
import scipy.sparse
from scipy import optimize, special
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import KEY, all_finite, by_dtype, close, planted, unit
from tests.third_party import Deferred
from vmfjax import VonMisesFisher

pd = Deferred("pandas")

pytestmark = pytest.mark.usefixtures("light")


def marginal(x, weight=None):
    return VonMisesFisher.fit(x, weight, estimator="marginal").concentration


def schou(x):
    """The root of n A(κ) = ‖S‖ A(κ‖S‖), with A from SciPy's Bessel functions."""
    (n, dim), length = x.shape, np.linalg.norm(unit(np.float64(x)).sum(axis=0))

    def ratio(kappa):
        return special.ive(dim / 2, kappa) / special.ive(dim / 2 - 1, kappa)

    if length**2 <= n:
        return 0.0
    return optimize.brentq(
        lambda k: n * ratio(k) - length * ratio(k * length), 1e-2, 1e6, rtol=1e-14
    )


def groups(dim, n, kappas):
    rng = np.random.default_rng(dim)
    return np.stack([vonmises_fisher(np.eye(dim)[0], k).rvs(n, rng) for k in kappas], axis=1)


@pytest.mark.parametrize("dim, n", [(2, 3), (3, 12), (100, 5)])
def test_marginal_estimate_solves_schous_equation(dtype, dim, n):
    x = np.float32(groups(dim, n, dim * np.geomspace(0.02, 300, 24))).astype(dtype)
    expected = np.array([schou(rows) for rows in x.swapaxes(0, 1)])
    assert (expected == 0).any()
    close(marginal(x), expected, by_dtype(dtype, 2e-4, 1e-8))


def test_marginal_estimate_with_weights_and_under_transformations(x64):
    x, weight = groups(3, 6, [4, 30]), np.array([2.0, 0, 1, 3, 1, 1])
    repeated = np.repeat(x, np.int32(weight), axis=0)
    each = jax.jit(jax.vmap(jax.value_and_grad(marginal), (1, None), (0, 1)))
    kappa, gradient = each(x, weight)
    close(kappa, [schou(repeated[:, i]) for i in range(2)], 1e-9)
    step = np.random.default_rng(0).normal(size=x.shape)
    for i in range(2):
        up, down = (
            schou(np.repeat(x + h * step, np.int32(weight), 0)[:, i]) for h in (1e-5, -1e-5)
        )
        close(np.sum(gradient[:, i] * step[:, i]), (up - down) / 2e-5, 1e-6)
    cancelling = np.stack([x[0], -x[0]] * 3)
    assert all_finite(each(cancelling, np.ones(6))) and not each(cancelling, np.ones(6))[0].any()


@pytest.mark.parametrize("dim, kappa", [(384, 150), (4096, 1200)])
def test_marginal_estimate_is_unbiased_with_few_rows(dim, kappa):
    rows = VonMisesFisher(np.ones(dim), kappa).sample(KEY, (50, 60_000 // dim + 10))
    for n in 10, 20, 50:
        weight = np.float32(np.arange(50) < n)
        close(marginal(rows, weight).mean(), kappa, 0.02)
    assert VonMisesFisher.fit(rows[:10, 0]).concentration > 1.15 * kappa


def test_tight_float32_rows():
    rng = np.random.default_rng(0)
    x = np.float32(unit(unit(np.array([1.0, -2, 3])) + 1e-5 * rng.normal(size=(100_000, 3))))
    rows = unit(np.float64(x))
    spread = ((rows - rows.mean(axis=0)) ** 2).sum(axis=1).mean()
    close(2 / spread, 1e10, 0.01)
    for estimator in "ml", "marginal":
        q = VonMisesFisher.fit(x, estimator=estimator, max_concentration=1e15)
        close(q.concentration, 2 / spread, 1e-3)
        close(q.mean_direction, unit(rows.mean(axis=0)), atol=2e-7)


def test_a_column_of_vectors_and_a_zero_row_of_no_weight():
    x = np.float32(planted()[0][:9])
    close(VonMisesFisher.fit(pd.Series(list(x))).mean, x.mean(axis=0), atol=1e-6)
    x[4], weight = 0, np.float32(np.arange(9) != 4)
    for fit in VonMisesFisher.fit, jax.jit(VonMisesFisher.fit):
        close(fit(x, weight).mean, x.sum(axis=0) / 8, atol=1e-6)


def test_limits_weights_and_gradient(dtype):
    row = dtype([0.3, -0.2, 0.9])
    same = VonMisesFisher.fit(np.tile(row, (1000, 1)))
    close(same.concentration, 1e10, 1e-6)
    close(same.mean_direction, unit(row), 1e-6)

    @jax.jit
    @jax.value_and_grad
    def spread(x):
        q = VonMisesFisher.fit(x)
        return q.entropy() + q.concentration

    assert all_finite(spread(np.stack([row, row]))) and all_finite(spread(np.stack([row, -row])))
    assert VonMisesFisher.fit(np.stack([row, -row])).concentration == 0
    x, weight = dtype(planted()[0][:9]), dtype(np.arange(9))
    mean = np.average(x, 0, weight)
    close(VonMisesFisher.fit(7 * x, weight).mean, mean, atol=1e-6)
    by_weight = jax.jit(jax.grad(lambda w: VonMisesFisher.fit(x, w).mean[0]))(weight)
    close(by_weight, (x[:, 0] - mean[0]) / weight.sum(), atol=1e-7)
    q = VonMisesFisher(row, dtype([3, 1e8]))
    close(VonMisesFisher.fit(q.sample(KEY, 20_000)).concentration, [3, 1e8], 0.03)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        (([[1, 0], [0, 0]],), {}, "Row 1 of x is all zero"),
        ((np.eye(2), [0, 0]), {}, "zero for every row"),
        ((scipy.sparse.eye(2),), {}, "must be dense"),
        ((np.eye(2),), {"estimator": "map"}, "estimator must be one of"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        VonMisesFisher.fit(*arguments, **options)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_each_member_may_have_its_own_weights(wrap):
    rng = np.random.default_rng(0)
    x, weight = unit(rng.normal(size=(100, 3, 2)) + 1), rng.integers(3, size=(100, 3))
    padded = np.where(weight[..., None] > 0, x, np.nan)
    for rows, own in (padded, x.swapaxes(0, 1)), (x[:, 0], [x[:, 0]] * 3):
        repeated = [member.repeat(w, axis=0) for member, w in zip(own, weight.T, strict=True)]
        close(wrap(VonMisesFisher.fit)(rows, weight).mean, [r.mean(axis=0) for r in repeated], 1e-5)
    cones = wrap(vmf.confidence_cone)(x[:, 0], 0.9, weight)[1]
    close(cones, [vmf.confidence_cone(r, 0.9)[1] for r in repeated], 1e-4)
    with pytest.raises(ValueError, match="Row 99 of x"):
        VonMisesFisher.fit(np.r_[x[:99], 0 * x[:1]], 1 + weight)
