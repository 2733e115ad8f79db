"""A default fit reaches the optimum where components overlap, at any size."""

import warnings
from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize, special

import vmfjax as vmf
from tests.helpers import KEY, circle, close, draws, planted, same_mixture

pytestmark = pytest.mark.usefixtures("light")


def log_likelihood(x, weights, natural):
    """In all, by Bessel functions."""
    order, kappa = x.shape[1] / 2 - 1, np.linalg.norm(natural, axis=1)
    log_z = np.log(special.ive(order, kappa) / kappa**order * (2 * np.pi) ** (order + 1)) + kappa
    return special.logsumexp(x @ natural.T + np.log(weights) - log_z, axis=1).sum()


def optimum(x, weights, natural):
    """Where SciPy's BFGS climbs to from these parameters."""
    count = len(weights)

    def loss(v):
        return -log_likelihood(x, special.softmax(v[:count]), v[count:].reshape(count, -1)) / len(x)

    return -len(x) * optimize.minimize(loss, np.append(np.log(weights), natural), tol=1e-7).fun


def reached(x, fit):
    weights, natural = np.float64(fit.mixture.weights), np.float64(fit.mixture.components.natural)
    return log_likelihood(x, weights / weights.sum(), natural)


def overlapping(dim, sizes, angles, kappas, seed=0):
    """Rows, and the weights and natural parameters that they were drawn with."""
    rng, directions = np.random.default_rng(seed), circle(angles) @ np.eye(2, dim)
    x = [draws(*part, rng) for part in zip(directions, kappas, sizes, strict=True)]
    return np.concatenate(x), np.divide(sizes, sum(sizes)), np.array(kappas)[:, None] * directions


def test_a_peak_on_a_base():
    rng = np.random.default_rng(0)
    x = circle(np.append(rng.vonmises(0, 12, 6000), rng.vonmises(0, 3, 14000)))
    fit = vmf.fit_mixture(KEY, np.float32(x), 2)
    assert fit.converged and np.diff(fit.history).min() > -1e-6
    close(reached(x, fit), optimum(x, [0.3, 0.7], [[12, 0], [3, 0]]), atol=0.05)
    close(np.sort(fit.mixture.weights), [0.325, 0.675], atol=0.005)
    close(np.sort(fit.mixture.concentrations), [2.92, 10.46], 0.01)
    assert vmf.select_mixture(KEY, np.float32(x[::4]), range(1, 4)).n_components == 2


@pytest.mark.parametrize(
    "case",
    [
        (2, (1500, 3500), (0, 0), (12, 3)),
        (3, (1500, 3500), (0, 0), (12, 3)),
        (2, (7500, 2500), (0, 0.9), (6, 6)),
        (3, (600, 1400, 1000), (0, 0.1, 1.2), (80, 6, 15)),
    ],
    ids=["peak", "peak in 3", "side by side", "peak beside another"],
)
def test_every_seed_reaches_the_optimum(case):
    x, *truth = overlapping(*case)
    best = optimum(x, *truth)
    for key in jax.random.split(KEY, 8):
        fit = vmf.fit_mixture(key, np.float32(x), len(truth[0]))
        assert fit.converged and reached(x, fit) > best - 0.1


SLOW = overlapping(3, (700, 500), (0, 0.5), (14, 20))[0]
ROUGH = vmf.Mixture([1, 1], vmf.VonMisesFisher([[1, -0.1, 0.1], [1, 0.3, -0.1]], 10.0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tied": True},
        {"concentration": [14, 20]},
        {"max_concentration": 16},
        {"estimator": "marginal"},
        {"method": "natural"},
    ],
    ids=lambda options: next(iter(options), "free"),
)
@pytest.mark.filterwarnings("ignore:The concentration")
def test_it_ends_where_many_plain_steps_do(options):
    fit = partial(vmf.fit_mixture, KEY, n_components=2, init=ROUGH, **options)
    fast = fit(np.float32(SLOW))
    with jax.enable_x64(True):
        plain = fit(SLOW, tol=0, max_iter=700)
        n_plain = np.argmax(np.asarray(plain.history) > float(plain.history[-1]) - 1e-7)
        same_mixture(fast.mixture, plain.mixture, 2e-3)
    assert fast.converged and np.diff(fast.history).min() > -1e-5 and fast.n_iter < 0.7 * n_plain


def test_tight_clusters_that_overlap():
    """Such rows are a mixture of Gaussians, whose density grows by 300² as they shrink by 300."""
    x = overlapping(3, (700, 500), (0, 0.02), (1e4, 2e4))[0]
    fit = vmf.fit_mixture(KEY, np.float32(np.c_[np.ones(len(x)), x[:, 1:] / 300]), 2)
    assert fit.converged and fit.n_iter < 40 and fit.mixture.concentrations.min() > 5e8
    with jax.enable_x64(True):
        broad = reached(x, vmf.fit_mixture(KEY, x, 2, tol=0, max_iter=1000))
    close(len(x) * (float(fit.log_likelihood) - 2 * np.log(300)), broad, atol=0.5)


def test_a_tolerance_is_in_nats_for_each_row():
    fit = partial(vmf.fit_mixture, KEY, np.float32(SLOW), 2, init=ROUGH)
    loose, default = fit(tol=1e-3), fit()
    assert loose.converged and loose.n_iter < default.n_iter
    assert 0 < default.log_likelihood - loose.log_likelihood < 0.01


