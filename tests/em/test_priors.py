"""Shrinkage, priors and the background, against the reference EM with those rows added."""

import itertools
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.em.test_gradients import check_differences
from tests.helpers import KEY, circle, close, draws, planted, same_mixture, unit
from tests.paths import reference
from tests.paths.checks import model_of
from vmfjax import SufficientStatistics as S
from vmfjax._em.starts import matching
from vmfjax.sklearn import VonMisesFisherMixture

pytestmark = pytest.mark.usefixtures("light")

X, LABELS, CENTERS = planted(kappas=(9, 12, 20))
KNOWN, CLASSES = X[:12], LABELS[:12]
fit = partial(vmf.fit_mixture, KEY, n_components=3)


def clusters_under(mixture, x, known=KNOWN[:0]):
    """The reference's E-step, and the `known` rows in their own classes."""
    shares = reference.responsibilities(reference.scores(unit(x), model_of(mixture)))
    labelled = np.eye(mixture.n_components)[CLASSES[: len(known)]]
    return reference.clusters(np.r_[unit(x), known], np.r_[shares, labelled])


def assert_step(mixture, clusters, added):
    """`mixture` is the M-step for `clusters`, each of which is given `added` pooled rows."""
    weights, directions, gaps = reference.m_step(clusters, shrinkage=added)
    close(mixture.weights, weights, 1e-3)
    close(mixture.mean_directions, directions, atol=1e-3)
    close(reference.law(np.float64(mixture.concentrations), mixture.dim)[1], gaps, 1e-3)


def test_by_default_only_components_of_under_four_rows_are_shrunk():
    same_mixture(fit(X).mixture, fit(X, shrinkage=0).mixture, 0)
    far = -X.mean(axis=0) + 0.01 * np.eye(2, 6)
    x, labels = np.r_[X, far], np.r_[LABELS, 3, 3]
    found = fit(x, n_components=4, init=labels)
    clusters = clusters_under(found.mixture, x)
    assert found.converged and clusters.counts[3] < 4
    assert_step(found.mixture, clusters, np.maximum(4 - clusters.counts, 0) ** 2 / 3)
    for plain in {"shrinkage": 0}, {"tol": 0}:
        assert fit(x, n_components=4, init=labels, **plain).mixture.concentrations[3] > 1e4


def test_the_marginal_estimate_is_shrunk_towards_its_own_pool():
    x, labels, _ = planted(512, (12, 20, 40), (300, 400, 500))
    plain, shrunk = (fit(x, init=labels, estimator="marginal", shrinkage=n) for n in (None, 10))
    sizes, gaps = np.array([12, 20, 40]), reference.law(model_of(plain.mixture).kappa, 512)[1]
    expected = (sizes * gaps + 10 * (sizes @ gaps) / 72) / (sizes + 10)
    assert shrunk.converged
    close(reference.law(model_of(shrunk.mixture).kappa, 512)[1], expected, 1e-4)


def test_few_rows_leave_the_plain_bic_usable():
    sets = (np.float32(vonmises_fisher([1, 0, 0], 30).rvs(15, random_state=s)) for s in range(20))
    fits = [(fit(x, n_components=1), fit(x, n_components=4)) for x in sets]
    assert sum(one.bic < four.bic for one, four in fits) >= 18
    assert all(four.mixture.concentrations.max() < 1e4 for _, four in fits)


def test_nearly_empty_components_and_tiny_samples_stay_ordinary():
    rng = np.random.default_rng(0)
    given = vmf.Mixture(np.ones(16), vmf.VonMisesFisher(rng.normal(size=(16, 16)), 50.0))
    x = draws(np.float64(unit(given.mean_directions[0])), 50, 60, rng)
    close(fit(x, n_components=16, init=given, max_iter=1).mixture.concentrations, 50, 0.2)
    for dim in 16, 48:
        x = planted(dim, (200,) * 8, (100,) * 8)[0]
        assert fit(x, n_components=8, init_size=16).mixture.concentrations.max() < 1000


def test_a_fit_starts_at_the_prior_and_needs_few_rows():
    prior = S.of_labels(KNOWN, CLASSES, 3)
    close(fit(X, prior=prior, max_iter=0).mixture.mean_directions, unit(prior.sums), atol=1e-6)
    found = fit(X[20:22], prior=prior, concentration=20.0)
    close(found.mixture.weights, clusters_under(found.mixture, X[20:22], KNOWN).counts / 14, 1e-3)


