"""Cheaper compiling for the tests."""

from contextlib import contextmanager
from functools import cache

import jax
import pytest
from jax._src import compiler


@cache
def _has_option(name, value):
    try:
        jax.jit(abs).lower(1.0).compile({name: value})
    except Exception:
        return False
    return True


@contextmanager
def xla_option(name, value):
    """Holds for this process, and for those that it starts, if this release of XLA has it."""
    original = compiler.get_compile_options

    def with_option(*args, env_options_overrides=None, **kwargs):
        overrides = {name: value, **(env_options_overrides or {})}
        return original(*args, env_options_overrides=overrides, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        if _has_option(name, value):
            patch.setenv("XLA_FLAGS", f"--{name}={str(value).lower()}", prepend=" ")
            patch.setattr(compiler, "get_compile_options", with_option)
        yield


@contextmanager
def lightly():
    """For the modules and tests that test neither last digits nor many draws."""
    # XLA's older code generator takes half the time.
    with xla_option("xla_cpu_use_fusion_emitters", False), pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        jax.config.update("jax_disable_most_optimizations", True)
        try:
            yield
        finally:
            jax.config.update("jax_disable_most_optimizations", False)
