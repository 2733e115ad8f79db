"""Default fits of weighted, repeated and rounded rows, and components that lose their rows."""

from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse

import vmfjax as vmf
from tests.helpers import KEY, by_dtype, circle, close, draws, planted, same_mixture, unit
from tests.paths import reference
from vmfjax._em import repeats, solve
from vmfjax._rows.reading import read
from vmfjax.sklearn import VonMisesFisherMixture

pytestmark = [pytest.mark.usefixtures("light"), pytest.mark.filterwarnings("error")]


def heavy(dtype=np.float32, dim=3):
    """Forty rows about a pole, of which the first counts twenty times."""
    x = np.random.default_rng(0).normal(size=(40, dim)) * 0.3 + np.eye(dim)[-1]
    return dtype(x), np.r_[20, np.ones(39, int)]


def assert_obeys_the_floor(mixture, x, weight, tol, hard=False):
    """The mixture is a fixed point for these distinct rows, and the floor holds a component."""
    x, dim = reference.unit(x), x.shape[1]
    parameters = mixture.weights, mixture.mean_directions, mixture.concentrations
    model = reference.Model(*map(np.float64, parameters))
    shares = weight[:, None] * reference.responsibilities(reference.scores(x, model), hard)
    counts, _, gaps = reference.clusters(x, shares)
    variety, tau = 1 - ((shares[weight > 1] / counts) ** 2).sum(axis=0), (dim - 1) / 100
    pooled = np.average(gaps, weights=counts)
    floor = np.maximum(0.5 - variety, 0) * (gaps + tau * pooled) / (variety + tau)
    assert (floor > gaps / 10).any() and counts.min() > 4
    close(reference.law(model.kappa, dim)[1], gaps + floor, tol)


def shuffling(x):
    rng = np.random.default_rng(0)
    return vmf.stream(lambda: np.array_split(rng.permutation(x), 3))


PATHS = {
    "host": lambda fit, x: fit(x),
    "jit": lambda fit, x: jax.jit(fit)(x),
    "vmap": lambda fit, x: jax.tree.map(lambda a: a[1], jax.vmap(fit)(np.stack([-x, x]))),
    "mesh": lambda fit, x: fit(vmf.shard(x)),
    "compiled mesh": lambda fit, x: jax.jit(fit)(vmf.shard(x)),
    "sparse": lambda fit, x: fit(scipy.sparse.csr_array(x)),
    "packed": lambda fit, x: jax.jit(fit)(vmf.pack(scipy.sparse.csr_array(x))),
    "stream": lambda fit, x: fit(vmf.stream(x, 17)),
    "shuffled": lambda fit, x: fit(shuffling(x)),
}


@pytest.mark.parametrize("path", PATHS)
def test_repeats_have_the_floor_on_every_path(path):
    x, weight = heavy()
    rng = np.random.default_rng(1)
    # The copies differ in length, and so by rounding once they are scaled.
    rows = np.float32(rng.permutation(x.repeat(weight, axis=0)) * rng.uniform(1, 9, (59, 1)))
    start = vmf.Mixture([1, 1], vmf.VonMisesFisher(np.stack([x[0], x.mean(0)]), [1e4, 10]))
    fit = PATHS[path](partial(vmf.fit_mixture, KEY, n_components=2, init=start), rows)
    assert fit.converged and not fit.at_cap.any()
    assert_obeys_the_floor(fit.mixture, x, weight, 2e-3)


@pytest.mark.parametrize("assignment", ["soft", "hard"])
@pytest.mark.parametrize("dim", [3, 100])
def test_weights_are_repeats(dtype, dim, assignment):
    x, weight = heavy(dtype, dim)
    fit = partial(vmf.fit_mixture, KEY, n_components=2, assignment=assignment, tol=1e-12)
    start = vmf.Mixture([1, 1], vmf.VonMisesFisher(np.stack([x[0], x.mean(0)]), [1e4, 10]))
    weighted = fit(x, sample_weight=weight, init=start)
    repeated = fit(x.repeat(weight, axis=0), init=weighted.mixture)
    assert_obeys_the_floor(weighted.mixture, x, weight, 2e-3, assignment == "hard")
    same_mixture(weighted.mixture, repeated.mixture, by_dtype(dtype, 1e-3, 1e-5))
    close(weighted.log_evidence, repeated.log_evidence, atol=0.02)


