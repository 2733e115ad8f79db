import jax
import pytest


@pytest.fixture(scope="module")
def light():
    """Compile without optimizing, for modules that test neither last digits nor many draws."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)
