"""Fits that XLA compiles with its default settings, as it does for users."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import vmfjax as vmf
from tests.helpers import KEY, close
from tests.paths import reference
from tests.paths.checks import Case, Problem, check_fit, model_of


@pytest.fixture(scope="module")
def _compile_on_one_thread():
    """This replaces the fixture that sets an option for all other modules."""


def test_default_fits_under_jit_of_grad_of_vmap():
    """At an optimum the parameters' own change adds nothing, so a row has its density's slope."""
    case = Case((1100, 16, 4))
    problems = [Problem(replace(case, seed=seed)) for seed in range(2)]

    def likelihood(sets):
        fits = jax.vmap(lambda x: vmf.fit_mixture(KEY, x, 4))(sets)
        return 1100 * fits.log_likelihood.sum(), fits

    slopes, fits = jax.jit(jax.grad(likelihood, has_aux=True))(
        np.float32([p.unit for p in problems])
    )
    for i, problem in enumerate(problems):
        fit, x = jax.tree.map(lambda a, i=i: np.asarray(a)[i], fits), problem.unit
        model = model_of(fit.mixture)
        shares = reference.responsibilities(check_fit(case, problem, fit))
        pull = shares * model.kappa @ model.directions
        close(slopes[i], pull - np.vecdot(pull, x)[:, None] * x, atol=1e-3 * np.abs(pull).max())
