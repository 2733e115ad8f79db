"""Where arrays are, and how they move between the host and the devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec, Sharding

from vmfjax._backend import is_traced, on_host
from vmfjax._types import PyTree

T = TypeVar("T")


CPU = "cpu"  # Tests rename it, so that the CPU is taken for an accelerator.


def device_arrays(tree: PyTree) -> list[jax.Array]:
    """The leaves that are concrete JAX arrays."""
    return [a for a in jax.tree.leaves(tree) if isinstance(a, jax.Array) and not is_traced(a)]


def on_accelerator(tree: PyTree) -> bool:
    """Whether these arrays are on an accelerator. For others, JAX's default device decides."""
    arrays = device_arrays(tree)
    device = next(iter(arrays[0].devices())) if arrays else jax.config.values["jax_default_device"]
    return (getattr(device, "platform", device) or jax.default_backend()) != CPU


def place_beside(tree: PyTree) -> Sharding | None:
    """Where a small array must be to be used with these; None if they are not committed."""
    place = next((a.sharding for a in device_arrays(tree) if a.committed), None)
    return NamedSharding(place.mesh, PartitionSpec()) if isinstance(place, NamedSharding) else place


def to_host(tree: PyTree) -> Any:
    return jax.tree.map(np.asarray, jax.device_get(tree))


def is_writable(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and leaf.flags.writeable


def snapshot(tree: T) -> T:
    """`tree`, with copies of the arrays that their owner could overwrite.

    A CPU device shares the memory of an aligned NumPy array, and reads it after the call returns.
    """
    if not any(map(is_writable, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda a: a.copy() if is_writable(a) else a, tree)


def to_device(tree: T, place: Sharding | None = None) -> T:
    """Turn NumPy leaves into concrete JAX arrays, even if the caller is being traced."""
    # Among several processes, each has its own labels and its own copy of a fit.
    place = place if place is None or place.is_fully_addressable else None
    with jax.core.eval_context():
        return jax.tree.map(lambda a: jax.device_put(a, place) if on_host(a) else a, tree)


def call(compiled: Callable[..., T], *args: Any) -> T:
    """Call a jitted function. Given NumPy arrays, it runs at once and returns NumPy arrays."""
    if not on_host(*args):
        return compiled(*args)
    with jax.core.eval_context():
        return to_host(compiled(*to_device(args)))


def transfers_are_guarded() -> bool:
    """Whether `jax.transfer_guard` would object to values that a jit moves by itself."""
    names = "jax_transfer_guard_host_to_device", "jax_transfer_guard_device_to_device"
    return any(jax.config.values[name] not in (None, "allow") for name in names)


def placed_like(value: Any, old: Any) -> Any:
    """The NumPy array `value`, put where `old` is."""
    return value if on_host(old) else to_device(value, place_beside(old))
