"""Weights that are held at 1/K."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import optimize, special

import vmfjax as vmf
from tests.em.test_optimum import log_likelihood, overlapping
from tests.helpers import KEY, close, planted
from vmfjax.sklearn import VonMisesFisherMixture

pytestmark = pytest.mark.usefixtures("light")

X, _, NATURAL = overlapping(3, (240, 60), (0, 0.9), (14, 20))
fit = partial(vmf.fit_mixture, KEY, n_components=2, equal_weights=True)


def test_it_reaches_the_constrained_optimum(x64):
    best = optimize.minimize(
        lambda v: -log_likelihood(X, [0.5, 0.5], v.reshape(2, 3)), NATURAL.ravel()
    )
    unequal = vmf.Mixture([0.8, 0.2], vmf.VonMisesFisher.from_natural(NATURAL))
    for found in fit(X), fit(X, init=unequal), fit(X, init="kmeans++"):
        assert found.converged and found.n_parameters == 6
        close(found.mixture.weights, 0.5)
        assert 300 * found.log_likelihood > -best.fun - 1e-3
    close(300 * fit(X, init=unequal).log_likelihood, -best.fun, atol=1e-3)
    close(fit(X, init=unequal, max_iter=0).mixture.weights, 0.5)


def test_a_step_keeps_an_empty_component(x, start):
    emptied = vmf.em_step(vmf.Mixture([1, 1, 0], start.components), x, equal_weights=True)
    close(emptied.weights, 1 / 3, 1e-6)
    close(emptied.means[2], start.means[2], atol=1e-6)
    for yes in True, np.True_:
        with pytest.raises(ValueError, match="cannot go with equal_weights"):
            fit(x, min_weight=0.1, equal_weights=yes)


def test_the_evidence_gives_each_label_the_chance_1_over_k(x64):
    x = planted(6, (70, 30), (400, 400))[0]  # The clusters are so far apart that no row is shared.
    free, equal = fit(x, equal_weights=False), fit(x)
    integrated = special.betaln(71, 31)
    close(equal.log_evidence - free.log_evidence, -100 * np.log(2) - integrated, 1e-9)
    assert vmf.select_mixture(KEY, x, [1, 2, 3], equal_weights=True).n_components == 2


def test_the_gradient(x64):
    def f(shift):
        return fit(X + shift * X[::-1], init=NATURAL, tol=1e-16).mixture.concentrations[0]

    close(jax.jit(jax.grad(f))(0.0), (f(1e-4) - f(-1e-4)) / 2e-4, 1e-3)


@pytest.mark.parametrize("count, dim", [(3, 6), (70, 40)])
def test_the_estimator_and_many_components(count, dim):
    x = planted(dim, (20, 60, 40) * (count // 3) + (30,) * (count % 3), (900,) * count)[0]
    model = VonMisesFisherMixture(count, tied=True, equal_weights=True, random_state=0)
    for fitted in model.fit(x), model.partial_fit(x[:50]):
        close(fitted.weights_, 1 / count, 1e-12)
        close(fitted.concentrations_, 900, 0.15)
