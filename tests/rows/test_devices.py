"""Concrete rows on a device stay there, and results come to them."""

import tracemalloc
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.metrics import adjusted_rand_score

import vmfjax as vmf
from tests.helpers import KEY, at_offset, close, planted, same_mixture
from vmfjax._backend import control, placement
from vmfjax._em.centered import of_labels
from vmfjax._rows import reading
from vmfjax._rows.device import blocked, driven

pytestmark = pytest.mark.usefixtures("light")

X, LABELS, _ = planted(20, (6000, 4000, 30), (100, 60, 200))
X = np.float32(X)


@pytest.fixture
def moved(monkeypatch):
    """The sizes of all arrays that go up and down. Implicit uploads are errors."""
    sizes = SimpleNamespace(up=[], down=[])

    def counted(move, kind, found):
        def f(tree, *args, **kwargs):
            found.extend(a.size for a in jax.tree.leaves(tree) if isinstance(a, kind))
            return move(tree, *args, **kwargs)

        return f

    monkeypatch.setattr(jax, "device_put", counted(jax.device_put, np.ndarray, sizes.up))
    monkeypatch.setattr(jax, "device_get", counted(jax.device_get, jax.Array, sizes.down))
    with jax.transfer_guard("disallow"):
        yield sizes


@pytest.mark.parametrize("fit", [vmf.fit_mixture, vmf.spherical_kmeans])
def test_a_step_moves_only_statistics(accelerator, moved, fit):
    # These rows have no clusters, so that k-means takes every step.
    rows = jax.device_put(np.float32(np.random.default_rng(0).normal(size=X.shape)))
    weight, totals = 1 + np.arange(len(X)) % 3, []
    for steps in 2, 12:
        moved.up.clear(), moved.down.clear()
        fit(KEY, rows, 3, tol=0, max_iter=steps, sample_weight=weight)
        totals.append((sum(moved.up), sum(moved.down)))
        assert max(moved.up) <= len(X) and max(moved.down) < X.size  # A sample comes down.
    per_step = np.diff(totals, axis=0) / 10
    assert np.all((per_step > 3 * 20) & (per_step < 8 * (20 + 4)))  # K is rounded up to 8.


def test_an_accelerator_finds_the_hosts_fit(request, monkeypatch):
    fit = partial(vmf.fit_mixture, KEY, n_components=3)
    expected = fit(X)
    assert adjusted_rand_score(LABELS, expected.mixture.predict(X)) > 0.99
    request.getfixturevalue("accelerator")
    same_mixture(fit(sp.csr_array(X)).mixture, expected.mixture, 1e-4)
    for large in driven.LARGE_SAMPLE, 0:  # The start on the host, and on the device.
        monkeypatch.setattr(driven, "LARGE_SAMPLE", large)
        result = fit(X)
        same_mixture(result.mixture, expected.mixture, 1e-4)
        close(result.log_evidence, expected.log_evidence, 1e-5)


def test_a_large_sample_stays_on_the_device(accelerator, moved, monkeypatch):
    monkeypatch.setattr(driven, "LARGE_SAMPLE", 0)
    vmf.fit_mixture(KEY, jax.device_put(np.tile(X, 4)), 3)  # A population would fetch its sample.
    assert max(moved.down) <= 3 * len(X)  # Three numbers tell which rows are identical.


def test_another_count_compiles_nothing(caplog):
    rows = vmf.shard(X)
    vmf.fit_mixture(KEY, rows, 3, tied=True)
    with jax.log_compiles():
        selection = vmf.select_mixture(KEY, rows, [2, 3, 5, 8], tied=True)
    assert "Compiling" not in caplog.text
    close(selection.scores[3], vmf.fit_mixture(KEY, X, 3, tied=True).bic, 1e-5)


def test_an_online_state_stays_on_the_device(x, start, request, monkeypatch):
    expected = vmf.online_step(state := vmf.online_init(start), x)
    monkeypatch.setattr(placement, "CPU", None)
    batch, moved = jax.device_put(x), request.getfixturevalue("moved")
    state = vmf.online_step(state, batch)
    # Down come whether the rows were usable, and which components are at the cap.
    assert moved.down == [1, 3] and max(moved.up, default=1) == 1
    same_mixture(state.mixture, expected.mixture, 1e-5)


