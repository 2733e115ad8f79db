"""One source for two array libraries.

Compiling a fit takes a hundred times as long as running it on a few thousand rows. So the
formulas and algorithms that a fit needs are written against `xp`, which is NumPy for arrays on
the host and `jax.numpy` for all others. This module tells the two apart. What they spell
differently is in `arrays`, `control` and `placement`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jax import lax

# The requirements exclude this jaxlib, but a later install can still bring it in.
if jaxlib.version.__version__.split("+")[0] == "0.10.2":
    raise ImportError(
        "vmfjax cannot run on jaxlib 0.10.2, which gives wrong results. Install another release, "
        "and name the extra that you installed JAX with, so that its plugin moves too: "
        "pip install 'jax[cuda12]!=0.10.2'. On a CPU: pip install 'jax!=0.10.2' 'jaxlib!=0.10.2'."
    )


T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])


_HOST_TYPES = {np.ndarray, np.memmap, float, int, bool, str, type(None)}


def on_host(*values: Any) -> bool:
    """Whether these are all NumPy arrays or plain Python values."""
    return all(type(v) in _HOST_TYPES or isinstance(v, np.generic) for v in values)


def namespace(*arrays: Any) -> Any:
    return np if on_host(*arrays) else jnp


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


@contextmanager
def standard_rules() -> Iterator[None]:
    """Use the default rules of promotion, and silence NumPy's warnings about NaN and infinity."""
    with (
        np.errstate(all="ignore"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


class custom_jvp(jax.custom_jvp[T]):
    """`jax.custom_jvp`, but given NumPy arrays it calls the plain function."""

    def __call__(self, *args: Any) -> T:  # type: ignore[override]
        return self.fun(*args) if on_host(*args) else super().__call__(*args)


def jit(f: Callable[..., T], static_argnums: int | tuple[int, ...]) -> Callable[..., T]:
    """`jax.jit`, but given NumPy arrays it calls the plain function."""
    compiled = jax.jit(f, static_argnums=static_argnums)
    return wraps(f)(lambda *args: f(*args) if on_host(*args) else compiled(*args))


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


def scoped(name: str) -> Callable[[F], F]:
    """Decorate a stage of a fit, so that a profile shows its operations under `vmfjax.name`."""

    def decorate(f: F) -> F:
        @wraps(f)
        def in_scope(*args: Any, **kwargs: Any) -> Any:
            with jax.named_scope(f"vmfjax.{name}"):  # One scope cannot be shared among threads.
                return f(*args, **kwargs)

        return cast(F, in_scope)

    return decorate
