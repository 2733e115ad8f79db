import copy
import pickle

import joblib
import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import NotFittedError
from sklearn.metrics import adjusted_rand_score

from tests.helpers import close, draws, planted, unit
from tests.third_party import Deferred
from vmfjax._em import plan
from vmfjax._online import streaming
from vmfjax._online.reservoir import Reservoir
from vmfjax.sklearn import SphericalKMeans, VonMisesFisherMixture

pd = Deferred("pandas")


def tied(count, **options):
    return VonMisesFisherMixture(count, tied=True, **options)


ALL = pytest.mark.parametrize("make", [SphericalKMeans, tied, VonMisesFisherMixture])
BOTH = pytest.mark.parametrize("make", [SphericalKMeans, VonMisesFisherMixture])


def feed(model, x, size):
    for start in range(0, x.shape[0], size):
        model.partial_fit(x[start : start + size])
    return model


def centers(model):
    return model.cluster_centers_ if isinstance(model, SphericalKMeans) else model.mean_directions_


@pytest.fixture
def few_kept(monkeypatch):
    monkeypatch.setattr(streaming, "KEPT_ROWS", 512)
    monkeypatch.setattr(plan, "LEAST_ROWS", 512)


@ALL
@pytest.mark.parametrize(("form", "size"), [(np.float32, 1), (scipy.sparse.csr_array, 32)])
def test_planted_clusters_are_found_and_keep_their_numbers(make, form, size):
    x, labels, directions = planted(128, (100,) * 10, (120,) * 10)
    model = feed(make(10, random_state=0), form(x[:320]), size)
    numbers = model.predict(directions)
    for part in np.split(x[320:], 5):
        close(feed(model, form(part), size).predict(directions), numbers)
    assert adjusted_rand_score(labels, model.predict(x)) == 1


@ALL
@pytest.mark.parametrize(
    "sizes, kappas",
    [
        ((700,) * 4, (150,) * 4),
        ((1500, 400, 400, 400), (40, 1000, 1000, 1000)),
        ((400, 400, 400, 1500), (1000, 1000, 1000, 40)),
        ((2000, 2000, 300), (60, 60, 3000)),  # The last rows are too few to bring an M-step.
    ],
    ids=["alike", "diffuse first", "tight first", "a late one"],
)
def test_clusters_that_come_one_after_another(make, sizes, kappas, few_kept):
    x, labels, directions = planted(32, sizes, kappas)
    model = feed(make(len(sizes), random_state=0), x[np.argsort(labels, kind="stable")], 50)
    assert adjusted_rand_score(labels, model.predict(x)) > 0.99
    assert (centers(model) @ directions.T).max(axis=0).min() > 0.998


@BOTH
def test_too_few_rows_to_predict(make):
    x, model = planted()[0], make(3)
    model.partial_fit(x[:1]).partial_fit(x[1:2], sample_weight=0).partial_fit(x[2:3])
    for ask in lambda: model.predict(x), lambda: model.labels_:
        with pytest.raises(NotFittedError, match=r"3 clusters need as many rows.* had 2"):
            ask()
    assert len(set(model.partial_fit(x[3:4]).predict(x[[0, 2, 3]]))) == 3


@BOTH
@pytest.mark.parametrize("form", [np.float32, scipy.sparse.csr_array])
def test_pickling_and_looking_change_nothing_and_memory_is_bounded(make, form, few_kept):
    x = form(planted(sizes=(3000, 2000, 1000))[0])
    model, sizes = make(3, decay=0.8, random_state=0), []
    for start in range(0, 6000, 40):
        batch = x[start : start + 40]
        sizes.append(len(stored := pickle.dumps(model.partial_fit(batch))))
        model = pickle.loads(stored)
        close(model.labels_, model.predict(batch))
    close(centers(model), centers(feed(make(3, decay=0.8, random_state=0), x, 40)))
    assert max(sizes[20:]) < 1.3 * min(sizes[20:])


def test_memory_is_bounded_when_new_rows_weigh_nothing_beside_the_old(few_kept):
    x = planted(sizes=(3000, 2000, 1000))[0]
    model = SphericalKMeans(3).partial_fit(x[:100], sample_weight=1e9)
    assert len(pickle.dumps(feed(model, x, 40))) < x.nbytes / 4


@pytest.mark.parametrize("size", [1, 7, 5000])
def test_one_component_is_the_weighted_mean_of_all_rows(size):
    x = planted(sizes=(5000, 500), kappas=(9, 9))[0][: 300 if size == 1 else None]
    weight, model = np.arange(len(x)) % 5 * 10.0 ** (np.arange(len(x)) % 3), VonMisesFisherMixture()
    for part in np.split(np.arange(len(x)), range(20, len(x), size)):
        model.partial_fit(3 * x[part], sample_weight=weight[part])
    close(model.means_[0], np.average(x, axis=0, weights=weight), 1e-9)


def test_decay_is_the_exponent_of_a_batchs_share():
    x, model, mean = planted()[0][:150], VonMisesFisherMixture(decay=0.6), 0
    for t, batch in enumerate(np.split(np.tile(x, (4, 1)), 200), 1):
        mean += t**-0.6 * (batch.mean(axis=0) - mean)
        model.partial_fit(batch)
    close(model.means_[0], mean, 1e-9)
    with pytest.raises(ValueError, match=r"decay must be in \(0, 1\], got 0"):
        model.set_params(decay=0).partial_fit(x)


