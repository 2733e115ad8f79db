"""Clusters so tight that 1 − cosine is lost to rounding. Expected values are from differences."""

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.special import logsumexp
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score

import vmfjax as vmf
from tests.helpers import KEY, by_dtype, circle, close, unit
from vmfjax.sklearn import SphericalKMeans, VonMisesFisherMixture

pytestmark = pytest.mark.usefixtures("light")


def around(centers, kappa, size=100, seed=0):
    """Where κ is this large, vMF is normal with variance 1/κ."""
    labels = np.arange(len(centers) * size) % len(centers)
    noise = np.random.default_rng(seed).normal(size=(len(labels), centers.shape[1]))
    return unit(unit(centers)[labels] + noise / np.sqrt(kappa)), labels


def concentrations(x, labels):
    x = unit(np.float64(x))
    return [(x.shape[1] - 1) / x[labels == k].var(axis=0).sum() for k in range(labels.max() + 1)]


def log_density(mixture, x):
    kappa, weights = np.float64(mixture.concentrations), np.float64(mixture.weights)
    differences = unit(np.float64(x))[:, None] - unit(np.float64(mixture.mean_directions))
    at_mode = (x.shape[1] - 1) / 2 * np.log(kappa / (2 * np.pi))
    return logsumexp(np.log(weights) + at_mode - kappa / 2 * np.sum(differences**2, -1), axis=1)


def town():
    """Five districts, 300 m wide and 2 km apart."""
    latitude, longitude = np.radians([48.85, 2.35])
    middle = np.r_[
        np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)]), np.sin(latitude)
    ]
    plane = np.linalg.svd(middle[None])[2][1:]
    places = 2 / 6371 * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])
    return around(middle + places @ plane, (6371 / 0.3) ** 2, 200)


def case(name):
    rng = np.random.default_rng(1)
    if name == "town":
        return town()
    if name == "two towns":
        return around(rng.normal(size=(2, 3)).repeat(3, 0) + 3e-4 * rng.normal(size=(6, 3)), 1e10)
    if name == "cone":
        return around(rng.normal(size=384) + 1e-3 * rng.normal(size=(5, 384)), 1e9)
    return around(rng.normal(size=(7, int(name))), 1e10)


def check(fit, x, labels):
    found = np.asarray(fit.mixture.predict(x))
    assert fit.converged and not fit.at_cap.any() and adjusted_rand_score(labels, found) > 0.99
    close(fit.mixture.concentrations, concentrations(x, found), 0.015)
    close(fit.log_likelihood, log_density(fit.mixture, x).mean(), atol=0.004 * x.shape[1])


@pytest.mark.parametrize("name", ["town", "two towns", "cone", "2", "5", "100"])
def test_default_fits(dtype, name):
    x, labels = case(name)
    x, count = dtype(x), labels.max() + 1
    for options in {}, {"assignment": "hard"}, {"init": labels, "max_iter": 5}:
        fit = vmf.fit_mixture(KEY, x, count, **options)
        check(fit, x, labels)
    close(fit.mixture.log_prob(x), log_density(fit.mixture, x), atol=by_dtype(dtype, 0.15, 1e-4))
    for options in {"tied": True}, {"estimator": "marginal"}, {"init": "kmeans++", "n_init": 3}:
        mixture = vmf.fit_mixture(KEY, x, count, **options).mixture
        assert adjusted_rand_score(labels, mixture.predict(x)) > 0.99
        close(mixture.concentrations.mean(), np.mean(concentrations(x, labels)), 0.05)
    assert (
        vmf.select_mixture(KEY, x, count + np.arange(-2, 3), criterion="evidence").n_components
        == count
    )


@pytest.mark.parametrize("name", ["town", "two towns", "cone", "2", "100"])
def test_estimators(dtype, name):
    x, labels = case(name)
    x, count = dtype(x), labels.max() + 1
    mixture = VonMisesFisherMixture(count, random_state=0).fit(x)
    kmeans = SphericalKMeans(count, random_state=0).fit(x)
    for found in mixture.labels_, kmeans.labels_, kmeans.predict(x):
        assert adjusted_rand_score(labels, found) > 0.99
    inertia = np.sum((unit(np.float64(x)) - kmeans.cluster_centers_[kmeans.labels_]) ** 2)
    close([kmeans.inertia_, -kmeans.score(x)], inertia, by_dtype(dtype, 2e-3, 1e-8))


def test_single_steps_resolve_a_tight_cluster_from_afar():
    x, labels = around(np.eye(2, 4) + 0.2, 1e10)
    x, start = np.float32(x), vmf.Mixture([1, 1], vmf.VonMisesFisher(np.eye(2, 4), 200.0))
    for mixture in (
        vmf.em_step(start, x),
        vmf.em_step(start, x, assignment="hard"),
        jax.jit(vmf.em_step)(start, x),
        vmf.online_step(vmf.online_init(start), x).mixture,
        vmf.fit_mixture(KEY, x, 2, init=labels, max_iter=0).mixture,
    ):
        close(mixture.concentrations, concentrations(x, labels), 0.01)


def test_kmeans_keeps_a_good_start_that_plain_products_would_blur():
    rng = np.random.default_rng(0)
    x, labels = around(rng.normal(size=(3, 3)).repeat(5, 0) + 3e-4 * rng.normal(size=(15, 3)), 1e10)
    close(vmf.spherical_kmeans(KEY, np.float32(x), 15, init=labels).labels, labels)


def test_the_stop_of_kmeans_follows_the_spread(dtype):
    x = unit(np.c_[1e-3 * np.random.default_rng(0).normal(size=(1000, 2)), np.ones(1000)])
    peer = KMeans(10, init=x[:10], n_init=1, tol=0).fit(x)
    close(SphericalKMeans(10, init=x[:10]).fit(dtype(x)).inertia_, peer.inertia_, 1e-3)


def test_inertia_of_tight_clusters_far_apart():
    noise = 1e-4 * np.random.default_rng(0).normal(size=(2, 50))
    x = np.float32(circle((noise + np.array([[0.4], [2.5]])).ravel()))
    close(SphericalKMeans(2, random_state=0).fit(x).inertia_, 50 * noise.var(axis=1).sum(), 1e-3)


def test_where_precision_decides_the_fit_says_so():
    x = np.float32(around(np.ones((1, 100)), 1e9)[0])
    with pytest.warns(UserWarning, match="as a dense array or in float64"):
        assert vmf.fit_mixture(KEY, scipy.sparse.csr_array(x), 1).at_cap.all()
    with pytest.warns(UserWarning, match="closer to their centers than float32 resolves"):
        vmf.spherical_kmeans(KEY, scipy.sparse.csr_array(x), 2)
    x = around(np.eye(2, 3) + 1, 1e17)[0]
    with pytest.warns(UserWarning, match="float32 cannot tell apart.*in float64"):
        assert VonMisesFisherMixture(2, random_state=0).fit(np.float32(x)).at_cap_.all()
    close(VonMisesFisherMixture(2, random_state=0).fit(x).concentrations_, 1e17, 0.25)
