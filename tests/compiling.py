"""Cheaper tracing and compiling for the tests."""

from contextlib import contextmanager
from functools import cache

import jax
import pytest
from jax._src import compiler


def with_deep_stack(f, /, **arguments):
    """Call `f` from a frame so large that Python's stack need not grow during the call.

    CPython maps and unmaps a piece of its stack whenever a call crosses the end of the last piece.
    Tracing recurses so deeply that this takes up to a tenth of its time.
    """
    return f(**arguments)


with_deep_stack.__code__ = with_deep_stack.__code__.replace(co_stacksize=2**18)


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
            text = str(value).lower() if isinstance(value, bool) else value
            patch.setenv("XLA_FLAGS", f"--{name}={text}", prepend=" ")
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
