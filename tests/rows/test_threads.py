"""A fit takes the threads that it may, and leaves BLAS and NumPy as it found them."""

import multiprocessing
import os
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
from threadpoolctl import threadpool_info, threadpool_limits

import vmfjax as vmf
from tests.helpers import KEY, planted, same_mixture
from vmfjax._rows.host import threads

X = np.float32(planted(100, (3000,) * 4, (80,) * 4)[0])


def blas_threads():
    return {lib["num_threads"] for lib in threadpool_info() if lib["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    if not blas_threads():
        pytest.skip("threadpoolctl cannot limit this BLAS.")
    monkeypatch.setattr(threads, "cpu_count", lambda: 64)
    with ThreadPoolExecutor(1) as pool:  # A thread that has ended controls no limit.
        limit = pool.submit(threadpool_limits, 3, "blas").result()
    yield
    with limit:
        pass


def limits_still_work():
    before = blas_threads()
    with threadpool_limits(2, "blas"):
        inside = blas_threads()
    return (before, inside, blas_threads()) == ({3}, {2}, {3})


@pytest.mark.filterwarnings("ignore:The concentration")
def test_overlapping_fits_in_a_pool_that_stays_alive():
    fit, counts = partial(vmf.fit_mixture, KEY, X, init="random", max_iter=5), [2, 20, 4, 16, 9] * 2
    with ThreadPoolExecutor(3) as pool:
        fits = list(pool.map(fit, counts))
        assert limits_still_work()
        assert pool.submit(limits_still_work).result()
    for count, overlapped in zip(counts[:5], fits, strict=False):
        same_mixture(overlapped.mixture, fit(count).mixture, 1e-4)


def test_the_first_holder_may_leave_first():
    entered, left = threading.Event(), threading.Event()

    def second():
        with threads.cores.held():
            entered.set()
            left.wait(60)

    with ThreadPoolExecutor(1) as pool:
        with threads.cores.held():
            overlapping = pool.submit(second)
            entered.wait(60)
        left.set()
        overlapping.result()
        assert limits_still_work()


def _in_child():
    with threads.cores.held() as held:
        usable = held and threads.cores.count == 3
    os._exit(not (usable and limits_still_work()))


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="No fork.")
def test_a_fork_during_a_fit():
    child = multiprocessing.get_context("fork").Process(target=_in_child, daemon=True)
    with threads.cores.held(), ThreadPoolExecutor(1) as pool:
        assert 1 in blas_threads()
        pool.submit(child.start).result()
    child.join(60)
    assert child.exitcode == 0


def test_a_streams_source_runs_under_the_users_settings():
    seen = []

    def source():
        for batch in np.split(X, 3):
            seen.append((*blas_threads(), np.geterr()["divide"]))
            yield batch

    with np.errstate(divide="raise"):
        vmf.fit_mixture(KEY, vmf.stream(source), 4).mixture.predict(vmf.stream(source))
    assert set(seen) == {(3, "raise")}


def test_another_packages_blas_does_not_count(monkeypatch):
    loaded = threadpoolctl.ThreadpoolController()
    other = SimpleNamespace(user_api="blas", filepath="/scs.libs/libopenblas.so", num_threads=1)
    loaded.lib_controllers.append(other)
    monkeypatch.setattr(
        threadpoolctl,
        "ThreadpoolController",
        type("C", (type(loaded),), {"__init__": lambda self: vars(self).update(vars(loaded))}),
    )
    threads._blas.cache_clear()
    try:
        assert other not in threads._blas().lib_controllers and threads._blas_threads() == 3
    finally:
        threads._blas.cache_clear()


@pytest.mark.parametrize("cpus, expected", [(2, 2), (64, 3)])
def test_threads_are_the_fewer_of_blas_and_cpus(monkeypatch, cpus, expected):
    monkeypatch.setattr(threads, "cpu_count", lambda: cpus)
    with threads.cores.held():
        assert threads.cores.count == expected


def peak(f):
    tracemalloc.start()
    try:
        f()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def words(n_rows, dim, per_row):
    rng = np.random.default_rng(0)
    columns, starts = rng.integers(dim, size=n_rows * per_row), np.arange(n_rows + 1) * per_row
    return scipy.sparse.csr_array(
        (np.ones(len(columns), np.float32), columns, starts), (n_rows, dim)
    )


def test_many_threads_stay_within_their_budget():
    fit = partial(vmf.fit_mixture, KEY, words(10_000, 40_000, 50), 50, init="random", max_iter=1)
    with threadpool_limits(1):
        alone = peak(fit)
    with threadpool_limits(64):
        assert peak(fit) < alone + 256e6


def test_a_selection_needs_the_memory_of_its_largest_fit():
    x, options = words(70_000, 5000, 20), {"init": "random", "max_iter": 1}
    largest = peak(lambda: vmf.fit_mixture(KEY, x, 40, **options))
    select = partial(vmf.select_mixture, KEY, x, range(26, 41), criterion="evidence", **options)
    assert peak(select) < 1.3 * largest
