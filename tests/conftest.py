import jax
import numpy as np
import pytest
from hypothesis import settings

PLUMBING = {"fit", "gradients", "manual", "rows", "scale", "sklearn", "storage"}

jax.config.update("jax_num_cpu_devices", 3)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(params=[np.float32, np.float64], ids=["f32", "f64"])
def dtype(request):
    """float32 with x64 off, as most users have it, and float64 with it on."""
    with jax.enable_x64(request.param == np.float64):
        yield request.param


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True, scope="module")
def _compilation(request):
    """Compiling is most of the suite's time, so tests of plumbing on tiny data compile lightly."""
    name = request.path.stem.removeprefix("test_")
    jax.config.update("jax_disable_most_optimizations", name in PLUMBING)
    yield
    jax.clear_caches()  # Thousands of live executables would exhaust the process's memory maps.
