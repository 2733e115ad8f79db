"""A search finds the clusters beside a background, by every one of its methods."""

import jax
import numpy as np
import pytest

import vmfjax as vmf
from tests.helpers import KEY, close, planted, unit

pytestmark = pytest.mark.usefixtures("light")


def with_outliers(dim, sizes, kappas, n_outliers, seed=0):
    x, labels, centers = planted(dim, sizes, kappas, seed)
    outliers = unit(np.random.default_rng(seed + 1000).normal(size=(n_outliers, dim)))
    return np.float32(np.r_[x, outliers]), np.r_[labels, [len(sizes)] * n_outliers], centers


CASES = {
    "many in few dimensions": (3, (100,) * 32, (3000,) * 32, 800, {}),
    "the same, tied": (3, (100,) * 32, (3000,) * 32, 800, {"tied": True}),
    "fixed": (33, (175,) * 4, (1e6,) * 4, 300, {"concentration": 1e6}),
    "each fixed": (70, (175,) * 3, (1e6, 1e5, 300), 300, {"concentration": [1e6, 1e5, 300]}),
    "after sweeps": (70, (30,) * 66, (900,) * 66, 600, {"tied": True}),
    "from rows": (70, (30,) * 66, (900,) * 66, 600, {}),
    "a rare one, by a population": (32, (47_500, 47_500, 30), (200, 200, 1e4), 5000, {}),
    "a rare one, by exchanges": (70, (47_500, 47_500, 30), (400, 400, 1e4), 5000, {}),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_it_does_as_well_as_a_start_from_the_true_labels(case):
    x, labels, centers = with_outliers(*case[:4])
    inits = "anneal", labels, np.r_[centers, centers[:1]]
    found, *best = (
        vmf.fit_mixture(KEY, x, len(centers) + 1, init=init, background=True, **case[4])
        for init in inits
    )
    assert found.log_likelihood > max(fit.log_likelihood for fit in best) - 0.01
    for fit in found, *best:
        close(fit.mixture.weights[-1], case[3] / len(x), atol=0.01)


@pytest.mark.parametrize("dim", [8, 70])
def test_a_compiled_search_finds_a_clump(dtype, dim):
    x, _, centers = with_outliers(dim, (400, 12), (40 * dim, 1e5), 400)
    fit = jax.jit(lambda x: vmf.fit_mixture(KEY, x, 3, background=True))(dtype(x))
    assert (fit.mixture.mean_directions[:2] @ centers.T).max(axis=0).min() > 0.999
