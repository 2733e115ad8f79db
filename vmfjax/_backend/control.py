"""Loops and branches, which are Python's on the host and JAX's under a trace.

The argument `like` holds the arrays that the functions close over. It tells whether they run on the
host, and inside `shard_map` whether their results differ between devices.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vmfjax._backend import on_host
from vmfjax._backend.packing import Packing
from vmfjax._types import Array, Flag, PyTree, Scalar

T = TypeVar("T")


def per_platform(cpu: Callable[[], T], others: Callable[[], T]) -> T:
    """One of two equal computations, chosen by the platform that the program is compiled for."""
    return lax.platform_dependent(cpu=cpu, default=others)


def callback(f: Callable[..., None], *args: Any) -> None:
    return f(*args) if on_host(*args) else jax.debug.callback(f, *args)


def select(condition: Flag, if_true: T, if_false: T) -> T:
    """`jnp.where` for pytrees, on one condition."""
    if on_host(condition):
        return if_true if condition else if_false
    packing = Packing(if_true)
    pairs = zip(packing.pack(if_true), packing.pack(if_false), strict=True)
    return packing.unpack([jnp.where(condition, a, b) for a, b in pairs])


def vary_like(tree: T, like: PyTree) -> T:
    """Inside `shard_map`, mark `tree` as differing between devices wherever `like` does."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    # This varies between devices if any leaf does. Its value is never needed, so XLA omits it.
    flags = [lax.stop_gradient(jnp.asarray(a)).astype(bool).any() for a in jax.tree.leaves(like)]
    mark = jnp.stack(flags).any()
    return jax.tree.map(lambda a: jnp.where(mark, a, a), tree)


def hidden_from_shard_map(f: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """`f` as an exported program, which the caller's `shard_map` does not look into.

    The loops of other libraries do not say which of their states differ between devices.
    """

    @jax.custom_batching.sequential_vmap
    def hidden(*arrays: jax.Array) -> jax.Array:
        with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
            export = jax.export.export(jax.jit(f), platforms=("cpu", "cuda", "rocm", "tpu"))
            program = export(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in arrays))
        return vary_like(program.call(*arrays), arrays)

    return hidden


def optimization_barrier(x: T, like: PyTree) -> T:
    """Keep XLA from folding `x` as it compiles, which for a large constant takes seconds."""
    return x if on_host(x) else vary_like(lax.optimization_barrier(x), like)


def while_loop(go: Callable[[T], Flag], step: Callable[[T], T], state: T, like: PyTree) -> T:
    if not on_host(like):
        return lax.while_loop(go, lambda s: vary_like(step(s), like), vary_like(state, like))
    while go(state):
        state = step(state)
    return state


def repeat(
    step: Callable[[T], tuple[T, Any]], state: T, n_steps: int, like: PyTree
) -> tuple[T, Any]:
    """The state after `n_steps`, and the second result of the last `step`."""
    if on_host(like):
        for _ in range(n_steps):
            state, other = step(state)
        return state, other
    step = jax.jit(step)  # It is traced once, for its shapes and for the loop.
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(step, state)[1])
    first = vary_like((state, blank), like)
    return lax.fori_loop(0, n_steps, lambda _, both: vary_like(step(both[0]), like), first)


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


def best_of(attempt: Callable[[Any], tuple[T, Scalar]], count: int, like: PyTree) -> T:
    """The result of the greatest merit among `count` numbered attempts, made in turn."""
    if on_host(like):
        return max(map(attempt, np.arange(count, dtype=np.int32)), key=lambda pair: pair[1])[0]
    results, merits = lax.map(attempt, jnp.arange(count, dtype=np.int32))
    return jax.tree.map(lambda a: a[merits.argmax()], results)


@jax.custom_batching.custom_vmap
def _for_any_member(needed: Any) -> Any:
    return needed


_for_any_member.def_vmap(lambda _size, _batched, needed: (_for_any_member(needed.any()), False))


def recomputed(f: Callable[[], T], like: PyTree) -> Callable[[], T]:
    """`f`, whose intermediate values reverse mode computes again, and so need not store."""
    return f if on_host(like) else jax.checkpoint(f, prevent_cse=False)


def if_needed(needed: Flag, thorough: Callable[[], T], quick: Callable[[], T], like: PyTree) -> T:
    """`thorough()` if `needed`, else `quick()`. `thorough` must be right in either case.

    `vmap` would compute both. Here a batch takes one, `thorough` if any member needs it.
    """
    if on_host(like):
        return thorough() if needed else quick()
    branches = (lambda f=f: vary_like(f(), like) for f in (thorough, quick))
    return lax.cond(_for_any_member(needed), *branches)
