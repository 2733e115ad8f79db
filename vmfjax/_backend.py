"""One source for two array libraries.

Compiling a fit takes a hundred times as long as running it on a few thousand rows. So the
formulas and algorithms that a fit needs are written against `xp`, which is NumPy for arrays on
the host and `jax.numpy` for all others. This module holds what the two spell differently.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")
AnyArray: TypeAlias = Any  # NumPy's or JAX's.

# Accelerators otherwise multiply float32 matrices with as few as 8 mantissa bits.
HIGHEST = lax.Precision.HIGHEST

_HOST_TYPES = {np.ndarray, float, int, bool, str, type(None)}


def on_host(*values: Any) -> bool:
    """Whether these are all NumPy arrays or plain Python values."""
    return all(type(v) in _HOST_TYPES or isinstance(v, np.generic) for v in values)


def namespace(*arrays: Any) -> Any:
    return np if on_host(*arrays) else jnp


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def to_host(tree: T) -> T:
    return jax.tree.map(lambda a: np.asarray(jax.device_get(a)), tree)


def to_device(tree: T) -> T:
    """Concrete JAX arrays, even if the caller is being traced."""
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda a: jax.device_put(a) if on_host(a) else a, tree)


def _placed(a: Any) -> Any:
    return jax.device_put(a) if isinstance(a, np.ndarray | np.generic) else a


def call_now(compiled: Callable[..., T], *args: Any) -> T:
    """The result of a jitted function as host arrays, even if the caller is being traced."""
    with jax.core.eval_context():
        return to_host(compiled(*jax.tree.map(_placed, args)))


def transfers_are_guarded() -> bool:
    """Whether `jax.transfer_guard` would object to values that a jit moves by itself."""
    names = "jax_transfer_guard_host_to_device", "jax_transfer_guard_device_to_device"
    return any(jax.config.values[name] not in (None, "allow") for name in names)


def default_platform() -> str:
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


@contextmanager
def standard_rules() -> Iterator[None]:
    """Promote as both libraries do by default, and leave NaN and infinity unremarked."""
    with (
        np.errstate(all="ignore"),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        yield


class custom_jvp(jax.custom_jvp[T]):
    """`jax.custom_jvp`, which steps aside for host arrays."""

    def __call__(self, *args: Any) -> T:  # type: ignore[override]
        return self.fun(*args) if on_host(*args) else super().__call__(*args)


def jit(f: Callable[..., T], static_argnums: int | tuple[int, ...]) -> Callable[..., T]:
    """`jax.jit`, which steps aside for host arrays."""
    compiled = jax.jit(f, static_argnums=static_argnums)
    return wraps(f)(lambda *args: f(*args) if on_host(*args) else compiled(*args))


# Operations


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


def matmul(a: Any, b: Any) -> Any:
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=HIGHEST)


def sum_along(matrix: Any, axis: int) -> Any:
    """`matrix.sum(axis)`. On the host, BLAS is five times as fast if the rows are short."""
    if not on_host(matrix) or matrix.flags.f_contiguous or matrix.shape[1] > 1024:
        return matrix.sum(axis)
    ones = np.ones(matrix.shape[axis], matrix.dtype)
    return matrix @ ones if axis else ones @ matrix


def segment_sum(values: Any, labels: Any, count: int) -> Any:
    """The sum of the `values` (one number a row) that bear each label in range(count)."""
    if on_host(values, labels):
        return np.bincount(labels, values, count).astype(values.dtype)
    return jax.ops.segment_sum(values, labels, count)


def segment_max(values: Any, labels: Any, count: int) -> Any:
    if not on_host(values, labels):
        return jax.ops.segment_max(values, labels, count)
    largest = np.full(count, -np.inf, values.dtype)
    np.maximum.at(largest, labels, values)
    return largest


def top_k(values: Any, count: int) -> tuple[Any, Any]:
    """The `count` largest values along the last axis, in falling order, and where they are."""
    if not on_host(values):
        return tuple(lax.top_k(values, count))  # type: ignore[return-value]
    index = np.argpartition(values, -count)[..., -count:]
    index = np.take_along_axis(index, np.argsort(-np.take_along_axis(values, index, -1)), -1)
    return np.take_along_axis(values, index, -1), index


def set_at(array: Any, index: Any, value: Any) -> Any:
    """`array` with `value` at `index`. A host array is changed in place."""
    if not on_host(array, index, value):
        return jnp.asarray(array).at[index].set(value)
    array[index] = value
    return array


def in_place(name: str, array: Any, *others: Any) -> Any:
    """The elementwise function `name` of a temporary, which on the host is overwritten."""
    if on_host(array, *others):
        return getattr(np, name)(array, *others, out=array)
    return getattr(jnp, name)(array, *others)


def lgamma(x: Any) -> Any:
    return np.vectorize(math.lgamma, [x.dtype])(x) if on_host(x) else lax.lgamma(x)


# Control flow. `like` holds what the functions close over, and says where they run.


def vary_like(tree: T, like: Any) -> T:
    """Inside `shard_map`, mark `tree` as differing between devices wherever `like` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    firsts = (lax.stop_gradient(jnp.ravel(a)[:1]) for a in jax.tree.leaves(like))
    mark = jnp.concatenate([a.astype(bool) for a in firsts]).any()
    return jax.tree.map(lambda a: jnp.where(mark, a, a), tree)


def while_loop(go: Callable[[T], Any], step: Callable[[T], T], state: T, like: Any) -> T:
    if not on_host(like):
        return lax.while_loop(go, lambda s: vary_like(step(s), like), vary_like(state, like))
    while go(state):
        state = step(state)
    return state


def fixed_point(step: Callable[[Any], Any], x: Any, n_steps: int) -> Any:
    """Apply the contraction `step` `n_steps` times; on the host, only until it stands still."""
    if not on_host(x):
        return lax.scan(lambda x, _: (step(x), None), x, length=n_steps)[0]
    for _ in range(n_steps):
        x, old = step(x), x
        if np.all(np.abs(x - old) <= 4 * np.finfo(x.dtype).eps * np.abs(x)):
            break
    return x


def map_rows(f: Callable[[Any], Any], array: Any) -> Any:
    """`f` of each row in turn, stacked."""
    if on_host(array):
        return np.stack([f(row) for row in array])
    return lax.map(jax.checkpoint(f, prevent_cse=False), array)


@jax.custom_batching.custom_vmap
def _for_any_member(needed: Any) -> Any:
    return needed


_for_any_member.def_vmap(lambda _size, _batched, needed: (_for_any_member(needed.any()), False))


def branch(condition: Any, if_true: Callable[[], T], if_false: Callable[[], T], like: Any) -> T:
    if on_host(like):
        return if_true() if condition else if_false()
    return lax.cond(condition, *(lambda f=f: vary_like(f(), like) for f in (if_true, if_false)))


def if_needed(needed: Any, thorough: Callable[[], T], quick: Callable[[], T], like: Any) -> T:
    """`thorough()` if `needed`, else `quick()`. `thorough` must be right in either case.

    `vmap` would compute both. Here a batch takes one, `thorough` if any member needs it.
    """
    return branch(needed if on_host(like) else _for_any_member(needed), thorough, quick, like)
