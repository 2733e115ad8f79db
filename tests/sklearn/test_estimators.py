import pickle

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import vmfjax as vmf
from tests.helpers import close, planted
from tests.third_party import Deferred
from vmfjax.sklearn import SphericalKMeans, VonMisesFisherMixture

pd, pl = Deferred("pandas"), Deferred("polars")

pytestmark = pytest.mark.usefixtures("light")

ZERO_ROW = "The check's data has an all-zero row, which has no direction."
EXPECTED_FAILURES = {
    "check_estimators_dtypes": ZERO_ROW,
    "check_estimator_sparse_tag": ZERO_ROW,
    "check_estimator_sparse_array": ZERO_ROW,
    "check_estimator_sparse_matrix": ZERO_ROW,
}


@parametrize_with_checks(
    [VonMisesFisherMixture(2), SphericalKMeans(2)],
    expected_failed_checks=lambda _: EXPECTED_FAILURES,
)
def test_conventions(estimator, check):
    check(estimator)


def documents():
    rng = np.random.default_rng(0)
    topics = [["orbit", "moon", "rocket", "star"], ["goal", "puck", "skate", "team"]]
    return [" ".join(rng.choice([*topics[i % 2], "the"], 12)) for i in range(40)]


@pytest.mark.parametrize("estimator", [VonMisesFisherMixture, SphericalKMeans])
def test_pipeline_pickle_and_empty_documents(estimator):
    texts = documents()
    pipeline = make_pipeline(TfidfVectorizer(), estimator(2, random_state=0))
    assert adjusted_rand_score(pipeline.fit_predict(texts), np.arange(40) % 2) == 1
    weight = 1 + np.arange(40) % 2
    pipeline.fit(texts, **{f"{pipeline.steps[1][0]}__sample_weight": weight})
    restored = pickle.loads(pickle.dumps(pipeline))
    empty, heavy, light = restored.predict(["", "puck", "moon"])
    assert empty == heavy != light and np.isfinite(restored.score(["", "puck"]))
    if estimator is VonMisesFisherMixture:
        close(restored.predict_proba(["unknown words"])[0, [light, heavy]], [1 / 3, 2 / 3], 1e-4)
    with pytest.raises(ValueError, match="Row 40 of x is all zero"):
        pipeline.fit([*texts, ""])


def test_grid_search_prefers_the_planted_count():
    model = VonMisesFisherMixture(init="kmeans++", random_state=0)
    search = GridSearchCV(model, {"n_components": [1, 3]}, cv=2).fit(planted()[0][:150])
    assert search.best_params_ == {"n_components": 3}


def test_mixture_attributes_and_warm_start():
    x = planted()[0]
    model = VonMisesFisherMixture(3, init="random", max_iter=2, warm_start=True, random_state=0)
    with pytest.warns(ConvergenceWarning):
        first = model.fit(x).lower_bound_
    assert not model.converged_ and model.n_iter_ == len(model.lower_bounds_) == 2
    model.set_params(max_iter=100).fit(x)
    assert model.converged_ and model.lower_bounds_[0] > first
    close(model.score(scipy.sparse.csc_array(x)), model.lower_bound_, 1e-12)
    close(model.bic(x) - model.aic(x), 20 * (np.log(151) - 2), 1e-10)
    draws, labels = model.sample(20_000)
    close([draws[labels == k].mean(axis=0) for k in range(3)], model.means_, atol=0.02)


def test_kmeans_distances():
    x = planted()[0]
    model = SphericalKMeans(3, init="k-means++", random_state=0).fit(2 * x)
    distances = np.linalg.norm(x[:, None] - model.cluster_centers_, axis=-1)
    close(model.transform(x), distances, 1e-12)
    close([model.inertia_, -model.score(x)], np.sum(distances.min(axis=1) ** 2), 1e-12)


BOTH = pytest.mark.parametrize("estimator", [VonMisesFisherMixture, SphericalKMeans])


@BOTH
def test_habits_from_kmeans(estimator):
    x, labels, centers = planted(kappas=(90, 90, 90))
    for options in {"init": "k-means++"}, {"init": centers}, {"init": "random", "n_init": "auto"}:
        model = estimator(3, random_state=0, **options).fit(x, sample_weight=2)
        assert adjusted_rand_score(labels, model.labels_) == 1
    close(model.predict(x), model.labels_)
    close(model.score(x, sample_weight=2), model.score(x, sample_weight=np.full(151, 2)))
    with pytest.raises(ValueError, match="row 7 has nan"):
        model.score(x, sample_weight=np.where(np.arange(151) == 7, np.nan, 1))
    for angles in x[:, :1], x[:, 0], pd.Series(x[:, 0]), x[:, :1].tolist():
        with pytest.raises(ValueError, match="cosine and sine"):
            estimator(3).fit(angles)


