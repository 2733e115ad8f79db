"""A source that shuffles its rows on each pass gives the right result, or an error."""

import numpy as np
import pytest
import scipy.sparse as sp

import vmfjax as vmf
from tests.helpers import KEY, close, planted, same_mixture

X, LABELS, CENTERS = planted(6, (200, 150, 100), (80, 80, 80))
WEIGHT, MIXTURE = 1.0 + LABELS, vmf.Mixture(np.ones(3), 0.9 * CENTERS)


def stream(reorder, x=X, form=np.float32):
    rng = np.random.default_rng(0)
    return vmf.stream(lambda: map(form, np.array_split(reorder(rng, x), 5)))


def shuffled(rng, x):
    return rng.permutation(x)


def by_batches(rng, x):
    return rng.permutation(x.reshape(5, -1, 6)).reshape(x.shape)


def recomputed(rng, x):
    return np.float16(x * rng.uniform(0.5, 1))


BY_POSITION = {
    "k-means": lambda rows: vmf.spherical_kmeans(KEY, rows, 3).labels,
    "predict": MIXTURE.predict,
    "log_prob": MIXTURE.log_prob,
    "weights": lambda rows: vmf.fit_mixture(KEY, rows, 3, sample_weight=WEIGHT).mixture.means,
    "init": lambda rows: vmf.fit_mixture(KEY, rows, 3, init=LABELS).mixture.means,
    "step": lambda rows: vmf.em_step(MIXTURE, rows, sample_weight=WEIGHT).weights,
    "classes": lambda rows: vmf.SufficientStatistics.of_labels(rows, LABELS, 3).means,
    "shares": lambda rows: vmf.SufficientStatistics.of(rows, np.eye(3)[LABELS]).means,
}


@pytest.mark.parametrize("call", BY_POSITION.values(), ids=BY_POSITION)
def test_what_goes_by_position_needs_one_order(call):
    for rows in stream(shuffled), stream(by_batches), stream(shuffled, form=sp.csr_array):
        with pytest.raises(ValueError, match="order of the source's rows has changed"):
            call(rows)
    close(call(stream(recomputed)), call(X), atol=0.02)


@pytest.mark.parametrize("init", ["anneal", "kmeans++", "random", CENTERS], ids=range(4))
def test_an_unweighted_fit_needs_no_order(init):
    found = vmf.fit_mixture(KEY, stream(shuffled), 3, init=init).mixture
    same_mixture(vmf.em_step(found, stream(shuffled)), vmf.em_step(found, X), 1e-5)
    close(found.log_prob(X).mean(), vmf.fit_mixture(KEY, X, 3).log_likelihood, atol=1e-4)


@pytest.mark.parametrize("repeats", [1, 2])
def test_the_samples_of_a_shuffled_source_find_a_rare_cluster(repeats):
    x, _, centers = planted(16, (60_000 // repeats, 60_000 // repeats, 6), (300, 300, 300))
    fit = vmf.fit_mixture(KEY, stream(shuffled, np.tile(x, (repeats, 1))), 3)
    assert (fit.mixture.mean_directions @ centers.T).max(axis=0).min() > 0.99
