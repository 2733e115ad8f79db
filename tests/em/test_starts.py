import itertools
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score, normalized_mutual_info_score

import vmfjax as vmf
from tests.em.test_optimum import optimum
from tests.helpers import KEY, all_finite, circle, close, draws, planted, unit
from vmfjax._em.starts import population, seeding
from vmfjax._rows.reading import read

pytestmark = pytest.mark.usefixtures("light")

KEYS = jax.random.split(KEY, 4)


def test_random_start_is_an_equal_partition(x):
    mixture = vmf.fit_mixture(KEY, x, 3, init="random", max_iter=0, assignment="hard").mixture
    close(np.sort(mixture.weights) * 151, [50, 50, 51], 1e-6)
    close(mixture.concentrations, mixture.concentrations[0])


@pytest.mark.parametrize("dim, scale", [(3, 150), (48, 80), (72, 110)])
def test_a_search_finds_light_clusters_beside_a_heavy_one(dim, scale):
    kappas = scale * np.array([1, 2, 3, 1.5, 4, 2])
    x, labels, _ = planted(dim, (900, 200, 60, 50, 40, 30), kappas, seed=1)
    truth = vmf.fit_mixture(KEY, x, 6, init=labels).log_likelihood
    assert min(vmf.fit_mixture(key, x, 6).log_likelihood for key in KEYS) > truth - 0.01


def test_annealing_beats_the_random_start_on_short_documents():
    rng = np.random.default_rng(0)
    topics = rng.dirichlet(np.full(1500, 0.1), 5) * 0.4 + 0.6 / 1500
    labels = np.arange(300) % 5
    x = vmf.pack(scipy.sparse.csr_array(rng.multinomial(30, topics[labels])))

    def nmi(init):
        fits = (vmf.fit_mixture(key, x, 5, tied=True, init=init) for key in KEYS)
        return np.mean([normalized_mutual_info_score(labels, f.mixture.predict(x)) for f in fits])

    assert nmi("anneal") > max(0.7, nmi("random") + 0.2)


@pytest.mark.filterwarnings("ignore:The concentration")
@pytest.mark.parametrize("init", ["anneal", "kmeans++", "random"])
def test_degenerate_rows_give_finite_fits(x, init):
    fit = partial(vmf.fit_mixture, KEY, n_components=3, init=init)
    same = fit(np.tile(x[0], (12, 1)))
    assert all_finite(same) and same.converged
    close(same.at_cap, same.mixture.weights > 0)
    close(same.mixture.prune().concentrations, 5 / (8 * 2.0**-23) ** 2)
    assert np.all(same.mixture.prune().mean_directions @ x[0] > 1 - 1e-6)
    for rows in x[:2], np.stack([x[0], -x[0]]), np.concatenate([np.eye(6), -np.eye(6)]):
        assert all_finite(fit(np.float32(np.resize(rows, (12, 6)))))