@BOTH
def test_a_column_of_vectors_and_an_ignored_empty_row(estimator):
    x = planted()[0]
    expected = estimator(3, random_state=0).fit(x).labels_
    for column in pd.Series(list(x)), pd.DataFrame({"v": x.tolist()}), pl.Series(x.tolist()):
        close(estimator(3, random_state=0).fit(column).predict(column), expected)
    with pytest.raises(ValueError, match="Row 151 of X is missing"):
        estimator(3).fit(pd.Series([*x, None]))
    padded = np.vstack([x, np.zeros(6)])
    model = estimator(3, random_state=0).fit(padded, sample_weight=np.arange(152) < 151)
    assert adjusted_rand_score(model.labels_[:-1], expected) == 1
    close(model.labels_, model.predict(padded))


@BOTH
@pytest.mark.parametrize("form", [np.float32, scipy.sparse.csr_array])
def test_partial_fit_approaches_the_whole_fit(estimator, form, caplog):
    x = planted(sizes=(5000, 3000, 2000))[0]
    model = estimator(3, random_state=0)
    cuts = np.sort(np.r_[60, 61, np.random.default_rng(0).choice(np.arange(99, 9999), 40, False)])
    with jax.log_compiles():
        for i, batch in enumerate(np.split(x, cuts)):
            model.partial_fit(form(batch))
            if i == 20:
                model = pickle.loads(pickle.dumps(model))
    assert "Compiling" not in caplog.text
    close(model.labels_, model.predict(form(batch)))
    close(model.score(x), estimator(3, random_state=0).fit(x).score(x), 0.003)


def test_the_inertia_of_a_partial_fit_is_its_weighted_batchs():
    x, weight = planted()[0], np.arange(152) % 3
    model = SphericalKMeans(3, random_state=0).fit(x)
    padded = np.vstack([np.zeros(6), x])
    model.partial_fit(padded, sample_weight=weight)
    squares = np.sum((x[:, None] - model.cluster_centers_) ** 2, axis=-1)
    close(model.inertia_, weight[1:] @ squares.min(axis=1), 1e-12)
    close(model.labels_, np.r_[model.predict(padded[:1]), squares.argmin(axis=1)])


def test_a_float64_fit_is_saved_whole_with_x64_off(tmp_path):
    x = planted()[0]
    model = VonMisesFisherMixture(3, random_state=0).fit(x)
    vmf.save(tmp_path / "m.npz", model.mixture_)
    with np.load(tmp_path / "m.npz") as archive:
        close(archive["mean_directions"], model.mean_directions_)
    close(model.mixture_.predict(x), model.labels_)
    close(model.mixture_.means, model.means_, 1e-6)
    assert model.mixture_.sample(jax.random.key(0), 2).shape == (2, 6)


def test_evidence_and_the_marginal_estimator():
    x, weight = planted(300, (20, 20, 20), (200, 200, 200))[0], 1 + np.arange(60) % 2
    model = VonMisesFisherMixture(3, tied=True, estimator="marginal", random_state=0)
    close(model.fit(x).concentrations_, 200, 0.05)
    with jax.enable_x64(True):
        options = {"tied": True, "estimator": "marginal", "sample_weight": weight}
        expected = vmf.fit_mixture(jax.random.key(0), x, 3, **options).log_evidence
    model.fit(x, sample_weight=weight)
    close([model.log_evidence_, model.log_evidence(x, weight)], float(expected), 1e-9)


def test_information_criteria_count_weights_as_repeats():
    x, weight = planted()[0], np.arange(151) % 4
    model, repeated = VonMisesFisherMixture(3, random_state=0).fit(x), x.repeat(weight, axis=0)
    close(model.bic(x, sample_weight=weight), model.bic(repeated), 1e-12)
    close(model.aic(x, sample_weight=weight), model.aic(repeated), 1e-12)


@BOTH
def test_a_function_as_init_is_tried_n_init_times(estimator):
    x, labels, centers = planted(kappas=(90, 90, 90))
    tries = iter([centers[:1] + 1e-3 * np.eye(3, 6), centers, -centers])

    def init(X, n_clusters, random_state):
        assert X.shape == x.shape and n_clusters == 3 and random_state.uniform() < 1
        return next(tries)

    close(estimator(3, init=init, n_init=3, max_iter=0).fit(x).labels_, labels)
    assert next(tries, None) is None
    with pytest.raises(ValueError, match=r"centers of shape \(3, 6\), got \(2, 6\)"):
        estimator(3, init=lambda X, k, random_state: X[:2]).fit(x)


@BOTH
def test_given_centers_are_tried_once_with_a_warning(estimator):
    x, _, centers = planted()
    with pytest.warns(RuntimeWarning, match="performing only one init"):
        estimator(3, init=centers, n_init=5).fit(x)


def test_too_few_distinct_rows_warn():
    with pytest.warns(ConvergenceWarning, match=r"distinct clusters \(2\).*n_clusters \(4\)"):
        SphericalKMeans(4).fit(np.eye(2, 3).repeat(5, axis=0))