@BOTH
def test_a_low_decay_follows_clusters_that_are_replaced(make, few_kept):
    old, new = (planted(16, (700,) * 3, (100,) * 3, seed) for seed in (0, 1))
    model = feed(make(3, decay=0.5, random_state=0), np.r_[old[0], new[0]], 30)
    assert (centers(model) @ new[2].T).max(axis=0).min() > 0.995


@ALL
@pytest.mark.filterwarnings("ignore:The concentration")
def test_a_component_on_one_row_is_used_again_and_none_is_forgotten(make):
    x, labels, directions = planted(16, (400,) * 4, (200,) * 4)
    known = np.r_[x[labels < 3], -directions[3:]]  # The fourth component gets one stray row.
    model = make(4, init=np.r_[directions[:3], -directions[3:]]).fit(known)
    feed(model, x[labels > 1], 20)
    assert adjusted_rand_score(labels, model.predict(x)) == 1


def test_a_start_on_duplicates_is_outgrown():
    x, labels, _ = planted(16, (300,) * 3, (200,) * 3)
    model = feed(VonMisesFisherMixture(3, random_state=0), np.r_[x[[0, 1, 2] * 2], x], 6)
    assert not model.at_cap_.any() and adjusted_rand_score(labels, model.predict(x)) == 1


def test_tight_clusters_in_single_precision():
    rng, directions = np.random.default_rng(0), unit(np.array([[1, 1, 1], [1, 1, 1.001]]))
    x = rng.permutation(np.concatenate([draws(m, 1e9, 2000, rng) for m in directions]))
    close(feed(VonMisesFisherMixture(2), np.float32(x), 50).concentrations_, 1e9, 0.08)


@BOTH
def test_a_bad_batch_changes_nothing(make):
    x = planted()[0]
    model = make(3, random_state=0).partial_fit(x)
    before = pickle.dumps(model)
    for bad, message in (np.nan * x, "NaN"), (0 * x, "all zero"), (x[:, :3], "3 features"):
        with pytest.raises(ValueError, match=message):
            model.partial_fit(bad)
    assert pickle.dumps(model) == before
    model.n_clusters = model.n_components = 4
    with pytest.raises(ValueError, match="K = 3, not 4"):
        model.partial_fit(x)
    named = make(3).partial_fit(pd.DataFrame(x, columns=list("abcdef")))
    with pytest.warns(UserWarning, match="feature names"):
        named.partial_fit(x)


@BOTH
def test_batches_of_other_kinds_and_every_kind_of_init(make):
    x, labels, directions = planted(sizes=(200,) * 3, kappas=(200,) * 3)
    for init in directions, labels[:20], lambda X, k, random_state: X[:k], "k-means++":
        model = make(3, init=init, random_state=0).partial_fit(x[:20])
        for i, batch in enumerate(np.split(x[20:], 20)):
            model.partial_fit((np.float32, scipy.sparse.dok_array, np.ndarray.tolist)[i % 3](batch))
        if isinstance(init, np.ndarray):
            close(model.predict(x), labels)
        assert adjusted_rand_score(labels, model.predict(x)) == 1


def test_the_kept_rows_sum_to_the_whole_on_average():
    weight, x, totals = np.geomspace(1, 1e3, 60), np.eye(60), 0
    for seed in range(500):
        kept = Reservoir(seed)
        for part in np.split(np.random.default_rng(seed).permutation(60), 6):
            kept.offer(x[part], weight[part])
            kept.trim(20, 1.0)
        rows, stands_for = kept.sample()
        assert rows.shape[0] == 20
        totals += stands_for @ rows.whole.x / 500
    close(totals.reshape(3, 20).sum(axis=1), weight.reshape(3, 20).sum(axis=1), 0.15)
    close(totals[-5:], weight[-5:], 1e-12)


@pytest.fixture(params=[SphericalKMeans, VonMisesFisherMixture])
def mid_stream(request):
    """An estimator that has not yet computed the attributes of its last batch, and their name."""
    rows = planted()[0]
    estimator = request.param(3, random_state=0).partial_fit(rows[:140]).partial_fit(rows[140:142])
    assert estimator._last_batch is not None
    name = "cluster_centers_" if request.param is SphericalKMeans else "mean_directions_"
    return estimator, name, rows[142:]


def test_assigned_centers_stay_and_are_learned_from(mid_stream):
    estimator, name, rows = mid_stream
    centers = getattr(copy.deepcopy(estimator), name)[::-1].copy()
    setattr(estimator, name, centers)
    assert len(estimator.labels_) == 2
    close(getattr(estimator, name), centers)
    close(getattr(estimator.partial_fit(rows), name), centers, atol=0.15)


def test_a_copy_is_a_snapshot(mid_stream):
    estimator, name, rows = mid_stream
    expected, twin = getattr(copy.deepcopy(estimator), name), copy.copy(estimator)
    after = getattr(estimator.partial_fit(rows), name)
    close(getattr(twin, name), expected)
    close(getattr(twin.partial_fit(rows), name), after)


@pytest.mark.parametrize("streamed", [False, True])
def test_a_memory_mapped_estimator_keeps_its_precision(mid_stream, tmp_path, streamed):
    estimator, name, rows = mid_stream
    joblib.dump(estimator if streamed else estimator.fit(planted()[0]), tmp_path / "estimator")
    found = getattr(joblib.load(tmp_path / "estimator", mmap_mode="r").partial_fit(rows), name)
    assert found.dtype == np.float64
    close(found, getattr(estimator.partial_fit(rows), name), atol=1e-12)
