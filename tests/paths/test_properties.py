"""Random shapes and options on the host, and facts that need no reference."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import vmfjax as vmf
from tests.helpers import KEY, at_offset, close
from tests.paths.checks import Case, Problem, check
from tests.paths.test_table import FACTORS, is_possible
from vmfjax._rows.host import rows as host
from vmfjax.sklearn import SphericalKMeans, VonMisesFisherMixture

pytestmark = pytest.mark.usefixtures("light")


@st.composite
def cases(draw):
    values = {name: draw(st.sampled_from(choices)) for name, choices in FACTORS.items()}
    count, dim = draw(st.integers(1, 12)), draw(st.integers(3, 80))
    values["shape"] = draw(st.integers(40 * count, 1500)), dim, count
    assume(is_possible(values))
    options = draw(st.sampled_from([{}, {"tied": True}, {"equal_weights": True}, None]))
    case = Case(
        **values, place=draw(st.sampled_from(["host", "stream"])), seed=draw(st.integers(0, 99))
    )
    fixed = {"concentration": Problem(case).sigma ** -2}
    return replace(case, options=fixed if options is None else options)


@settings(max_examples=60)
@given(cases())
def test_any_shape_and_options_in_small_blocks(case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(host, "_BLOCK_ENTRIES", 1)
        patch.setattr(host, "_THREAD_WORK", 1)
        check(case)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_estimators_agree_with_themselves_and_across_dtypes(form):
    problem, found = Problem(Case((3000, 384, 6), weights="repeats")), []
    for dtype in np.float32, np.float64:
        x, weight = form(dtype(problem.x)), problem.weight
        mixture = VonMisesFisherMixture(6, random_state=0).fit(x, sample_weight=weight)
        kmeans = SphericalKMeans(6, random_state=0).fit(x, sample_weight=weight)
        close(mixture.lower_bound_, mixture.score(x, sample_weight=weight), 1e-5)
        close(kmeans.inertia_, -kmeans.score(x, sample_weight=weight), 1e-5)
        close(mixture.weights_, weight @ mixture.predict_proba(x) / weight.sum(), 1e-5)
        found.append([*mixture.concentrations_, mixture.log_evidence_, kmeans.inertia_])
    close(*found, 1e-4)


@pytest.mark.parametrize("on_device", [False, True])
def test_changing_a_mixtures_numpy_leaves_changes_only_later_results(x, start, on_device, request):
    if on_device:
        request.getfixturevalue("accelerator")
    many, other = np.tile(x, (400, 1)), vmf.em_step(start, -x)

    def results(m):
        queries = m.predict(x[:9]), m.nearest(x[:9]), m.log_prob(x[:9]), m.log_prob(many)
        fit = vmf.fit_mixture(KEY, x, 3, init=m, max_iter=0)
        return queries, m.weights, m.means, vmf.em_step(m, many), vmf.online_init(m), fit

    mutable = jax.tree.map(lambda a: at_offset(np.asarray(a)), start)
    before = results(mutable)
    jax.tree.map(np.copyto, mutable, jax.tree.map(np.asarray, other))
    for found, mixture in (before, start), (results(mutable), other):
        jax.tree.map(lambda a, b: close(a, b, 1e-5, 1e-6), found, results(mixture))
