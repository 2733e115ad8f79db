"""How values for each row are laid out over the devices of a mesh, and over processes."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from vmfjax._backend import is_traced
from vmfjax._backend.placement import to_device, to_host, transfers_are_guarded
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


def pad(values: Any, length: int, fill: int) -> Any:
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    extend = jnp.pad if isinstance(values, Array) else np.pad
    return values if length == len(values) else extend(values, widths, constant_values=fill)


def assemble(mesh: Mesh, parts: list[Any]) -> Array:
    """One array over the mesh from a part for each local device."""
    shape = (mesh.size * len(parts[0]), *parts[0].shape[1:])
    with jax.core.eval_context():
        placed = [jax.device_put(*pair) for pair in zip(parts, mesh.local_devices, strict=True)]
    return jax.make_array_from_single_device_arrays(shape, split(mesh), placed)


def own_parts(values: Array) -> list[Array]:
    """This process's rows of a sharded array, a part for each device."""
    if any(s.data.shape[1:] != values.shape[1:] for s in values.addressable_shards):
        raise ValueError("An array that spans processes must be sharded by rows only.")
    shards = (s for s in values.addressable_shards if s.replica_id == 0)
    return [s.data for s in sorted(shards, key=lambda s: s.index[0].start or 0)]


_head = jax.jit(lambda count, values: values[:count], static_argnums=0)


@dataclass(frozen=True, eq=False)
class MeshPlacement(Placement):
    """Each device holds equally many rows; a process's own come first, and then padding."""

    mesh: Mesh
    size: int  # The rows on each device.

    def store(self, values: Any) -> Array:
        count = len(self.mesh.local_devices)
        padded = pad(values, count * self.size, 0)
        if is_traced(values):
            return padded
        return assemble(self.mesh, np.split(to_host(padded), count))

    def fetch(self, values: Array) -> np.ndarray:
        return np.concatenate(to_host(own_parts(values)))[: self.n_own]

    def unstore(self, values: Array) -> Any:
        if self.mesh.is_multi_process and not is_traced(values):
            return to_device(self.fetch(values))
        return self.call(partial(_head, self.n_own), values)

    def home(self, *arrays: Any) -> Sharding | None:
        explicit = jax.sharding.get_abstract_mesh().explicit_axes
        with jax.core.eval_context():
            mesh = jax.sharding.get_mesh() if explicit else self.mesh
        return NamedSharding(mesh, PartitionSpec())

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
