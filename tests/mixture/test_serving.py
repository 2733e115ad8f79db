"""Keeping a fit and using it: saving, few rows, no rows, threads and exports."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse
from scipy.special import ive, logsumexp, softmax
from scipy.stats import vonmises_fisher
from sklearn.metrics import adjusted_rand_score

import vmfjax as vmf
from tests.helpers import (
    KEY,
    by_dtype,
    close,
    finish,
    planted,
    start_python,
    unit,
)
from vmfjax import SufficientStatistics as S
from vmfjax._rows.host import rows as host
from vmfjax.sklearn import SphericalKMeans, VonMisesFisherMixture

pytestmark = pytest.mark.usefixtures("light")


def test_the_mixture_of_a_kmeans(x):
    fit = vmf.spherical_kmeans(KEY, x, 3)
    for mixture in fit.mixture, jax.jit(lambda fit: fit.mixture)(fit):
        kappa = np.float64(mixture.concentrations)
        close(ive(3, kappa) / ive(2, kappa), [fit.similarity] * 3, 1e-5)
        close(mixture.weights, 1 / 3, 1e-7)
        close(mixture.mean_directions, fit.centers)
        close([mixture.predict(x), jax.jit(vmf.Mixture.predict)(mixture, x)], [fit.labels] * 2)


LOAD = """
import sys, numpy as np, vmfjax as vmf
for name in "broad", "tight", "both":
    mixture, x = vmf.load(f"{sys.argv[1]}/{name}.npz"), np.load(f"{sys.argv[1]}/{name}.npy")
    np.savez(f"{sys.argv[1]}/{name}_found.npz", mixture.predict(x), *mixture.nearest(x, 3))
