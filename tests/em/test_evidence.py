"""The marginal estimator, the evidence, and the choice of K."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.special import entr, gammaln, logsumexp
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests import reference
from tests.helpers import KEY, by_dtype, circle, close, planted, same_mixture


def exact(name, kappa, dim):
    return float(getattr(reference.at_kappa(float(kappa), dim), name))


def schou(counts, resultants, dim):
    """The root of Σ n φ′(κ) = Σ ‖S‖ φ′(κ‖S‖)."""

    def gap(log_kappa):
        kappa = np.exp(log_kappa)
        posterior = sum(s * exact("r", kappa * s, dim) for s in resultants)
        return sum(counts) * exact("r", kappa, dim) - posterior

    return np.exp(optimize.brentq(gap, -3, 9, xtol=1e-9))


def sums(mixture, x, weight=1):
    shares = np.float64(mixture.responsibilities(x))
    weighted = shares * np.reshape(weight, (-1, 1))
    entropy = np.sum(weight * entr(shares).sum(axis=1))
    return weighted.sum(axis=0), np.linalg.norm(weighted.T @ x, axis=1), entropy


@pytest.mark.parametrize("kappa", [0.5, 4, 3000])
def test_evidence_of_one_component_against_quadrature(dtype, kappa):
    x = circle(np.random.default_rng(1).vonmises(1, kappa, 30))

    def log_marginal(k):
        angles = np.linspace(0, 2 * np.pi, 40_000, endpoint=False)
        area = integrate.trapezoid(np.exp(k * (np.cos(np.r_[angles, 0]) - 1)), dx=angles[1])
        at_angle = k * (circle(angles) @ x.sum(axis=0) - 30) - 30 * np.log(area)
        return logsumexp(at_angle) - np.log(len(angles))

    best = optimize.minimize_scalar(lambda t: -log_marginal(np.exp(t)), bounds=(-3, 10))
    tol = by_dtype(dtype, 1e-3, 1e-7)
    close(vmf.fit_mixture(KEY, dtype(x), 1).log_evidence, -best.fun - np.log(30) / 2, atol=tol)
    close(
        vmf.fit_mixture(KEY, dtype(x), 1, concentration=2).log_evidence, log_marginal(2), atol=tol
    )
    marginal = vmf.fit_mixture(KEY, dtype(x), 1, estimator="marginal")
    close(marginal.mixture.concentrations, np.exp(best.x), 1e-4)


@pytest.mark.parametrize("tied", [False, True])
def test_evidence_of_a_weighted_mixture(x64, tied):
    x, weight = planted(kappas=(6, 10, 15))[0], 0.5 + np.arange(151) % 3
    fit = vmf.fit_mixture(KEY, x, 3, tied=tied, sample_weight=weight)
    counts, resultants, entropy = sums(fit.mixture, x, weight)
    groups = [[0, 1, 2]] if tied else [[0], [1], [2]]
    expected = gammaln(counts + 1).sum() + gammaln(3) - gammaln(weight.sum() + 3) + entropy
    expected -= weight.sum() * float(reference.log_area(6)) + len(groups) / 2 * np.log(weight.sum())
    for group in groups:
        kappa = schou(counts[group], resultants[group], 6)
        expected += sum(exact("log_normalizer", kappa * s, 6) for s in resultants[group])
        expected -= counts[group].sum() * exact("log_normalizer", kappa, 6)
    close(fit.log_evidence, expected, 1e-10)


@pytest.mark.parametrize("tied", [False, True])
def test_marginal_fit_solves_its_equation_and_climbs(tied):
    x, labels, _ = planted(512, (12, 20, 40), (400, 400, 400))
    fit = vmf.fit_mixture(KEY, x, 3, tied=tied, estimator="marginal", init=labels)
    counts, resultants, _ = sums(fit.mixture, x)
    groups = [[0, 1, 2]] * 3 if tied else [[0], [1], [2]]
    close(fit.mixture.concentrations, [schou(counts[g], resultants[g], 512) for g in groups], 1e-4)
    same_mixture(vmf.em_step(fit.mixture, x, tied=tied, estimator="marginal"), fit.mixture, 1e-5)
    overlapping = planted(kappas=(4, 6, 9))[0]
    options = {"tied": tied, "estimator": "marginal", "init": "random", "tol": 0}
    assert np.diff(vmf.fit_mixture(KEY, overlapping, 3, **options).history).min() > -1e-5


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("dim, size, kappa", [(384, 10, 400), (512, 12, 300), (4096, 50, 1200)])
def test_marginal_kappa_is_unbiased(dim, size, kappa, tied):
    found = {"ml": [], "marginal": []}
    for seed in range(8):
        x = np.float32(planted(dim, (size,) * 3, (kappa,) * 3, seed)[0])
        for name, values in found.items():
            values.append(
                vmf.fit_mixture(KEY, x, 3, tied=tied, estimator=name).mixture.concentrations
            )
    close(np.mean(found["marginal"]), kappa, 0.02)
    assert np.mean(found["ml"]) > 1.1 * kappa


def test_a_lone_row_has_no_marginal_concentration():
    fit = vmf.fit_mixture(KEY, np.eye(4), 1, estimator="marginal")
    assert fit.mixture.concentrations == 0
    lone = vmf.fit_mixture(KEY, np.eye(1, 4), 1, estimator="marginal")
    close(lone.log_evidence, -np.log(2 * np.pi**2), 1e-6)


def test_the_evidence_counts_clusters_where_bic_cannot():
    x = np.float32(planted(1536, (40,) * 6, (500,) * 6)[0])
    select = partial(vmf.select_mixture, KEY, x, range(1, 9), tied=True)
    selection = select()
    assert selection.n_components == 6 and selection.scores[6] == -2 * selection.fit.log_evidence
    with pytest.warns(UserWarning, match="BIC chose K = 1.*criterion='evidence'.*K = 6"):
        assert select(criterion="bic").n_components == 1


def scipy_bic(x, weights, parts):
    scores = [vonmises_fisher(np.float64(mu), float(kappa)).logpdf(x) for mu, kappa in parts]
    total = logsumexp(np.transpose(scores), b=np.float64(weights), axis=1).sum()
    return (len(weights) * (x.shape[1] + 1) - 1) * np.log(len(x)) - 2 * total


@pytest.mark.parametrize("criterion", ["bic", "evidence"])
@pytest.mark.parametrize("copies", [0, 1])
def test_no_clusters_from_nothing(criterion, copies):
    chosen = []
    for seed in range(20):
        x = vonmises_fisher([1, 0, 0], 20).rvs(40, random_state=seed)
        x = np.vstack([x, x[[0] * copies]])
        selection = vmf.select_mixture(jax.random.key(seed), x, [1, 2, 3], criterion=criterion)
        chosen.append(selection.n_components)
        assert not selection.fit.at_cap.any()
        if criterion == "bic" and selection.n_components > 1:  # It must be a clump that earns it.
            mixture = selection.fit.mixture
            one = scipy_bic(x, [1], [vonmises_fisher.fit(x)])
            parts = zip(mixture.mean_directions, mixture.concentrations, strict=True)
            assert scipy_bic(x, mixture.weights, parts) < one
            assert mixture.weights.min() * len(x) > copies + 3
    # BIC finds such a clump in one sample of twenty.
    assert chosen.count(1) >= (18 if criterion == "bic" else 20)


@pytest.mark.parametrize("criterion", ["bic", "evidence"])
def test_a_pile_of_rows_is_no_tighter_than_the_rows_are_spaced(criterion):
    for seed in range(20):
        x = vonmises_fisher([1, 0, 0], 20).rvs(40, random_state=seed)
        nearest = np.sum((x[1:] - x[0]) ** 2, axis=1).min()
        rows = np.vstack([x, x[[0] * 5]])
        fit = vmf.select_mixture(jax.random.key(seed), rows, [1, 2, 3], criterion=criterion).fit
        # The floor is half of g/p, which is a quarter of the squared distance to a neighbour.
        assert fit.mixture.concentrations[fit.predict(x)[0]] < max(8 / nearest, 1000)


def test_clusters_of_identical_rows_are_clusters():
    with pytest.warns(UserWarning, match="fewer components"):
        assert vmf.select_mixture(KEY, np.eye(3).repeat(20, 0), [1, 2, 3]).n_components == 3


@pytest.mark.filterwarnings("ignore:The concentration")
@pytest.mark.parametrize("options", [{}, {"init": "kmeans++", "n_init": 10}])
def test_a_collapse_wins_no_exchange_or_restart(options):
    for seed in range(10):
        x = planted(3, (40, 40), (20, 20), seed)[0]
        assert not vmf.fit_mixture(KEY, x, 3, **options).at_cap.any()


@pytest.mark.parametrize("tied", [False, True])
def test_pairs_are_clusters_when_there_is_nothing_else(tied):
    x = circle(np.array([0, 0.2, 2, 2.1, 4, 4.3]))
    for key in jax.random.split(KEY, 5):
        close(vmf.fit_mixture(key, x, 3, tied=tied).mixture.weights, 1 / 3, 1e-4)
