from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.metrics import normalized_mutual_info_score

import vmfjax as vmf
from tests.helpers import KEY, all_finite, close, planted

KEYS = jax.random.split(KEY, 4)


def test_random_start_is_an_equal_partition(x):
    mixture = vmf.fit_mixture(KEY, x, 3, init="random", max_iter=0, assignment="hard").mixture
    close(np.sort(mixture.weights) * 151, [50, 50, 51], 1e-6)
    close(mixture.concentrations, mixture.concentrations[0])


@pytest.mark.parametrize("dim, scale", [(3, 150), (48, 80)])
def test_annealing_finds_light_clusters_beside_a_heavy_one(dim, scale):
    kappas = scale * np.array([1, 2, 3, 1.5, 4, 2])
    x, labels, _ = planted(dim, (900, 200, 60, 50, 40, 30), kappas, seed=1)
    truth = vmf.fit_mixture(KEY, x, 6, init=labels).log_likelihood
    fits = jax.jit(jax.vmap(lambda key: vmf.fit_mixture(key, x, 6)))(KEYS)
    assert fits.log_likelihood.min() > truth - 0.01


def test_annealing_beats_the_random_start_on_short_documents():
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(1500, 0.1), 5) * 0.4 + 0.6 / 1500
    labels = np.arange(300) % 5
    x = vmf.pack(scipy.sparse.csr_array(rng.multinomial(30, topics[labels])))

    def nmi(init):
        fits = (vmf.fit_mixture(key, x, 5, tied=True, init=init) for key in KEYS)
        return np.mean([normalized_mutual_info_score(labels, f.mixture.predict(x)) for f in fits])

    assert nmi("anneal") > max(0.7, nmi("random") + 0.2)


@pytest.mark.parametrize("init", ["anneal", "kmeans++", "random"])
def test_degenerate_rows_give_finite_fits(x, init):
    fit = partial(vmf.fit_mixture, KEY, n_components=3, init=init)
    same = fit(np.tile(x[0], (12, 1)))
    assert all_finite(same) and same.converged
    close(same.mixture.prune().concentrations, 1e6)
    assert np.all(same.mixture.prune().mean_directions @ x[0] > 1 - 1e-6)
    for rows in x[:2], np.stack([x[0], -x[0]]), np.concatenate([np.eye(6), -np.eye(6)]):
        assert all_finite(fit(np.float32(np.resize(rows, (12, 6)))))