"""


def test_a_saved_kmeans_answers_alike_in_a_new_process(x, tmp_path):
    rng = np.random.default_rng(0)
    tight = 1 + 1e-4 * rng.normal(size=(5, 6)).repeat(30, 0) + 1e-5 * rng.normal(size=(150, 6))
    cases, expected = {"broad": x, "tight": tight, "both": np.vstack([tight, -abs(x)])}, {}
    for name, rows in cases.items():
        rows = np.float32(rows)
        fit = vmf.spherical_kmeans(KEY, rows, 6, init=rows[:180:30] if name == "both" else "anneal")
        vmf.save(tmp_path / f"{name}.npz", fit)
        np.save(tmp_path / f"{name}.npy", rows)
        expected[name] = fit.labels, *fit.nearest(rows, 3)
    finish(start_python(LOAD, tmp_path))
    for name, arrays in expected.items():
        with np.load(tmp_path / f"{name}_found.npz") as found:
            jax.tree.map(close, tuple(found.values()), arrays)
    assert len(np.unique(expected["both"][0][:150])) == 5
    vmf.save(tmp_path / "soft.npz", soft := vmf.fit_mixture(KEY, x, 3))
    close(vmf.load(tmp_path / "soft.npz").concentrations, soft.mixture.concentrations)


def test_nearest_goes_by_cosine_and_never_passes_1(start, x):
    cosines = x @ np.asarray(start.mean_directions).T
    indices, found = start.nearest(x, 2)
    close(indices, np.argsort(-cosines)[:, :2])
    close(found, -np.sort(-cosines)[:, :2], atol=1e-6)
    rows = np.random.default_rng(0).normal(size=(70, 200)).astype(np.float32)
    own = vmf.Mixture(np.ones(70), vmf.VonMisesFisher(rows, 1.0))
    for nearest in own.nearest, jax.jit(own.nearest), lambda x: own.nearest(x[None]):
        assert 0.999999 < nearest(rows)[1].min() <= nearest(rows)[1].max() <= 1
    assert own.nearest(-rows, 70)[1].min() >= -1
    for n in 4, 10**12:
        with pytest.raises(ValueError, match="at most the number of centers"):
            start.nearest(x, n)


@pytest.mark.parametrize("kappa", [20.0, 1e9])
def test_few_rows(dtype, kappa):
    directions, weights = planted()[2], np.array([0.2, 0.8, 0])
    mixture = vmf.Mixture(dtype(weights), vmf.VonMisesFisher(dtype(directions), dtype(kappa)))
    x = dtype(directions[[1, 0, 1]] + np.random.default_rng(0).normal(size=(3, 6)) / kappa**0.5)
    before = pickle.dumps(mixture)
    scores = np.log(weights[:2]) + np.transpose(
        [vonmises_fisher(m, kappa).logpdf(unit(np.float64(x))) for m in directions[:2]]
    )
    tol = by_dtype(dtype, 1e-5 + 1e-6 * kappa**0.5, 1e-6)
    for rows, at in (x, slice(None)), (x[0], 0), (x.tolist()[1], 1), (jax.device_put(x[:1]), [0]):
        found = mixture.log_prob(rows)
        assert isinstance(found, jax.Array) and found.shape == np.shape(rows)[:-1]
        close(found, logsumexp(scores, axis=1)[at], atol=tol)
        close(mixture.responsibilities(rows)[..., :2], softmax(scores, axis=1)[at], atol=tol)
        close(mixture.predict(rows), scores.argmax(axis=1)[at])
    assert pickle.dumps(mixture) == before
    for method in mixture.predict, mixture.log_prob, mixture.nearest:
        for bad, message in (0, "Row 1 of x is all zero"), (np.nan, "Row 1 of x contains NaN"):
            with pytest.raises(ValueError, match=message):
                method(x * dtype([[1], [bad], [1]]))
        with pytest.raises(ValueError, match="has dim 5"):
            method(x[0, :5])


@pytest.mark.parametrize("kind", [np.asarray, jax.device_put, scipy.sparse.csr_array])
def test_no_rows(start, x, kind):
    none, fit = kind(x[:0]), vmf.spherical_kmeans(KEY, x, 3)
    results = start.predict(none), start.log_prob(none), fit.predict(none), *fit.nearest(none, 2)
    assert [a.shape for a in results] == [(0,), (0,), (0,), (0, 2), (0, 2)]
    assert jax.jit(start.responsibilities)(x[:0]).shape == (0, 3)
    sums = S.of(none), S.of(none, np.ones((0, 3))), S.of_labels(none, np.zeros(0, int), 3)
    for stats, shape in zip((*sums, start.statistics(none)), [(), (3,), (3,), (3,)], strict=True):
        assert stats.sums.shape == (*shape, 6) and not stats.counts.any() and not stats.sums.any()


def test_export_with_a_symbolic_batch(start, x):
    q = start.components

    def f(x):
        densities = q[0].log_prob(x), q.pairwise_log_prob(x), q[0].log_mgf(x), start.log_prob(x)
        sums = S.of(x), S.of(x, x[:, :2] ** 2), start.statistics(x)
        return densities, start.predict(x), start.nearest(x, 2), [vars(s) for s in sums]

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows, 6"), np.float32)
    found = jax.export.export(jax.jit(f))(shape).call(x)
    jax.tree.map(partial(close, rtol=1e-5, atol=1e-5), found, f(x))


def test_only_the_possible_candidates_are_tried(x):
    with pytest.warns(UserWarning, match=r"Only 3 rows have weight, so K = \[4, 5\] was not tried"):
        assert list(vmf.select_mixture(KEY, x[:3], range(1, 6), tied=True).scores) == [1, 2, 3]
    with pytest.raises(ValueError, match=r"more components \(4\)"):
        vmf.select_mixture(KEY, x[:3], [4, 5])


def fitted_objects(x):
    """Each comes with a function that reads it."""
    fit, kmeans = vmf.fit_mixture(KEY, x, 3), vmf.spherical_kmeans(KEY, x, 3)
    online = vmf.online_step(vmf.online_init(fit.mixture), x)
    yield from ((model, lambda m: m.predict(x)) for model in (fit, fit.mixture, kmeans))
    yield kmeans, lambda m: m.nearest(x[0], 2)
    yield online, lambda state: state.mixture.log_prob(x)
    yield vmf.select_mixture(KEY, x, [2, 3]), lambda s: s.fit.mixture.responsibilities(x)
    for kind in VonMisesFisherMixture, SphericalKMeans:
        estimator = kind(3, random_state=0).fit(x)
        yield estimator, lambda e: (e.predict(x), e.score(x), e.labels_)


def test_every_fitted_object_is_read_from_several_threads(x):
    with ThreadPoolExecutor(4) as pool:
        for model, read in fitted_objects(x):
            for _ in range(10):
                fresh, twin = (pickle.loads(pickle.dumps(model)) for _ in range(2))
                if hasattr(model, "partial_fit"):
                    fresh.partial_fit(x[:5]), twin.partial_fit(x[:5])
                for found in pool.map(read, [fresh] * 4):
                    jax.tree.map(partial(close, atol=1e-6), found, read(twin))


@pytest.mark.parametrize("kind", [VonMisesFisherMixture, SphericalKMeans])
def test_an_interrupted_reading_loses_nothing(x, kind, monkeypatch):
    model, twin = (kind(3, random_state=0).fit(x).partial_fit(x[:5]) for _ in range(2))

    def interrupted(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(kind, "_parameters", interrupted)
        model.predict(x)
    close([*model.predict(x), *model.labels_], [*twin.predict(x), *twin.labels_])


@pytest.mark.parametrize("fit", [vmf.spherical_kmeans, partial(vmf.fit_mixture, tied=True)])
def test_init_size_bounds_what_a_stream_holds(fit, monkeypatch):
    monkeypatch.setattr(host, "_BLOCK_ENTRIES", 2**17)  # A block would be as large as this sample.
    x, labels, _ = planted(512, (150,) * 70, (900,) * 70)
    rows, peaks = vmf.stream(np.float32(x), 500), []
    for size in None, 2100:
        tracemalloc.start()
        found = fit(KEY, rows, 70, init_size=size)
        peaks.append(tracemalloc.get_traced_memory()[1] / (4 * 512))
        tracemalloc.stop()
        assert adjusted_rand_score(labels, found.predict(x)) > 0.95
    assert peaks[1] < 2 * (2100 + 70 + 500) < len(x) < peaks[0]


@pytest.mark.parametrize("init", ["anneal", "kmeans++"])
def test_init_size_may_be_as_small_as_k(x, init):
    for fit in vmf.spherical_kmeans, vmf.fit_mixture:
        assert len(np.unique(fit(KEY, x, 3, init=init, init_size=3).predict(x))) == 3
        with pytest.raises(ValueError, match="init_size must be at least 3"):
            fit(KEY, x, 3, init_size=2)
    model = SphericalKMeans(3, init=init, init_size=40, random_state=0)
    for _ in range(30):
        model.partial_fit(x)
    assert len(pickle.dumps(model)) < 3 * x.nbytes + 4000


def test_a_subclass_with_its_own_equality(start, x):
    @jax.tree_util.register_pytree_with_keys_class
    class Unhashable(vmf.Mixture):
        def __eq__(self, other):
            return True

    for sign in 1, -1:
        plain = vmf.Mixture(start.weights, sign * start.means)
        close(Unhashable(plain.weights, plain.components).predict(x), plain.predict(x))


def test_numpys_errors_may_be_raised(x):
    rows = np.float32(np.c_[x, np.full(len(x), 1e-30)])  # Their products underflow.
    expected = [read(model) for model, read in fitted_objects(rows)]
    with np.errstate(all="raise"):
        jax.tree.map(close, [read(model) for model, read in fitted_objects(rows)], expected)


def test_models_that_come_and_go_while_python_exits():
    code = """
