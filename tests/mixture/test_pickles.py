"""What release 0.1 pickled still loads, and still works."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import close, planted, same_mixture

X = np.float32(planted()[0])  # The rows that these were fitted to.

pytestmark = pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")


@pytest.fixture(scope="module")
def old():
    return pickle.loads(Path(__file__).with_name("released_0_1.pickle").read_bytes())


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
