"""Many clusters: the sweeps, memory that is linear in K, and `KMeansFit.nearest`."""

import dataclasses
import tracemalloc
from functools import partial

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

import vmfjax as vmf
from tests.helpers import KEY, close, unit
from vmfjax._em.starts import sweeps
from vmfjax._em.starts.sweeps import _gain, _within_quota

pytestmark = pytest.mark.usefixtures("light")

COUNT = 70


def clusters(sizes, noise=0.5, dim=48):
    """Rows that are sorted by their cluster."""
    rng, labels = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    centers = rng.normal(size=(len(sizes), dim))
    return np.float32(unit(centers[labels] + noise * rng.normal(size=(len(labels), dim)))), labels


X, LABELS = clusters([12] * COUNT)
WEIGHT = np.float32(np.arange(len(X)) % 4)
kmeans = partial(vmf.spherical_kmeans, KEY, n_clusters=COUNT)


def test_gains_are_the_changes_in_the_length_of_a_sum():
    total, x, w = np.array([3.0, 1]), unit(np.array([1.0, 2])), np.array([0.5, -0.5, 2])
    s = np.linalg.norm(total)
    expected = (np.linalg.norm(total + w[:, None] * x, axis=1) - s) / w
    close(_gain(np.asarray(s), total @ x / s, w), expected, 1e-12)


def test_a_cluster_takes_its_best_rows_up_to_its_quota():
    targets, merits = np.array([1, 0, 1, 1, 0]), np.array([0.2, 0.1, 0.9, 0.5, 0.3])
    close(_within_quota(targets, merits, np.ones(5), np.array([0.5, 2])), [0, 0, 1, 1, 1])


@pytest.mark.parametrize(
    "fit",
    [
        lambda: kmeans(X),
        lambda: kmeans(X, effort=0),
        lambda: kmeans(sp.csr_array(np.pad(X, [(0, 0), (0, 50)]))),
        lambda: kmeans(np.where(WEIGHT[:, None] > 0, X, np.nan), sample_weight=1e6 * WEIGHT),
        lambda: kmeans(vmf.stream(np.split(X, 3))),
        lambda: kmeans(vmf.shard(X)),
        lambda: kmeans(vmf.shard(sp.csr_array(X))),
        lambda: jax.jit(lambda x, w: kmeans(x, sample_weight=w))(X, WEIGHT),
    ],
    ids=["dense", "fastest", "sparse", "weighted", "stream", "mesh", "sparse mesh", "jit"],
)
def test_every_kind_of_rows_finds_separate_clusters(fit):
    found, counted = fit(), WEIGHT > 0
    assert found.converged
    assert adjusted_rand_score(LABELS[counted], found.labels[counted]) > 0.98
    close(found.labels[counted], (X @ found.centers[:, :48].T).argmax(axis=1)[counted])


def test_a_tied_mixture_finds_clusters_of_very_unequal_sizes():
    x, labels = clusters(np.geomspace(5, 400, COUNT).astype(int))
    assert adjusted_rand_score(labels, vmf.fit_mixture(KEY, x, COUNT, tied=True).predict(x)) > 0.999


def test_sweeps_beat_lloyds_steps_and_end_with_one():
    x, _ = clusters([2000], noise=10)
    fit, lloyd = kmeans(x), kmeans(x, init="kmeans++")
    assert fit.similarity > lloyd.similarity + 0.01
    close(fit.similarity, (x @ fit.centers.T).max(axis=1).mean(), 1e-5)
    close(fit.history[-1], fit.similarity)
    assert len(np.unique(fit.labels)) == COUNT
    assert [kmeans(x, max_iter=n, tol=0).n_iter for n in (0, 1, 3)] == [0, 1, 3]


def test_few_weighted_rows_among_many(monkeypatch):
    monkeypatch.setattr(sweeps, "BATCH_ROWS", 4)  # There are then more batches than such rows.
    close(kmeans(X, sample_weight=np.arange(len(X)) % 12 == 0).similarity, 1, 1e-6)


def test_fewer_distinct_rows_than_clusters():
    fit = kmeans(np.repeat(X[::20], 3, axis=0))
    close(fit.similarity, 1, 1e-6)
    assert len(np.unique(fit.labels)) == len(X[::20])


@pytest.mark.parametrize("dim", [16, 40])
def test_memory_is_linear_in_the_number_of_clusters(dim):
    x, _ = clusters([6000], noise=10, dim=dim)
    tracemalloc.start()
    fit = vmf.spherical_kmeans(KEY, x, 4096, effort=0)
    fit.predict(x[:100])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 4096**2  # That is one K × K array.


@pytest.mark.parametrize("kind", [np.asarray, "jit"])
def test_nearest(kind):
    fit = kmeans(X, effort=0)
    nearest = (
        jax.jit(lambda x: fit.nearest(x, 3)) if kind == "jit" else lambda x: fit.nearest(kind(x), 3)
    )
    (indices, cosines), expected = nearest(2 * X), X @ np.asarray(fit.centers).T
    close(cosines, -np.sort(-expected)[:, :3], atol=1e-6)
    close(np.take_along_axis(expected, np.asarray(indices), 1), cosines, atol=1e-6)


@pytest.mark.parametrize("kind", ["host", "stream", "device", "jit", "jit, few rows"])
def test_many_close_centers_on_every_kind_of_rows(dtype, kind, request):
    """With this K² D, the table of their distances is made by a product, or a block at a time."""
    rng, spread = np.random.default_rng(0), np.finfo(dtype).eps ** 0.6
    centers = dtype(unit(np.float64(X[:2]).repeat(600, 0) + spread * rng.normal(size=(1200, 48))))
    x, fit = (
        centers[:: 100 if "few" in kind else 2],
        dataclasses.replace(kmeans(X, effort=0), centers=centers),
    )
    expected = np.argsort([np.linalg.norm(np.float64(centers) - row, axis=1) for row in x])[:, :2]
    if kind == "device":
        request.getfixturevalue("accelerator")
        found = vmf.spherical_kmeans(KEY, centers, 1200, init=centers, max_iter=0).labels[::2, None]
    elif kind in ("host", "stream"):
        found = fit.nearest(x if kind == "host" else vmf.stream(x, 250), 2)[0]
        assert fit.nearest(X[0])[0].shape == (1,)
    else:
        found = jax.jit(lambda fit, x: fit.nearest(x, 2))(fit, x)[0]
    close(found, expected[:, : found.shape[1]])


def test_one_traced_query_needs_no_table():
    fit = dataclasses.replace(kmeans(X, effort=0), centers=np.ones((32_768, 64), np.float32))
    program = jax.jit(vmf.KMeansFit.nearest).lower(fit, fit.centers[:1]).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10 * fit.centers.nbytes
