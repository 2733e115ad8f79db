"""Integer weights give what repeated rows give."""

import warnings
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import vmfjax as vmf
from tests.helpers import KEY, close, planted, same_mixture

pytestmark = pytest.mark.usefixtures("x64", "light")

VARIANTS = [{}, {"tied": True}, {"assignment": "hard"}, {"estimator": "marginal"}]


@st.composite
def weighted(draw):
    seed, dim = draw(st.integers(0, 999)), draw(st.sampled_from([12, 40]))
    x, _, centers = planted(dim, (25, 20, 15), (dim, 2 * dim, 3 * dim), seed)
    rng = np.random.default_rng(seed)
    kinds = rng.integers(0, 4, 60), np.minimum(rng.zipf(1.6, 60), 300), np.r_[400, [1] * 59]
    return x, draw(st.sampled_from(kinds)), centers


def selected(x, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return vmf.select_mixture(KEY, x, [2, 3], **options), [str(w.message) for w in caught]


@given(weighted(), st.sampled_from(VARIANTS), st.sampled_from(["bic", "aic", "evidence"]))
def test_selection_with_its_starts_stops_guards_and_warnings(case, variant, criterion):
    x, weight, _ = case
    # A free component can sit on a heavy row. At the default cap its last digit would show.
    options = variant | {"criterion": criterion, "max_concentration": 1e6}
    a, a_said = selected(x, sample_weight=weight, **options)
    b, b_said = selected(x.repeat(weight, axis=0), **options)
    close(list(a.scores.values()), list(b.scores.values()), 1e-8)
    assert (a_said, a.fit.n_iter) == (b_said, b.fit.n_iter)
    same_mixture(a.fit.mixture, b.fit.mixture, 1e-6)


@given(weighted(), st.sampled_from(VARIANTS))
def test_steps_and_kmeans(case, variant):
    x, weight, centers = case
    repeated, state = x.repeat(weight, axis=0), vmf.online_init(vmf.Mixture([1, 1, 1], centers / 2))
    a = vmf.online_step(state, x, sample_weight=weight, **variant)
    b = vmf.online_step(state, repeated, **variant)
    same_mixture(*(vmf.online_step(s, x[:9], **variant).mixture for s in (a, b)), 1e-9)
    a = vmf.spherical_kmeans(KEY, x, 3, init=centers, sample_weight=weight)
    close(a.history, vmf.spherical_kmeans(KEY, repeated, 3, init=centers).history, 1e-12)


@pytest.mark.filterwarnings("ignore:The concentration")
def test_one_heavy_row_does_not_decide_k():
    x, weight = planted(64, (100,) * 6, (150,) * 6)[0], np.r_[400, np.ones(599)]
    found = vmf.select_mixture(KEY, x, range(1, 7), sample_weight=weight)
    repeated = vmf.select_mixture(KEY, x.repeat(weight.astype(int), axis=0), range(1, 7))
    assert found.n_components == 6
    close(list(found.scores.values()), list(repeated.scores.values()), 0.02)  # At the cap.


def test_weights_too_small_to_be_repeats_have_no_scale():
    x, weight = planted(40)[0], 1 + np.arange(151) % 7
    fit = partial(vmf.fit_mixture, KEY, x, 3)
    same_mixture(*(fit(sample_weight=s * weight).mixture for s in (1e-3, 1e-30)), 1e-9)
    close(
        fit(sample_weight=1e-3 * weight).log_likelihood,
        fit(sample_weight=weight).log_likelihood,
        1e-4,
    )