def test_sharded_rows_do_not_change_with_the_array_they_came_from():
    x = at_offset(X[:96], 0)
    rows, expected = vmf.shard(x), x.sum(axis=0)
    x[...] = 1
    close(vmf.SufficientStatistics.of(rows).sums, expected, atol=1e-4)


@pytest.mark.parametrize("offset", [0, 16])
def test_numpy_rows_go_up_with_no_copy_on_the_host(accelerator, offset):
    x = at_offset(np.tile(3 * X, (10, 5)), offset)
    reading.read(x.copy(), None, 3)  # What tracing and compiling allocate is not counted.
    tracemalloc.start()
    rows = reading.read(x, None, 3).rows
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 10
    x[0] = 0
    close(rows.x[0, :20], 3 * X[0])


def test_the_choice_of_back_end_counts_components(monkeypatch):
    monkeypatch.setattr(placement, "CPU", None)
    kinds = [type(reading.read(X, None, k, fitting=True).rows).__name__ for k in (3, 1000)]
    assert kinds == ["HostRows", "DrivenRows"]


@pytest.mark.parametrize("accelerated", [False, True])
def test_results_are_where_the_rows_are(x, start, request, accelerated):
    if accelerated:
        request.getfixturevalue("accelerator")
    second = jax.devices()[1]
    rows = jax.device_put(x, second)
    fit, kmeans = vmf.fit_mixture(KEY, rows, 3), vmf.spherical_kmeans(KEY, rows, 3)
    results = [fit, kmeans, kmeans.predict(rows), start.log_prob(rows), vmf.em_step(start, rows)]
    results += [vmf.select_mixture(KEY, rows, [2, 3]), vmf.online_init(fit.mixture)]
    results += [fit.mixture.prune(), vmf.VonMisesFisher.fit(rows * 1e-33)]
    assert all(leaf.devices() == {second} for leaf in jax.tree.leaves(results))


@pytest.mark.parametrize("members, shape, count", [(0, (10**6, 16), 64), (16, (10**6, 3), 16)])
def test_an_accelerators_trips_keep_their_budget(monkeypatch, members, shape, count):
    monkeypatch.setattr(control, "per_platform", lambda _, others: others())
    start = vmf.Mixture(np.ones(count), np.full((count, shape[1]), 0.1))

    def fit(x):
        return vmf.fit_mixture(KEY, x, count, init=start).mixture

    monkeypatch.setattr(placement, "CPU", None)
    f, shape = (jax.vmap(fit), (members, *shape)) if members else (fit, shape)
    memory = jax.jit(f).lower(jax.ShapeDtypeStruct(shape, np.float32)).compile().memory_analysis()
    for_each_row = 4 * 10 * max(members, 1) * 10**6  # Most of it serves to find identical rows.
    assert memory.temp_size_in_bytes < 4 * blocked.TRIP_ENTRIES + for_each_row


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, partial(vmf.stream, batch_size=3000)])
def test_a_sample_has_unit_rows_and_its_own_weights(accelerator, form):
    weight = np.float32(np.arange(len(X)) % 50 == 0) * np.float32(1 + np.arange(len(X)) % 7)

    def sums(data):
        whole, sample = of_labels(data, 0 * LABELS, 1), data.take(weight, 201, 1)
        return whole.sums, of_labels(sample, np.zeros(len(sample.weight), np.int32), 1).sums

    found = reading.read(form(3 * X), None, 1, fitting=True).run(sums)
    close(found, [[X.mean(axis=0)], [weight @ X / weight.sum()]], atol=1e-5)


def test_weights_on_a_mesh_are_copied():
    weight = at_offset(np.ones(96, np.float32))
    stored = vmf.shard(X[:96]).placement.store(weight)
    weight[...] = 0
    close(stored, 1)


def test_a_mixture_is_not_fetched_for_rows_on_a_device(x, start, accelerator, request):
    rows, mixture = jax.device_put(x), jax.tree.map(jax.numpy.array, start)
    moved = request.getfixturevalue("moved")
    mixture.log_prob(rows), mixture.predict(rows), mixture.nearest(rows)
    assert max(moved.down) == 1