@pytest.mark.parametrize("known", [0, 1, 2])
def test_clusters_take_the_places_that_a_partial_prior_suits(known):
    prior = S.of_labels(KNOWN, np.where(known == CLASSES, known, -1), 3)
    assert fit(X, prior=prior).mixture.mean_directions[known] @ CENTERS[known] > 0.98


def test_a_selection_takes_one_prior_for_all_components():
    assert vmf.select_mixture(KEY, X, [2, 3, 4], prior=S(2.0, 0.5 * CENTERS[0])).n_components == 3


def test_the_gradient_in_a_prior_in_shrinkage_and_in_weights(x64):
    """The fourth cluster has two rows, and the prior gives it nothing."""
    x = np.r_[X, -X.mean(axis=0) + 0.05 * np.eye(2, 6)]
    counts, sums = (np.r_[a, 0.1 * a[:1]] for a in jax.tree.leaves(S.of_labels(KNOWN, CLASSES, 3)))
    sums[3], options = -0.05 * X.mean(axis=0), {"n_components": 4, "tol": 1e-15}

    def f(counts, sums, weight, rows):
        prior, init = S(counts, sums), np.r_[LABELS, 3, 3]
        small = fit(x, prior=prior, init=init, sample_weight=weight, **options)
        every = fit(X, init=np.r_[LABELS], shrinkage=rows[0], background=True, tol=1e-15)
        return sum(
            jnp.log(r.mixture.concentrations + 1).sum() + r.log_likelihood for r in (small, every)
        )

    check_differences(f, (counts, sums, np.full(153, 1.2), np.array([3.0])), 1e-3)


def test_a_traced_prior_chooses_its_start():
    compiled, full = (
        jax.jit(lambda prior: fit(np.float32(X), prior=prior)),
        S.of_labels(KNOWN, CLASSES, 3),
    )
    for prior in full, full * np.array([0, 1, 0]):
        close(compiled(prior).history[-1], fit(X, prior=prior).history[-1], 1e-5)
    same_mixture(compiled(full).mixture, fit(X, prior=full).mixture, 1e-3)
    assert np.isnan(compiled(-1 * full).log_likelihood)


def test_a_prior_that_is_too_coarse_for_tight_clusters_says_so():
    x = np.float32(planted(3, (50, 50), (1e10, 1e10))[0])
    with pytest.warns(UserWarning, match="a prior's sums cannot resolve"):
        assert fit(
            x, n_components=2, prior=S.of_labels(x, fit(x, n_components=2).predict(x), 2)
        ).at_cap.all()


def test_one_cluster_on_a_background():
    rng = np.random.default_rng(0)
    angles = np.r_[rng.vonmises(1, 7, 130), rng.uniform(-np.pi, np.pi, 70)]

    def loss(v):
        density = v[0] * np.exp(v[2] * np.cos(angles - v[1])) / special.i0(v[2]) + 1 - v[0]
        return -np.log(density / (2 * np.pi)).sum()

    best = optimize.minimize(loss, [0.6, 1, 7], method="Nelder-Mead", tol=1e-9)
    selection = vmf.select_mixture(KEY, circle(angles), [1, 2, 3], background=True)
    found = selection.fit
    assert selection.n_components == 2 and found.n_parameters == 3
    close(200 * found.log_likelihood, -best.fun, 1e-5)
    close(
        [*found.mixture.weights[:1], *found.mixture.concentrations], [best.x[0], best.x[2], 0], 2e-3
    )
    close(selection.scores[1], 400 * np.log(2 * np.pi), 1e-5)
    # With no cluster there is nothing to integrate out.
    close(
        fit(circle(angles), n_components=1, background=True).log_evidence,
        -200 * np.log(2 * np.pi),
        1e-5,
    )


@pytest.mark.parametrize("dim", [6, 48])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"tied": True},
        {"concentration": 300.0},
        {"concentration": [300.0] * 3},
        {"assignment": "hard"},
        {"init": "kmeans++"},
        {"estimator": "marginal", "tied": True},
    ],
    ids=str,
)
def test_clusters_on_a_background(dim, options):
    x, labels, centers = planted(dim, (200, 150, 100), (300,) * 3)
    x, labels = (
        np.r_[x, unit(np.random.default_rng(1).normal(size=(50, dim)))],
        np.r_[labels, [3] * 50],
    )
    for init in {}, {"init": np.r_[centers, centers[:1]]}:
        found = fit(x, n_components=4, background=True, **options | init)
        assert found.converged
        close(found.mixture.concentrations, [300, 300, 300, 0], 0.15)
        close(np.sort(found.mixture.weights), [0.1, 0.2, 0.3, 0.4], atol=0.01)
    assert np.mean(found.predict(x) == labels) > 0.99
    step = {name: value for name, value in options.items() if name != "init"}
    same_mixture(vmf.em_step(found.mixture, x, background=True, **step), found.mixture, 1e-3)
    assert found.log_evidence > fit(x, **step | {"concentration": None}).log_evidence


