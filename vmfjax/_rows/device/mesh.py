"""How values for each row are laid out over the devices of a mesh, and over processes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vmfjax._backend import is_traced, to_device, to_host, transfers_are_guarded
from vmfjax._rows.base import Placement


def split(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def _moved(tree: Any, mesh: Mesh) -> Any:
    """Relabel sharded arrays as lying on `mesh`, which has the same devices and axes."""

    def move(a: Any) -> Any:
        if not isinstance(getattr(a, "sharding", None), NamedSharding):
            return a
        return jax.device_put(a, NamedSharding(mesh, a.sharding.spec))

    return jax.tree.map(move, tree)


def from_every_process(mesh: Mesh, values: Any) -> np.ndarray:
    values = np.asarray(values)
    if not mesh.is_multi_process:
        return values[None]
    # As bytes, because JAX would narrow 64-bit numbers.
    from jax.experimental import multihost_utils

    gathered = multihost_utils.process_allgather(np.frombuffer(values.tobytes(), np.uint8))
    return np.array(gathered).view(values.dtype).reshape(-1, *values.shape)


def pad(values: Any, length: int, fill: int) -> Any:
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    extend = jnp.pad if isinstance(values, Array) else np.pad
    return values if length == len(values) else extend(values, widths, constant_values=fill)


def assemble(mesh: Mesh, parts: list[Any]) -> Array:
    """One array over the mesh from a part for each local device."""
    shape = (mesh.size * len(parts[0]), *parts[0].shape[1:])
    with jax.ensure_compile_time_eval():
        placed = [jax.device_put(*pair) for pair in zip(parts, mesh.local_devices, strict=True)]
    return jax.make_array_from_single_device_arrays(shape, split(mesh), placed)


def own_parts(values: Array) -> list[Array]:
    """This process's rows of a sharded array, a part for each device."""
    if any(s.data.shape[1:] != values.shape[1:] for s in values.addressable_shards):
        raise ValueError("An array that spans processes must be sharded by rows only.")
    shards = (s for s in values.addressable_shards if s.replica_id == 0)
    return [s.data for s in sorted(shards, key=lambda s: s.index[0].start or 0)]


def store(mesh: Mesh, values: Any, size: int, fill: int) -> Array:
    count = len(mesh.local_devices)
    padded = pad(values, count * size, fill)
    return padded if is_traced(values) else assemble(mesh, np.split(np.asarray(padded), count))


_head = jax.jit(lambda values, count: values[:count], static_argnums=1)


@dataclass(frozen=True, eq=False)
class MeshPlacement(Placement):
    """Each device holds equally many rows; a process's own come first, and then padding."""

    mesh: Mesh
    row_numbers: Array

    def numbers(self, xp: Any) -> Array:
        return self.row_numbers

    def store(self, values: Any) -> Array:
        return store(self.mesh, values, len(self.row_numbers) // self.mesh.size, 0)

    def unstore(self, values: Array) -> Any:
        if not self.mesh.is_multi_process or is_traced(values):
            return self.call(_head, values, self.n_own)
        return to_device(np.concatenate(to_host(own_parts(values)))[: self.n_own])

    def from_every_process(self, values: Any) -> np.ndarray:
        return from_every_process(self.mesh, values)

    def _on_mesh(self, a: Any) -> Array:
        placed = isinstance(getattr(a, "sharding", None), NamedSharding)
        return a if placed else jax.device_put(a, NamedSharding(self.mesh, PartitionSpec()))

    def call(self, compiled: Callable[..., Any], *args: Any) -> Any:
        if transfers_are_guarded() and not is_traced(args):
            args = jax.tree.map(self._on_mesh, args)
        if not jax.sharding.get_abstract_mesh().explicit_axes or is_traced(args):
            return compiled(*args)
        # Under `jax.set_mesh` with explicit axes, step over to their automatic twin.
        callers = jax.sharding.get_mesh()
        with jax.set_mesh(self.mesh):
            result = compiled(*_moved(args, self.mesh))
        return _moved(result, callers)
