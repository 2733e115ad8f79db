"""What the releases pickled still loads, and still works."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import close, planted, same_mixture

X = np.float32(planted()[0])  # The rows that these were fitted to.

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


def released(version):
    return pickle.loads(Path(__file__).with_name(f"released_{version}.pickle").read_bytes())


@pytest.fixture(scope="module", params=["0_1", "0_2"])
def old(request):
    return released(request.param)


def test_distribution_and_operator(old):
    peer = vonmises_fisher([0, 0.6, 0.8], 7)
    close(old["distribution"].log_prob(np.eye(3)), peer.logpdf(np.eye(3)), 1e-5)
    close(old["operator"].inverse().trace(), 0.75, 1e-6)


def test_fits(old):
    fit = old["fit"]
    close(old["mixture"].log_prob(X).mean(), fit.log_likelihood, atol=1e-5)
    close(fit.bic, 20 * np.log(151) - 2 * 151 * fit.log_likelihood, 1e-5)
    assert old["selection"].n_components == 3
    close(old["kmeans"].predict(X), old["kmeans"].labels)
    close(fit.mixture.predict(old["packed"]), fit.mixture.predict(X[:12]))


def test_online_em_goes_on(old):
    same_mixture(vmf.online_step(old["online"], X[80:]).mixture, old["online_next"], 1e-4)


def test_estimators(old):
    mixture, kmeans = old["mixture_estimator"], old["kmeans_estimator"]
    close(mixture.score(np.float64(X)), mixture.lower_bound_, 1e-9)
    close(kmeans.predict(X), kmeans.labels_)
    close(kmeans.score(X), -kmeans.inertia_, 1e-5)
    close(mixture.fit(X).lower_bound_, old["fit"].log_likelihood, atol=1e-3)
    assert "n_clusters=3" in repr(kmeans.fit(X))


def test_estimators_learn_from_further_batches(old):
    mixture, kmeans = (copy.deepcopy(old[f"{name}_estimator"]) for name in ("mixture", "kmeans"))
    before = mixture.mean_directions_, kmeans.cluster_centers_
    after = mixture.partial_fit(X).mean_directions_, kmeans.partial_fit(X).cluster_centers_
    close(after, before, atol=0.01)


def test_streams_and_estimators_in_mid_stream():
    old = released("0_2")
    close(old["mixture"].log_prob(old["stream"]), old["mixture"].log_prob(X[:12]), atol=1e-5)
    mixture, kmeans = (estimator.partial_fit(X[100:]) for estimator in old["streaming"])
    close([mixture.mean_directions_, kmeans.cluster_centers_], old["streaming_next"], atol=1e-5)