import atexit, numpy as np, vmfjax as vmf

def predict(order):
    return int(vmf.Mixture([1, 2], np.eye(2)[order] * 0.9).predict([1.0, 0]))

atexit.register(lambda: print([predict([i % 2, 1 - i % 2]) for i in range(40)] == [0, 1] * 20))
predict([0, 1])
"""
    assert finish(start_python(code)).strip().endswith("True")


def by_each_path(mixture, x, n):
    few = mixture.nearest(x[0], n), mixture.nearest(x[:7], n)
    many = mixture.nearest(x, n), jax.jit(lambda m, x: m.nearest(x, n))(mixture, x)
    return [tuple(np.atleast_2d(a) for a in pair) for pair in (*few, *many)]


@pytest.mark.parametrize("dim, count", [(3, 5), (64, 41), (385, 303)])
def test_of_equal_centers_the_first_are_nearest(dim, count, dtype):
    rng = np.random.default_rng(0)
    centers, x = unit(rng.normal(size=(2, dim))), dtype(rng.normal(size=(1100, dim)))
    mixture = vmf.Mixture(
        np.ones(count), vmf.VonMisesFisher(dtype(centers[np.arange(count) % 2]), 5)
    )
    best = (x @ centers.T).argmax(axis=1)
    for indices, _ in by_each_path(mixture, x, 2):
        close(indices, best[: len(indices), None] + [0, 2])
    close(mixture.predict(x), best)


@pytest.mark.parametrize("spread", [1, 1e-4], ids=["apart", "close"])
def test_a_background_is_no_center(spread):
    centers = np.float32(unit(np.array([[1, spread, 0], [1, 0, 0], [1, 0, 2 * spread]])))
    mixture = vmf.Mixture(np.ones(3), vmf.VonMisesFisher(centers, [5.0, 0, 5.0]))
    x = np.tile(centers[1], (1100, 1))
    for indices, cosines in by_each_path(mixture, x, 3):
        close(indices - np.array([0, 2, -1]), 0)
        close(cosines[:, :2] - centers[[0, 2], 0], 0, atol=1e-6)
        assert np.isnan(cosines[:, 2]).all()
    assert not any(indices.any() for indices, _ in by_each_path(mixture, x, 1))
