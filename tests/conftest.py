import gc
from contextlib import nullcontext
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import settings

import vmfjax as vmf
from tests.compiling import lightly, with_deep_stack, xla_option
from tests.helpers import planted
from vmfjax._backend import placement
from vmfjax._rows import reading

gc.set_threshold(100_000, 20, 100)  # Tracing makes millions of objects, and few of them garbage.
jax.config.update("jax_traceback_in_locations_limit", 0)  # They take a tenth of the time.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--accelerator", action="store_true", help="run on a GPU or TPU, or stop")


def pytest_configure(config):
    if config.getoption("accelerator"):
        if jax.default_backend() == "cpu":
            pytest.exit("JAX finds no accelerator, so nothing was tested.", returncode=1)
        print("The default device is", jax.devices()[0].device_kind)
    # Keep compiled programs for other workers and later runs. `--cache-clear` removes them.
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("xla")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.hookimpl(wrapper=True)
def pytest_pyfunc_call(pyfuncitem):
    test, pyfuncitem.obj = pyfuncitem.obj, partial(with_deep_stack, pyfuncitem.obj)
    try:
        return (yield)
    finally:
        pyfuncitem.obj = test


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    """float32 with x64 off, as most users have it, and float64 with it on."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def accelerator(monkeypatch):
    """Concrete rows take the path of large ones on an accelerator."""
    monkeypatch.setattr(placement, "CPU", None)
    monkeypatch.setattr(reading, "SMALL", 0)


@pytest.fixture(autouse=True, scope="module")
def _compile_on_one_thread():
    with xla_option("xla_cpu_parallel_codegen_split_count", 1):  # Other workers have the cores.
        yield


@pytest.fixture(scope="module")
def light(pytestconfig):
    with nullcontext() if pytestconfig.getoption("accelerator") else lightly():
        yield


@pytest.fixture(autouse=True, scope="module")
def _forget_compilations():
    yield
    jax.clear_caches()  # Thousands of live executables would exhaust the process's memory maps.


@pytest.fixture(scope="session")
def x():
    """151 × 6 float32 unit rows in three clusters, a third of the entries zero."""
    rows = planted()[0]
    rows = np.where(np.abs(rows) < 0.2, 0, rows)
    rows = np.float32(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    rows.flags.writeable = False
    return rows


@pytest.fixture
def start():
    return vmf.Mixture([0.2, 0.3, 0.5], 0.5 * planted()[2] + 0.1)
