"""One source for two array libraries.

Compiling a fit takes a hundred times as long as running it on a few thousand rows. So the
formulas and algorithms that a fit needs are written against `xp`, which is NumPy for arrays on
the host and `jax.numpy` for all others. This module holds what the two spell differently.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, PartitionSpec, Sharding

from vmfjax._types import Array, Flag, FloatK, FloatN, FloatNK, FloatNKD, IntN, Scalar

T = TypeVar("T")

# Accelerators otherwise multiply float32 matrices with as few as 8 mantissa bits.
HIGHEST = lax.Precision.HIGHEST
FEW_COLUMNS = 48  # With at most this many columns, NumPy reduces the transpose faster.
FEW_LABELS = 8  # With at most this many, a one-hot product is as fast as a scatter.
CPU = "cpu"  # Tests rename it, so that the CPU is taken for an accelerator.

_HOST_TYPES = {np.ndarray, np.memmap, float, int, bool, str, type(None)}


def on_host(*values: Any) -> bool:
    """Whether these are all NumPy arrays or plain Python values."""
    return all(type(v) in _HOST_TYPES or isinstance(v, np.generic) for v in values)


def namespace(*arrays: Any) -> Any:
    return np if on_host(*arrays) else jnp


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


# Where arrays are


def device_arrays(tree: Any) -> list[jax.Array]:
    """The leaves that are concrete JAX arrays."""
    return [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a)]


def on_accelerator(tree: Any) -> bool:
    """Whether these arrays are on an accelerator. For others, JAX's default device decides."""
    arrays = device_arrays(tree)
    device = next(iter(arrays[0].devices())) if arrays else jax.config.values["jax_default_device"]
    return (getattr(device, "platform", device) or jax.default_backend()) != CPU


def place_beside(tree: Any) -> Sharding | None:
    """Where a small array must be to be used with these; None if they are not committed."""
    place = next((a.sharding for a in device_arrays(tree) if a.committed), None)
    return NamedSharding(place.mesh, PartitionSpec()) if isinstance(place, NamedSharding) else place


def to_host(tree: Any) -> Any:
    return jax.tree.map(np.asarray, jax.device_get(tree))


def to_device(tree: T, place: Sharding | None = None) -> T:
    """Turn NumPy leaves into concrete JAX arrays, even if the caller is being traced."""
    # Among several processes, each has its own labels and its own copy of a fit.
    place = place if place is None or place.is_fully_addressable else None
    with jax.core.eval_context():
        return jax.tree.map(lambda a: jax.device_put(a, place) if on_host(a) else a, tree)


def per_platform(cpu: Callable[[], T], others: Callable[[], T]) -> T:
    """One of two equal computations, chosen by the platform that the program is compiled for."""
    return lax.platform_dependent(cpu=cpu, default=others)


def call(compiled: Callable[..., T], *args: Any) -> T:
    """Call a jitted function. Given NumPy arrays, it runs at once and returns NumPy arrays."""
    if not on_host(*args):
        return compiled(*args)
    with jax.core.eval_context():
        return to_host(compiled(*to_device(args)))


def callback(f: Callable[..., None], *args: Any) -> None:
    return f(*args) if on_host(*args) else jax.debug.callback(f, *args)


def transfers_are_guarded() -> bool:
    """Whether `jax.transfer_guard` would object to values that a jit moves by itself."""
    names = "jax_transfer_guard_host_to_device", "jax_transfer_guard_device_to_device"
    return any(jax.config.values[name] not in (None, "allow") for name in names)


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


# Operations