@pytest.mark.parametrize(
    "dim, kappa, heavy", [(3, 400, 4), (16, 100, 1), (64, 120, 5), (200, 200, 2)]
)
def test_a_rare_cluster_is_found_for_every_seed(dim, kappa, heavy):
    sizes = (99_900 // heavy,) * heavy + (100,)
    x, labels, _ = planted(dim, sizes, (kappa,) * len(sizes), seed=1)
    x = np.float32(x)
    for key, tied in itertools.product(KEYS[:3], [True, False]):
        found = np.asarray(vmf.fit_mixture(key, x, len(sizes), tied=tied).mixture.predict(x))
        rare = found == np.bincount(found[labels == heavy]).argmax()
        assert np.sum(rare != (labels == heavy)) <= 2


@pytest.mark.parametrize("init", ["anneal", "kmeans++"])
def test_the_start_reads_a_stream_a_few_times_and_finds_what_memory_would(init):
    x, passes = np.float32(planted(40, (20_000, 9000, 300), (90, 90, 90))[0]), []

    def source():
        passes.append(1)
        return np.array_split(x, 7)

    streamed = vmf.fit_mixture(KEY, vmf.stream(source), 3, init=init, max_iter=0)
    assert len(passes) <= 7
    if init == "anneal":
        close(np.sort(streamed.mixture.weights) * len(x), [300, 9000, 20_000], 0.1)
    close(
        streamed.mixture.means,
        vmf.fit_mixture(KEY, x, 3, init=init, max_iter=0).mixture.means,
        atol=1e-4,
    )


@pytest.mark.parametrize("dim, kappa", [(8, 800), (600, 400)])
def test_many_components(dim, kappa):
    x, labels, _ = planted(dim, (30, 90) * 40, (kappa,) * 80)
    assert adjusted_rand_score(labels, vmf.spherical_kmeans(KEY, x, 80).labels) > 0.995
    fit = vmf.fit_mixture(KEY, x, 80, tied=True)
    assert adjusted_rand_score(labels, fit.mixture.predict(x)) > 0.995


def test_effort_buys_quality():
    x = load_digits().data
    low, default = (
        np.mean([vmf.spherical_kmeans(key, x, 40, effort=e).similarity for key in KEYS])
        for e in (0, 1)
    )
    assert default - 0.004 < low < default - 0.0002


def test_kmeans_gives_an_empty_cluster_a_row():
    x = circle(np.repeat([0, 0.6, 1.2], 20) + 0.03 * np.random.default_rng(0).normal(size=60))
    fit = partial(vmf.spherical_kmeans, KEY, n_clusters=3, init=circle(np.array([0, 1, 3])))
    for result in fit(x), fit(vmf.stream(x, 25)), jax.jit(fit)(x):
        close(np.bincount(result.labels), [20, 20, 20])


@pytest.mark.parametrize("max_iter", [0, 100])
@pytest.mark.parametrize("init", ["anneal", "kmeans++", "random", np.ones((60, 6))])
def test_kmeans_uses_every_cluster_if_there_are_enough_distinct_rows(init, max_iter):
    blobs = planted(6, (100,) * 5, (300,) * 5)[0]
    repeated = blobs[:60].repeat([500] + [1, 4] * 29 + [9], axis=0)
    for x, used in (blobs, 60), (repeated, 60), (repeated[:-9], 59):
        labels = vmf.spherical_kmeans(KEY, x, 60, init=init, max_iter=max_iter).labels
        assert len(np.unique(labels)) == used


def orthogonal_clusters(sizes, kappas, seed):
    rng, axes = np.random.default_rng(seed), np.eye(32)
    parts = zip(axes, kappas, sizes, strict=False)
    x = [draws(m, k, n, rng) if k else unit(rng.normal(size=(n, 32))) for m, k, n in parts]
    return np.float32(np.concatenate(x)), np.repeat(np.arange(len(sizes)), sizes)


@pytest.mark.parametrize(
    "sizes, kappas", [((400,) * 3, (400, 120, 50)), ((400, 400, 80), (50, 50, 0))]
)
def test_fixed_concentrations_find_their_clusters_in_any_order(sizes, kappas):
    for seed, order in enumerate(itertools.permutations(range(3))):
        (x, labels), given = orthogonal_clusters(sizes, kappas, seed), np.take(kappas, order)
        fit = vmf.fit_mixture(jax.random.key(seed), x, 3, concentration=given)
        close(fit.mixture.concentrations, given)
        assert np.mean(given[fit.predict(x)] == np.take(kappas, labels)) > 0.98
        assert fit.n_parameters == 2 + 31 * np.count_nonzero(kappas)
    with pytest.raises(ValueError, match="concentration must be a positive"):
        vmf.fit_mixture(KEY, x, 3, concentration=[0, 0, 0])


def test_kmeans_on_repeated_rows_takes_one_step(dtype):
    for seed, dim in enumerate([3, 16, 100]):
        distinct = np.random.default_rng(seed).normal(size=(8, dim)).astype(dtype)
        fit = vmf.spherical_kmeans(KEY, np.repeat(distinct, 10 * np.arange(1, 9), axis=0), 8)
        assert fit.converged and fit.n_iter == 1
        close(np.sort(np.bincount(fit.labels)), 10 * np.arange(1, 9))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["host", "jit"])