@pytest.mark.parametrize("compiled", [False, True])
@pytest.mark.parametrize("n_rows", [2**14 - 1, 2**14])  # The hash table gets fuller there.
def test_copies_are_counted_among_many_rows(dtype, n_rows, compiled):
    rng = np.random.default_rng(0)
    values = rng.integers(n_rows, size=n_rows)
    x, times = dtype(rng.normal(size=(n_rows, 8)))[values], np.bincount(values)[values]

    def copies(x):
        return read(x, None, 1).run(lambda data: repeats.with_copies(data).copies)

    close((jax.jit(copies) if compiled else copies)(x), np.where(times > 1, times, 0), 1e-5)


def test_plain_likelihood_still_collapses():
    x, weight = heavy()
    for options in {"shrinkage": 0}, {"tol": 0}:
        with pytest.warns(UserWarning, match="default shrinkage and tol"):
            assert vmf.fit_mixture(KEY, x, 2, sample_weight=weight, **options).at_cap.any()


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "marginal"},
        {"background": True},
        {"background": True, "tied": True},
        {"prior": vmf.SufficientStatistics(0.0, np.zeros(3))},
        {"shrinkage": 1e-9},
    ],
    ids=str,
)
def test_no_model_collapses(options):
    x, weight = heavy()
    fit = vmf.fit_mixture(KEY, x, 2, sample_weight=weight * np.r_[5, [1] * 39], **options)
    assert fit.converged and fit.mixture.concentrations.max() < 1e4


@pytest.mark.parametrize("options", [{}, {"shrinkage": 3}, {"tied": True}], ids=str)
def test_a_lone_cluster_in_noise_does_not_collapse(options):
    for seed in range(10):
        x = np.random.default_rng(seed).normal(size=(300, 16))
        fit = vmf.fit_mixture(KEY, x, 2, background=True, **options)
        assert fit.converged and fit.mixture.concentrations.max() < 1e3


def test_a_dense_clump_is_no_repeated_row():
    """Neighbours on a circle differ only by rounding, but the clump is far wider than that."""
    rng = np.random.default_rng(0)
    angles = np.r_[1 + 1e-4 * rng.normal(size=20_000), rng.normal(size=2000)]
    fit = vmf.fit_mixture(KEY, np.float32(circle(angles)), 2)
    close(fit.mixture.concentrations.max(), 1e8, 0.05)


def test_the_gradient_has_the_floor(x64):
    x, weight = heavy(np.float64)
    start = vmf.fit_mixture(KEY, x, 2, sample_weight=weight).mixture
    assert_obeys_the_floor(start, x, weight, 2e-3)

    def loss(x, weight):
        fit = vmf.fit_mixture(KEY, x, 2, init=start, sample_weight=weight, tol=1e-22)
        return jax.numpy.log(fit.mixture.concentrations).sum()

    rng, weight = np.random.default_rng(0), 1.5 * weight
    turn, change = rng.normal(size=x.shape), rng.normal(size=40)
    slopes = jax.jit(jax.grad(loss, (0, 1)))(x, weight)
    ahead, behind = (loss(x + h * turn, weight + h * change) for h in (1e-5, -1e-5))
    close(np.vdot(slopes[0], turn) + slopes[1] @ change, (ahead - behind) / 2e-5, 1e-4)


def rounded_angles():
    rng = np.random.default_rng(0)
    angles = rng.vonmises(*rng.choice(np.array([(0.1, 60), (1.8, 80), (4, 40)]), 10_000).T)
    return circle(np.radians(15 * np.round(np.degrees(angles) / 15)))


@pytest.mark.parametrize("criterion", ["evidence", "bic"])
def test_rounding_adds_no_component(criterion):
    assert (
        vmf.select_mixture(KEY, rounded_angles(), range(1, 7), criterion=criterion).fit.n_parameters
        == 8
    )


def test_batches_have_the_floor():
    x, estimator = rounded_angles(), VonMisesFisherMixture(6, random_state=0)
    for batch in np.split(np.tile(x, (3, 1)), 150):
        assert estimator.partial_fit(batch).concentrations_.max() < 1e3


@pytest.mark.parametrize("tied", [False, True])
def test_a_fit_of_single_values_is_not_chosen(tied):
    x = np.random.default_rng(0).normal(size=(3, 384))[[0, 0, 1, 2, 2]]
    found = vmf.select_mixture(KEY, x, [1, 2, 3], tied=tied)
    assert found.n_components < 3 and found.scores[3] == np.inf


@pytest.mark.parametrize("sizes", [(5,), (30, 30, 30)])
def test_the_default_criterion_holds_in_many_dimensions(sizes):
    x = planted(384, sizes, (200,) * len(sizes))[0]
    assert vmf.select_mixture(KEY, x, range(1, 5)).n_components == len(sizes)