@pytest.mark.parametrize("rows", ["faint", "rounded"])
def test_small_sets_end_at_an_optimum(rows):
    rng = np.random.default_rng(0)
    for key in jax.random.split(KEY, 20):
        if rows == "faint":
            x, count = rng.normal(size=(100, 8)) + rng.normal(size=(4, 8)).repeat(25, 0) / 2, 4
        else:
            angles = np.append(rng.vonmises(1, 3, 60), rng.vonmises(4, 5, 16))
            x, count = circle(np.radians(np.degrees(angles).round(-1))), 3
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            fit = vmf.fit_mixture(key, np.float32(x), count)
        assert fit.converged and len(said) == fit.at_cap.any()
        # Only four or more identical rows can reach the cap, and nothing else comes near it.
        assert (fit.mixture.weights[fit.at_cap] * len(x) > 3.9).all()
        assert (fit.mixture.concentrations[~fit.at_cap] < 1e5).all()
        assert rows == "rounded" or not fit.at_cap.any()


@pytest.mark.parametrize("repeated", [False, True])
def test_a_heavy_row_does_not_draw_a_component_from_a_real_cluster(repeated):
    for seed in range(3):
        x, weights, natural = overlapping(3, (300, 300, 300), (0, 0.6, 2.5), (20, 20, 20), seed)
        counts = np.append(np.ones(899, int), 70)
        repeats = x.repeat(counts, axis=0)
        rows, weight = (repeats, None) if repeated else (x, counts)
        fit = vmf.fit_mixture(jax.random.key(seed), np.float32(rows), 3, sample_weight=weight)
        close(reached(repeats, fit), optimum(repeats, weights, natural), atol=0.05)


def test_many_overlapping_components_take_the_steps_that_they_need():
    rng = np.random.default_rng(0)
    x = np.float32(rng.normal(size=(20, 3)).repeat(250, 0) + 0.4 * rng.normal(size=(5000, 3)))
    fit = vmf.fit_mixture(KEY, x, 20, init="random")
    assert fit.converged and fit.n_iter > 100 and fit.history.shape == (100,)
    close(fit.history[-1], fit.log_likelihood)
    assert fit.history[-2] < fit.history[-1]


def test_one_more_row_does_not_change_the_stopping_rule():
    rng, n_rows = np.random.default_rng(0), 2**18
    centers = 8 * np.eye(1, 64) + np.eye(4, 64, 1)
    x = np.float32(centers)[rng.integers(4, size=n_rows + 1)]
    x += rng.standard_normal(x.shape, np.float32)
    fit = partial(vmf.fit_mixture, KEY, n_components=4, init=centers + 0.2)
    fits = fit(x[:-1]), fit(x), fit(x, sample_weight=np.arange(len(x)) < n_rows), fit(x, tol=1e-7)
    assert all(f.converged for f in fits) and fits[0].n_iter == fits[2].n_iter < fits[3].n_iter
    # The noise of this fit gains 128 nats.
    close(
        [np.float64(f.mixture.log_prob(x)).sum() for f in fits[:3]],
        np.float64(fits[3].mixture.log_prob(x)).sum(),
        atol=10,
    )


@pytest.mark.parametrize("tied", [False, True])
def test_a_fit_goes_on_without_its_first_component(tied):
    start = vmf.Mixture([0.01, 1, 1], vmf.VonMisesFisher([[1, 0, 1], [1, 0, 0], [1, 1, 0]], 10.0))
    fit = vmf.fit_mixture(KEY, np.float32(SLOW), 3, init=start, tied=tied, min_weight=0.05)
    assert fit.converged and fit.mixture.weights[0] == 0 and fit.n_iter < 40
    expected = vmf.fit_mixture(KEY, np.float32(SLOW), 2, init=ROUGH, tied=tied)
    same_mixture(fit.mixture.prune(), expected.mixture, 2e-3)


def test_clusters_at_the_limit_of_float32_find_their_weights():
    rng = np.random.default_rng(0)
    offsets = rng.normal(size=(5000, 16)) + np.outer(np.arange(5000) < 1500, 2 * np.eye(16)[1])
    turn = np.linalg.qr(rng.normal(size=(16, 16)))[0]
    tight, loose = (
        np.float32(np.c_[np.ones(5000), s * offsets[:, 1:]] @ turn) for s in (1e-5, 1e-2)
    )
    found, expected = (vmf.fit_mixture(KEY, x, 2).mixture.weights.min() for x in (tight, loose))
    close(found, expected, atol=0.01)


def test_with_no_tolerance_hard_fits_stop_once_no_row_moves():
    x = planted(kappas=(200, 200, 200))[0]
    hard = partial(vmf.fit_mixture, assignment="hard")
    for fit in vmf.spherical_kmeans(KEY, x, 3, tol=0), hard(KEY, x, 3, tol=0):
        assert fit.converged and fit.n_iter <= 2


def test_too_few_rows_with_weight_under_jit(x):
    weight = np.float32(np.arange(len(x)) < 2)
    fit = jax.jit(lambda w: vmf.spherical_kmeans(KEY, x, 3, init=x[:3], sample_weight=w))(weight)
    assert np.isnan(fit.centers).all() and not fit.converged