def test_candidates_are_rows_drawn_by_their_chances(transform):
    """Compiled, these rows are three blocks, of which the last overlaps the one before."""
    n_rows, n_draws, rng = 2501, 4000, np.random.default_rng(0)
    x, order = np.float32(circle(np.arange(n_rows) / n_rows)), np.uint32(rng.permutation(n_rows))
    likely, chances = [0, 1670, 2500], np.zeros(n_rows, np.float32)
    chances[likely] = 0.1, 0.6, 0.3

    def draw(data):
        arguments = np.uint32([7]), data.xp.asarray(chances), data.xp.asarray(order)
        return seeding._candidates(data, *arguments, n_draws)

    drawn = np.asarray(transform(lambda x: read(x, None, 1).run(draw))(x))
    matches = np.linalg.norm(drawn[:, None] - x[likely], axis=2) < 1e-6
    assert matches.any(axis=1).all()
    close(matches.mean(axis=0), chances[likely], atol=0.03)


def test_a_tight_cluster_beside_one_broad_component_for_the_rest():
    """The worse optimum gives the two light clusters' rows to two tight components."""
    rng, places = np.random.default_rng(0), np.radians([-63, 63, -170])
    x = circle(rng.vonmises(places.repeat([760, 150, 90]), 60))
    best = optimum(x, [0.75, 0.25], circle(np.radians([-63, 100])) * [[60], [1]])
    for key in jax.random.split(KEY, 8):
        close(1000 * vmf.fit_mixture(key, x, 2).log_likelihood, best, atol=0.01)


@pytest.mark.parametrize("seed", range(3))
def test_tight_clumps_inside_broad_clusters(seed):
    rng = np.random.default_rng(seed)
    broad = unit(rng.normal(size=(3, 3)))
    directions = np.r_[broad, unit(broad + 0.15 * rng.normal(size=(3, 3)))]
    sizes, kappas = np.array([300, 300, 300, 60, 40, 30]), np.array([20, 30, 40, 2e3, 5e3, 1e4])
    x = np.concatenate([draws(*part, rng) for part in zip(directions, kappas, sizes, strict=True)])
    truth = vmf.Mixture(sizes, vmf.VonMisesFisher(directions, kappas))
    best = vmf.fit_mixture(KEY, x, 6, init=truth).log_likelihood
    assert min(vmf.fit_mixture(key, x, 6).log_likelihood for key in KEYS) > best - 1 / len(x)


@pytest.fixture
def rounds(monkeypatch):
    """A list that gains an entry for each round of a population."""
    rounds, after_steps = [], population._after_steps
    monkeypatch.setattr(population, "_after_steps", lambda *a: rounds.append(1) or after_steps(*a))
    return rounds


def test_a_search_takes_one_round_where_its_first_members_agree(rounds, dtype):
    x, labels, _ = planted(16, (300, 200), (100, 200))
    found = np.asarray(vmf.fit_mixture(KEY, dtype(x), 2).predict(x))
    assert len(rounds) == 1
    np.testing.assert_array_equal(found == found[0], labels == labels[0])


def test_a_search_ends_early_on_an_easy_set(rounds):
    vmf.fit_mixture(KEY, planted(16, (50,) * 4, (100,) * 4)[0], 4)
    n_easy, digits = len(rounds), load_digits().data[:500, 16:32] + 0.1
    vmf.fit_mixture(KEY, digits, 4)
    assert n_easy <= 3 < len(rounds) - n_easy


def test_a_sample_does_not_spend_a_component_on_a_chance_clump():
    rng = np.random.default_rng(0)
    x = np.float32(
        rng.normal(size=(20, 8))[rng.integers(20, size=10**5)] + rng.normal(size=(10**5, 8))
    )
    fit = vmf.fit_mixture(KEY, x, 20)
    assert fit.converged and fit.mixture.weights.min() > 20 / len(x) and not fit.at_cap.any()