@pytest.mark.parametrize("scale", [1 / 151, 1e-9])
def test_small_weights_stand_for_all_the_rows(x, start, scale):
    def results(weight):
        options = {"sample_weight": weight, "estimator": "marginal"}
        fit = vmf.fit_mixture(KEY, x, 3, **options)
        state = vmf.online_step(vmf.online_init(start), x, **options)
        steps = fit.mixture, vmf.em_step(start, x, **options), state.mixture
        estimator = VonMisesFisherMixture(3, random_state=0).fit(x)
        return np.r_[
            fit.bic,
            fit.aic,
            fit.log_evidence,
            estimator.bic(x, weight),
            vmf.confidence_cone(x, sample_weight=weight)[1],
            vmf.VonMisesFisher.fit(x, **options).concentration,
            *(mixture.concentrations for mixture in steps),
        ]

    close(results(np.full(151, scale)), results(None), 2e-4)
    close(
        vmf.fit_mixture(KEY, x, 3, sample_weight=np.full(151, scale)).total_weight,
        151 * scale,
        1e-5,
    )


def test_a_step_shrinks_a_lone_row(x64):
    x = unit(np.r_[planted(3, (30,), (50,))[0], -planted(3, (1,), (50,))[0]])
    start = vmf.Mixture([30, 1], vmf.VonMisesFisher(np.stack([x[:30].mean(0), x[30]]), 50.0))
    gap = 1 - np.linalg.norm(x[:30].mean(0))
    online = vmf.online_step(vmf.online_init(start), x).mixture
    for new in jax.jit(vmf.em_step)(start, x), online:
        close(
            reference.law(np.asarray(new.concentrations), 3)[1], [gap, 0.75 * gap * 30 / 31], 1e-6
        )


def opposite():
    """Two opposite clusters, and a start whose second component is far from both."""
    x = np.float32(planted(3, (60,), (30,))[0])
    across = np.cross(x.mean(0), [1, 0, 0])
    return np.r_[x, -x], vmf.VonMisesFisher(np.stack([x[0], across]), [1, 1e4])


@pytest.mark.parametrize("path", ["host", "vmap", "shuffled"])
@pytest.mark.parametrize("assignment", ["soft", "hard"])
def test_a_lost_component_starts_again(path, assignment):
    x, components = opposite()
    fit = partial(vmf.fit_mixture, KEY, n_components=2, assignment=assignment)
    found = PATHS[path](partial(fit, init=vmf.Mixture([1, 1], components)), x)
    assert found.converged
    close(found.log_likelihood, fit(x, init=np.arange(120) // 60).log_likelihood, atol=1e-4)


def test_runs_are_compared_only_if_a_component_was_lost(dtype, monkeypatch):
    calls, merit, (x, components) = [], solve.merit, opposite()
    monkeypatch.setattr(solve, "merit", lambda *a: calls.append(1) or merit(*a))
    fit = partial(vmf.fit_mixture, KEY, dtype(x), 2, assignment="hard")
    whole = fit(init=np.arange(120) // 60)
    assert not calls
    close(fit(init=vmf.Mixture([1, 1], components)).log_likelihood, whole.log_likelihood, 1e-4)
    assert len(calls) == 2


@pytest.mark.parametrize("second, options", [(0, {}), (1, {"min_weight": 0.01}), (1, {"tol": 0})])
def test_a_component_that_was_left_out_stays_empty(second, options):
    x, components = opposite()
    fit = vmf.fit_mixture(KEY, x, 2, init=vmf.Mixture([1, second], components), **options)
    close(fit.mixture.weights, [1, 0])


def test_a_peak_on_a_base_in_fifty_dimensions():
    rng = np.random.default_rng(0)
    pole = np.eye(50)[0]
    x = np.r_[draws(pole, 150, 4950, rng), draws(pole, 4500, 50, rng)]
    for key in jax.random.split(KEY, 4):
        close(np.sort(vmf.fit_mixture(key, x, 2).mixture.concentrations), [150, 4500], 0.1)


def test_effort_buys_fresh_searches():
    x = np.random.default_rng(0).normal(size=(500, 4))

    def reached(**options):
        fits = (vmf.fit_mixture(key, x, 8, **options) for key in jax.random.split(KEY, 4))
        return sum(fit.log_likelihood for fit in fits)

    assert reached(effort=3) == reached(n_init=3) > reached()
