"""Cheaper compiling, for the modules and tests that test neither last digits nor many draws."""

from contextlib import contextmanager
from functools import cache

import jax
import pytest
from jax._src import compiler

# XLA's older code generator takes half the time. Not every release has this switch.
OPTION = "xla_cpu_use_fusion_emitters"


@cache
def _has_option():
    try:
        jax.jit(abs).lower(1.0).compile({OPTION: False})
    except Exception:
        return False
    return True


@contextmanager
def lightly():
    """Holds for this process, and for those that it starts."""
    original = compiler.get_compile_options

    def with_option(*args, env_options_overrides=None, **kwargs):
        overrides = {OPTION: False, **(env_options_overrides or {})}
        return original(*args, env_options_overrides=overrides, **kwargs)

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
        if _has_option():
            patch.setenv("XLA_FLAGS", f"--{OPTION}=false", prepend=" ")
            patch.setattr(compiler, "get_compile_options", with_option)
        jax.config.update("jax_disable_most_optimizations", True)
        try:
            yield
        finally:
            jax.config.update("jax_disable_most_optimizations", False)