def stop_gradient(tree: T) -> T:
    return jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, tree)


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` for pytrees, on one condition."""
    if on_host(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def replace_rows(matrix: Array, chosen: Array, others: Array) -> Array:
    """`matrix`, with the `chosen` rows from `others`. The host copies nothing if none is."""
    if on_host(chosen) and not chosen.any():
        return matrix
    return namespace(matrix, chosen).where(chosen[..., None], others, matrix)


def dot(a: Any, b: Any) -> Any:
    """The dot product along the last axis."""
    if not on_host(a, b):
        return jnp.sum(a * b, axis=-1)
    # `vecdot` is faster for long rows and `einsum` for short ones.
    # BLAS also adds long rows more accurately.
    contiguous = a.shape[-1] > 32 and a.strides[-1] == a.itemsize
    return np.vecdot(a, b) if contiguous else np.einsum("...i,...i->...", a, b)


def matmul(a: Array, b: Array) -> Any:
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=HIGHEST)


def solve_triangular(matrix: Array, vector: Array, lower: bool) -> Array:
    if on_host(matrix, vector):
        return np.linalg.solve(matrix, vector)
    return lax.linalg.triangular_solve(matrix, vector[:, None], left_side=True, lower=lower)[:, 0]


def transposed(matrix: Array) -> Array:
    """`matrix.T`, laid out once for many products."""
    return np.ascontiguousarray(matrix.T) if on_host(matrix) else matrix.T


def sum_along(matrix: Array, axis: int) -> Array:
    """`matrix.sum(axis)`. On the host, BLAS is five times as fast if the rows are short."""
    if not isinstance(matrix, np.ndarray) or matrix.flags.f_contiguous or matrix.shape[1] > 1024:
        return matrix.sum(axis)
    ones = np.ones(matrix.shape[axis], matrix.dtype)
    return matrix @ ones if axis else ones @ matrix


def pair_differences(a: Array, b: Array) -> FloatNKD:
    """a[n] − b[k] for every n and k. It is meant for short rows."""
    return np.subtract(a[:, None], b[None], order="F") if on_host(a, b) else a[:, None] - b[None]


def weighted_sums(shares: FloatNK, vectors: FloatNKD) -> Array:
    if on_host(shares, vectors):
        return np.einsum("nk,nkd->kd", shares, vectors)
    return (shares[..., None] * vectors).sum(axis=0)


def one_hot(values: FloatN, labels: IntN, count: int) -> FloatNK:
    """Each value in the column that its label names."""
    return jnp.where(
        labels[:, None] == np.arange(count, dtype=labels.dtype)[None], values[:, None], 0
    )


def by_label(count: int, scatter: Callable[[], T], with_one_hot: Callable[[], T]) -> T:
    """One of two ways to sum rows by their labels, of which there are `count`.

    A scatter does the least work. But on a GPU its order is not fixed, and with
    `xla_gpu_deterministic_ops` it becomes a loop over the rows.
    """
    return with_one_hot() if count <= FEW_LABELS else per_platform(scatter, with_one_hot)


def segment_sum(values: FloatN, labels: IntN, count: int) -> FloatK:
    """The sum of the `values` that bear each label in range(count)."""
    if on_host(values, labels):
        return np.bincount(labels, values, count).astype(values.dtype)
    return by_label(
        count,
        lambda: jax.ops.segment_sum(values, labels, count, mode="promise_in_bounds"),
        lambda: one_hot(values, labels, count).sum(axis=0),
    )


def segment_max(values: FloatN, labels: IntN, count: int) -> FloatK:
    if not on_host(values, labels):
        return jax.ops.segment_max(values, labels, count, mode="promise_in_bounds")
    largest = np.full(count, -np.inf, values.dtype)
    np.maximum.at(largest, labels, values)
    return largest


def top_k(values: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest values along the last axis, in falling order, and where they are."""
    if not isinstance(values, np.ndarray):
        largest, places = lax.top_k(values, count)
        return largest, places.astype(np.uint32)
    index = np.argpartition(values, -count)[..., -count:]
    index = np.take_along_axis(index, np.argsort(-np.take_along_axis(values, index, -1)), -1)
    return np.take_along_axis(values, index, -1), index


def set_at(array: Array, index: Array, value: Array) -> Array:
    """`array` with `value` at `index`. As if it were donated, `array` must not be used again."""
    if not on_host(array, index, value):
        return jnp.asarray(array).at[index].set(value, wrap_negative_indices=False)
    array[index] = value
    return array


def lgamma(x: Array) -> Array:
    return np.vectorize(math.lgamma, [x.dtype])(x) if on_host(x) else lax.lgamma(x)


# Control flow. The argument `like` holds the arrays that the functions close over. It tells whether
# they run on the host, and inside `shard_map` whether their results differ between devices.


def dependency_token(tree: Any) -> jax.Array:
    """A boolean that is batched if any leaf is, and varies between devices if any leaf does."""
    # Its value is never needed, so XLA does not compute it.
    flags = [
        lax.stop_gradient(a).astype(bool).any() for a in map(jnp.asarray, jax.tree.leaves(tree))
    ]
    return jnp.stack(flags).any()


def depend_on(tree: T, *others: Any) -> T:
    """`tree`, unchanged in value, but batched by `vmap` wherever any of the `others` is.

    The value of a `custom_jvp` must depend on every input that its tangent depends on. Otherwise
    `vmap` batches the tangent and not the value, and `grad` of that `vmap` fails.
    """
    mark = dependency_token(others)
    return jax.tree.map(lambda a: jnp.where(mark, a, a), tree)


def vary_like(tree: T, like: Any) -> T:
    """Inside `shard_map`, mark `tree` as differing between devices wherever `like` does."""
    return depend_on(tree, like) if jax.sharding.get_abstract_mesh().manual_axes else tree


def materialize(x: Array, like: Array) -> Array:
    """Make XLA compute `x` once and store it. If `x` is a tangent, its cotangent is stored too.

    On a CPU, XLA computes a row's cheap values again for each of its entries, and then does not
    vectorize. It stores a quotient, so this divides by a 1 that it cannot foresee, which is made
    from `like`: any primal value that is not negative.
    """
    return x / jnp.where(like < 0, lax.stop_gradient(like), 1)


def optimization_barrier(x: T, like: Any) -> T:
    """Keep XLA from folding `x` as it compiles, which for a large constant takes seconds."""
    return x if on_host(x) else vary_like(lax.optimization_barrier(x), like)


def while_loop(go: Callable[[T], Flag], step: Callable[[T], T], state: T, like: Any) -> T:
    if not on_host(like):
        return lax.while_loop(go, lambda s: vary_like(step(s), like), vary_like(state, like))
    while go(state):
        state = step(state)
    return state


def fixed_point(step: Callable[[Any], Any], x: Any, n_steps: int) -> Any:
    """Apply the contraction `step` `n_steps` times; on the host, only until it converges."""
    if not on_host(x):
        return lax.scan(lambda x, _: (step(x), None), x, length=n_steps)[0]
    for _ in range(n_steps):
        x, old = step(x), x
        if np.all(np.abs(x - old) <= 4 * np.finfo(x.dtype).eps * np.abs(x)):
            break
    return x


def map_rows(f: Callable[[Array], T], array: Array) -> T:
    """`f` of each row in turn, stacked."""
    if on_host(array):
        return jax.tree.map(lambda *results: np.stack(results), *map(f, array))
    return lax.map(jax.checkpoint(f, prevent_cse=False), array)


def in_turn_on_cpu(f: Callable[..., T]) -> Callable[..., T]:
    """`f`, whose `vmap` takes the members one after another if it is compiled for a CPU.

    A batch of loops runs until its slowest member is done, which only pays on an accelerator.
    """
    compiled = jax.jit(f)  # It is traced once for both platforms.
    wrapped = jax.custom_batching.custom_vmap(compiled)

    @wrapped.def_vmap
    def _(_size: int, batched: list[Any], *args: Any) -> tuple[T, Any]:
        (leaves, structure), flags = jax.tree.flatten(args), jax.tree.leaves(batched)

        def member(g: Callable[..., T], own: list[Any]) -> T:
            merged = [shared if a is None else a for a, shared in zip(own, leaves, strict=True)]
            return g(*jax.tree.unflatten(structure, merged))

        mapped = [a if flag else None for a, flag in zip(leaves, flags, strict=True)]
        result = per_platform(
            lambda: lax.map(partial(member, wrapped), mapped),
            lambda: jax.vmap(partial(member, compiled))(mapped),
        )
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def best_of(attempt: Callable[[Any], tuple[T, Scalar]], count: int, like: Any) -> T:
    """The result of the greatest merit among `count` numbered attempts, made in turn."""
    if on_host(like):
        return max(map(attempt, np.arange(count, dtype=np.int32)), key=lambda pair: pair[1])[0]
    results, merits = lax.map(attempt, jnp.arange(count, dtype=np.int32))
    return jax.tree.map(lambda a: a[merits.argmax()], results)


@jax.custom_batching.custom_vmap
def _for_any_member(needed: Any) -> Any:
    return needed


_for_any_member.def_vmap(lambda _size, _batched, needed: (_for_any_member(needed.any()), False))


def if_needed(needed: Flag, thorough: Callable[[], T], quick: Callable[[], T], like: Any) -> T:
    """`thorough()` if `needed`, else `quick()`. `thorough` must be right in either case.

    `vmap` would compute both. Here a batch takes one, `thorough` if any member needs it.
    """
    if on_host(like):
        return thorough() if needed else quick()
    branches = (lambda f=f: vary_like(f(), like) for f in (thorough, quick))
    return lax.cond(_for_any_member(needed), *branches)
