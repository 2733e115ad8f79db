"""Sufficient statistics, against NumPy's sums, SciPy's fit and `em_step`."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import vonmises_fisher

import vmfjax as vmf
from tests.helpers import close, draws, same_mixture, unit
from vmfjax import SufficientStatistics as S

pytestmark = pytest.mark.usefixtures("light")

WEIGHT, LABELS = np.arange(151) % 4 * 1.5, np.arange(151) % 4 - 1
GROUPS = np.random.default_rng(0).uniform(size=(151, 2))
KINDS = {
    "dense": lambda x: 3 * x,
    "sparse": sp.csr_array,
    "stream": lambda x: vmf.stream([x[:100], sp.csr_array(x[100:])]),
    "sparse shard": lambda x: vmf.shard(sp.csr_array(x)),
}


def assert_sums(stats, weights, x):
    close(stats.counts, weights.sum(axis=0), 1e-5)
    close(stats.sums, weights.T @ x, 1e-5, 1e-4)


def all_three(rows, start):
    return S.of(rows, GROUPS), S.of_labels(rows, LABELS, 4, WEIGHT), start.statistics(rows, WEIGHT)


@pytest.mark.parametrize("kind", [*KINDS, "jit"])
def test_every_kind_of_rows(x, start, kind):
    found = jax.jit(all_three)(x, start) if kind == "jit" else all_three(KINDS[kind](x), start)
    parts = zip(np.float64(start.mean_directions), start.concentrations, strict=True)
    densities = [vonmises_fisher(unit(m), float(k)).pdf(unit(np.float64(x))) for m, k in parts]
    joint = np.transpose(densities) * np.asarray(start.weights)
    assert_sums(found[0], GROUPS, x)
    assert_sums(found[1], (LABELS[:, None] == np.arange(4)) * WEIGHT[:, None], x)
    assert_sums(found[2], WEIGHT[:, None] * joint / joint.sum(axis=1, keepdims=True), x)


@pytest.mark.parametrize(
    "options", [{}, {"tied": True}, {"concentration": [5, 0, 9]}, {"max_concentration": 3.0}]
)
@pytest.mark.filterwarnings("ignore:The concentration")
def test_the_two_steps_are_em_step(x, start, options):
    expected = vmf.em_step(start, x, sample_weight=WEIGHT, **options)
    same_mixture(start.statistics(x, WEIGHT).mixture(**options), expected, 1e-6)


def test_the_m_step_for_any_batch_shape(x):
    groups = np.stack([GROUPS > 0.5, GROUPS < 0.3], axis=1).reshape(151, 4)
    flat = S.of(x, groups)
    stats = S(flat.counts.reshape(2, 2), flat.sums.reshape(2, 2, 6))
    direction, kappa = vonmises_fisher.fit(unit(np.float64(x[groups[:, 2]])))
    for q in (
        stats.distribution()[1, 0],
        stats[1, 0].distribution(),
        (1e-20 * stats)[1].mixture().components[0],
    ):
        close(q.natural, kappa * direction, atol=1e-4)
    marginal = vmf.VonMisesFisher.fit(x[groups[:, 2]], estimator="marginal")
    close(stats.distribution(estimator="marginal")[1, 0].natural, marginal.natural, atol=1e-4)
    for estimator in "ml", "marginal":
        batch, one = (s.distribution(tied=True, estimator=estimator) for s in (stats, stats[1]))
        close(batch[1].natural, one.natural, atol=1e-5)
        close(*one.concentration)


def test_arithmetic(x):
    parts = [S.of(part) for part in np.split(x, [40, 90])]
    assert_sums(sum(parts), np.ones(151), x)
    assert_sums(np.float32(0.5) * parts[0] + parts[0] * 2, np.full(40, 2.5), x[:40])
    assert_sums(np.array([2.0, 0]) * S.of(x, GROUPS), GROUPS * [2, 0], x)
    assert_sums((sum(parts) - parts[1] - parts[2]) / 4, np.full(40, 0.25), x[:40])
    close(parts[0].means, x[:40].mean(axis=0), atol=1e-6)
    assert [a.shape for a in jax.tree.leaves(S(2.0, np.zeros((3, 6))))] == [(3,), (3, 6)]


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "jit"])
def test_no_weight_gives_zeros_and_the_uniform_law(x, start, wrap):
    def empty(rows, weight):
        both = S.of_labels(rows, LABELS, 3, weight) + start.statistics(rows, weight)
        return both, S.of(rows, weight), both.distribution(concentration=5.0).concentration

    for leaf in jax.tree.leaves(wrap(empty)(np.nan * x, np.zeros(151))):
        close(leaf, 0)
    dead = vmf.Mixture([0.5, 0, 0.5], start.components)
    mixture = wrap(lambda m: m.statistics(x).mixture(tied=True))(dead)
    close([mixture.weights[1], mixture.concentrations[1]], 0)


@pytest.mark.parametrize("weight", [1.0, 0.37])
def test_removing_all_rows_leaves_the_uniform_law(x, weight):
    window = weight * S.of(x)
    for row in x:
        window = window - weight * S.of(row[None])
    assert window.sums.any()  # Rounding has left something.
    for distribution in S.distribution, jax.jit(S.distribution):
        assert distribution(window).concentration == 0
    both = jax.tree.map(lambda *leaves: np.stack(leaves), window, S.of(x))
    close(both.mixture().weights, [0, 1])


@pytest.mark.parametrize("weight", [1e-9, 1e-5, 1.0])
@pytest.mark.parametrize("kept", [10, 100])
def test_removing_most_rows_leaves_the_others(weight, kept):
    x = np.float32(unit(np.random.default_rng(0).normal(size=(100_000, 3)) + np.eye(3)[0]))
    left = S.of(x, weight) - S.of(x[kept:], weight)
    close(left.distribution().concentration, vonmises_fisher.fit(np.float64(x[:kept]))[1], 0.02)


def test_sums_that_no_index_could_address():
    rows = sp.eye_array(3, 2**20, format="csr")
    for call in lambda: S.of_labels(rows, [0, 1, 2099], 2100), lambda: S.of(rows, np.eye(3, 2100)):
        with pytest.raises(ValueError, match="32-bit indices"):
            call()


def test_weights_of_any_size_under_jit(x):
    repeats = 1 + np.arange(151) % 2
    weight, expected = np.float32(repeats), vonmises_fisher.fit(np.float64(x).repeat(repeats, 0))

    @jax.jit
    def fitted(weight):
        classes = S.of_labels(x, repeats - 1, 2, weight)
        return S.of(x, weight).distribution(), classes.mixture(tied=True)

    for scale in 1e-37, 1, 1e36:
        q, mixture = fitted(np.float32(scale) * weight)
        close(q.concentration, expected[1], 1e-4)
        close(mixture.weights, [76 / 226, 150 / 226], 1e-5)
        close(mixture.concentrations, fitted(weight)[1].concentrations, 1e-4)
    assert np.isnan(fitted(np.float32(1e38) * weight)[0].concentration)


def test_half_precision_counts_far():
    assert S(70000, np.float16([1, 2, 3])).counts == 70000


def test_the_derivative_at_no_weight_is_the_row(x):
    close(jax.grad(lambda w: S.of(x, w).sums[0])(np.zeros(151, np.float32)), x[:, 0], atol=1e-6)


def test_tight_rows_reach_the_cap_and_say_so():
    x = np.float32(draws(np.eye(3)[0], 1e9, 50, np.random.default_rng(0)))
    stats = vmf.Mixture([1.0], vmf.VonMisesFisher(x[:1], 1e9)).statistics(x)
    close(stats.sums[0], x.sum(axis=0), 1e-5, 1e-6)
    with pytest.warns(UserWarning, match="held at 6.6e.04") as caught:
        close(stats.mixture().concentrations, 2 / 256 / np.finfo(np.float32).eps)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda x: S(np.ones(2), np.ones((3, 6))), r"counts must have shape \(...\)"),
        (lambda x: S.of(x, GROUPS[1:]), r"weights must be real numbers of shape \(151,\) or"),
        (lambda x: S.of(x, GROUPS - np.eye(151, 2, -7)), "not negative, but row 7"),
        (lambda x: S.of_labels(x, LABELS, 2), r"range\(2\), or -1 for unknown; row 3 has 2"),
        (lambda x: S.of_labels(x, 1.0 * LABELS, 3), "one integer for each"),
        (lambda x: S.of_labels(x, LABELS, 3, GROUPS), "sample_weight must be real numbers"),
        (lambda x: S.of(0 * x), "Row 0 of x is all zero"),
        (lambda x: S.of(x) + S.of(x[:, 1:] + 1), "has dim 5"),
        (lambda x: (-1 * S.of(x)).distribution(), "has the count -151"),
        (lambda x: S([1, 1], [[0, 1], [0, 2]]).distribution(), r"\(1,\) .* length 2"),
        (lambda x: S.of(x).mixture(), "needs counts of shape"),
        (lambda x: S.of(x, 0 * GROUPS).mixture(), "counts are all zero"),
    ],
)
def test_bad_input(x, call, message):
    with pytest.raises(ValueError, match=message):
        call(x)


def test_traced_labels_out_of_range_give_nan(x):
    assert np.isnan(jax.jit(lambda labels: S.of_labels(x, labels, 2))(LABELS).counts).all()