def test_the_estimator_takes_all_three():
    x, prior = (
        np.r_[X, unit(np.random.default_rng(1).normal(size=(60, 6)))],
        S.of_labels(KNOWN, CLASSES, 4),
    )
    options = {"prior": prior, "shrinkage": 2.0, "background": True}
    expected = fit(x, n_components=4, **options).mixture
    whole, online = (VonMisesFisherMixture(4, random_state=0, **options) for _ in range(2))
    same_mixture(whole.fit(x).mixture_, expected, 1e-3)
    for batch in np.array_split(np.random.default_rng(0).permutation(x), 5):
        online = pickle.loads(pickle.dumps(online.partial_fit(batch)))
    assert online.concentrations_[3] == 0
    close(online.means_, expected.means, atol=0.05)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"shrinkage": -1}, "shrinkage must be"),
        ({"shrinkage": np.nan}, "shrinkage must be"),
        ({"shrinkage": [1, 2, 3]}, "shrinkage must be"),
        ({"prior": S(np.ones(2), np.zeros((2, 6)))}, "prior must have one count, or one for each"),
        ({"prior": S(1.0, np.zeros(5))}, "prior has dim 5"),
        ({"prior": S(1.0, np.ones(6))}, "member of the prior"),
        ({"prior": (1.0, np.zeros(6))}, "prior must be SufficientStatistics"),
        ({"background": 1}, "background must be True or False"),
        ({"background": True, "concentration": [1, 2, 3]}, "must be 0 or be left out"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(X, **options)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": S(10.0, np.zeros(6))},
        {"prior": S.of_labels(X, LABELS, 3) * 0.7, "tied": True},
        {"shrinkage": 30.0},
        {"shrinkage": 30.0, "prior": S(3.0, CENTERS[0]), "background": True},
        {"estimator": "marginal"},
    ],
    ids=lambda options: "-".join(options),
)
def test_one_more_row_after_a_fit_adds_no_imagined_rows(options):
    x = planted(6, (40, 100, 161), (20, 80, 400))[0]
    online = VonMisesFisherMixture(3, random_state=0, **options).fit(x[:300])
    whole = VonMisesFisherMixture(3, init=online.mixture_, **options).fit(x)
    online.partial_fit(x[300:])
    close(online.concentrations_, whole.concentrations_, 0.005)
    close(online.weights_, whole.weights_, atol=1e-3)


def test_a_prior_coarsens_only_its_own_component():
    x, labels, _ = planted(3, (300, 300), (20, 1e7))
    prior = S.of_labels(np.float32(x[labels == 0][:100]), np.zeros(100, int), 2)
    found = fit(np.float32(x), n_components=2, prior=prior)
    close(found.mixture.concentrations[1], vonmises_fisher.fit(x[labels == 1])[1], 1e-3)


def test_a_start_at_the_prior_is_run_once():
    passes, prior = [], S.of_labels(KNOWN, CLASSES, 3)
    for n_init in 1, 5:
        fit(vmf.stream(lambda n=n_init: passes.append(n) or [X]), prior=prior, n_init=n_init)
    assert passes.count(5) == passes.count(1)


def test_a_search_knows_the_prior():
    """Without it, a clump of 30 rows gains more than parting the two broad clusters does."""
    rng, axes = np.random.default_rng(0), np.eye(dim := 8)
    places = axes[0], unit(axes[0] + axes[1]), unit(axes[0] + axes[1] / 2 + axes[2] / 2)
    parts = zip(places, (10 * dim, 10 * dim, 1e7), (200, 200, 30), strict=True)
    x, prior = np.concatenate([draws(*part, rng) for part in parts]), S(4.0, np.zeros(dim))
    plain = fit(x, n_components=2).mixture
    assert plain.concentrations.max() > 1e6
    found, led_astray = (fit(x, n_components=2, prior=prior, init=i) for i in ("anneal", plain))
    close(found.mixture.weights, 0.5, atol=0.1)
    assert found.history[-1] >= led_astray.history[-1] - 1e-5


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "jit"])
def test_clusters_are_matched_to_their_places_in_the_best_way(wrap):
    orders, best = np.array(list(itertools.permutations(range(7)))), wrap(matching._best_order)
    for table in np.random.default_rng(0).normal(size=(20, 7, 7)).astype(np.float32):
        close(best(table), orders[table[range(7), orders].sum(axis=1).argmax()])
