"""Rows split over the devices of a mesh, and over processes.

Devices exchange only what `sum_blocks` adds up.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec, Sharding

from vmfjax import _checks
from vmfjax._backend import is_traced
from vmfjax._backend.placement import to_device, to_host, transfers_are_guarded
from vmfjax._rows import checks
from vmfjax._rows.base import (
    Kind,
    Placement,
    RowKernel,
    Rows,
    SumKernel,
    ceil_div,
    from_every_process,
)
from vmfjax._rows.csr import is_sparse, unit_csr
from vmfjax._rows.device import sparse
from vmfjax._rows.device.blocked import BlockedRows
from vmfjax._rows.device.dense import DenseRows
from vmfjax._types import PyTree, RowsLike

_WHOLE = PartitionSpec()


def split(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def _moved(tree: PyTree, mesh: Mesh) -> Any:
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
        return assemble(self.mesh, np.split(np.array(to_host(padded)), count))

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


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ShardedRows(Rows):
    """Each device sees its part of `local`'s arrays as ordinary blocked rows."""

    local: BlockedRows
    present: Array  # False for padding.
    mesh: Mesh = field(metadata={"static": True})
    counts: tuple[int, ...] = field(metadata={"static": True})  # Rows of each process.

    @property
    def kind(self) -> Kind:
        return self.local.kind._replace(shape=(sum(self.counts), self.local.shape[1]))

    @property
    def placement(self) -> Placement:
        return MeshPlacement(self.counts, self.mesh, len(self.present) // self.mesh.size)

    def ones(self) -> Array:
        return self.present

    def _map(self, f: Any, shared: PyTree, *per_row: PyTree, summed: bool = False) -> Any:
        by_row = split(self.mesh).spec
        specs, result = (_WHOLE,) + (by_row,) * (1 + len(per_row)), _WHOLE if summed else by_row
        mapped = jax.shard_map(f, mesh=self.mesh, in_specs=specs, out_specs=result, check_vma=False)
        return mapped(shared, self.local, *per_row)

    def scales(self) -> Array | None:
        return self._map(lambda _, rows: rows.scales(), None)

    def scaled(self, scales: Array) -> Self:
        return replace(self, local=self.local.scaled(scales))

    def has_direction(self) -> Array:
        return self._map(lambda _, rows: rows.has_direction(), None)

    def sum_blocks(
        self, kernel: SumKernel, shared: PyTree, weight: Array, per_row: PyTree, width: int
    ) -> Any:
        def on_device(shared: PyTree, rows: Rows, weight: Array, per_row: PyTree) -> Any:
            own = rows.sum_blocks(kernel, shared, weight, per_row, width)
            return lax.psum(own, self.mesh.axis_names)

        return self._map(on_device, shared, weight, per_row, summed=True)

    def map_blocks(self, kernel: RowKernel, shared: PyTree, width: int, *per_row: PyTree) -> Any:
        def on_device(shared: PyTree, rows: Rows, *per_row: PyTree) -> Any:
            return rows.map_blocks(kernel, shared, width, *per_row)

        return self._map(on_device, shared, *per_row)

    def take(self, weight: Array, most: int, width: int) -> tuple[Rows, Array]:
        if self.kind.sparse:
            return self, weight
        axes = self.mesh.axis_names

        def on_device(_: None, rows: DenseRows, weight: Array) -> Any:
            """Each device fills its own stretch of a sample that all then hold."""
            counts = lax.all_gather(jnp.count_nonzero(weight), axes)
            first = jnp.where(jnp.arange(len(counts)) < lax.axis_index(axes), counts, 0).sum()
            sample, kept = rows.take(weight, most, width)

            def place(a: Array) -> Array:
                own = jnp.where((kept > 0).reshape(-1, *[1] * (a.ndim - 1)), a, 0)
                return lax.psum(jnp.roll(own, first, axis=0), axes)

            sample, kept = jax.tree.map(place, (replace(sample, n_used=None), kept))
            return replace(sample, n_used=counts.sum()), kept

        return self._map(on_device, None, weight, summed=True)


def _no_mesh() -> Any:
    """A context for work on one device, which `jax.set_mesh` would forbid."""
    if jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.set_mesh(Mesh(np.empty((), object), ()))  # Older JAX does not take None.


def _dense(x: RowsLike, mesh: Mesh, size: int, weight: Any) -> DenseRows:
    # An array that is already laid out this way is used where it lies.
    ready = isinstance(x, Array) and x.sharding.is_equivalent_to(split(mesh), 2)
    given, parts = own_parts(x) if ready else np.asarray(x), []
    for i, device in enumerate(mesh.local_devices):
        part = given[i] if ready else pad(given[i * size : (i + 1) * size], size, 1)
        with jax.default_device(device), checks.rows_counted_from(i * size):
            own = None if weight is None else pad(weight[i * size : (i + 1) * size], size, 0)
            parts.append(checks.dense_rows(part, own))
    return DenseRows(assemble(mesh, parts))


def _largest(mesh: Mesh, own: int) -> int:
    return int(from_every_process(own, mesh.is_multi_process).max())


def _sparse(x: RowsLike, mesh: Mesh, size: int) -> sparse.SparseRows:
    csr, count = unit_csr(x), len(mesh.local_devices)
    extent = size, csr.shape[1]
    csr.resize((count * size, extent[1]))
    n_blocks = _largest(mesh, sparse.count_blocks(extent, csr.nnz // count))
    cuts = [sparse.cut_blocks(csr[i * size : (i + 1) * size], n_blocks) for i in range(count)]
    packed = []
    for devices in zip(*cuts, strict=True):
        length = _largest(mesh, max(map(sparse.most_pieces, devices)))
        parts = [sparse.stack(blocks, length) for blocks in devices]
        packed.append(jax.tree.map(lambda *arrays: assemble(mesh, list(arrays)), *parts))
    return sparse.SparseRows(packed[0], packed[1], extent)


def shard(x: RowsLike, mesh: Mesh | None = None) -> ShardedRows:
    """Split rows over all devices of a mesh, for any fit or mixture method.

    Args:
        x: Dense or sparse rows, in any number. With several processes, each passes its own
            rows; sample weights, labels and per-row results then refer to those rows.
        mesh: The devices. By default, all of them.

    Returns:
        An opaque pytree with `shape` and `dtype`, which may be passed into `jax.jit`.
    """
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, got {type(mesh).__name__}.")
    return sharded(x, mesh, None)


def sharded(x: RowsLike, mesh: Mesh | None, weight: np.ndarray | None) -> ShardedRows:
    """`shard`, where dense rows of `weight` 0 need have no direction."""
    # A new Mesh has automatic axes, which leave the layout of small arrays to the compiler.
    mesh = Mesh(jax.devices(), ("rows",)) if mesh is None else Mesh(mesh.devices, mesh.axis_names)
    if is_traced(x) and (is_sparse(x) or mesh.is_multi_process):
        raise TypeError("Call shard outside jax.jit for sparse rows or several processes.")
    if isinstance(x, Array) and not is_traced(x) and not x.is_fully_addressable:
        x = np.concatenate(own_parts(x))
    x = x if is_sparse(x) else _checks.as_numbers("x", x)
    _checks.check_shape(x.shape)
    n_own, dim = x.shape
    own = n_own, ceil_div(n_own, len(mesh.local_devices)), dim, is_sparse(x)
    table = from_every_process(
        (*own, _checks.working_dtype(x.dtype).itemsize), mesh.is_multi_process
    )
    if (table[:, 2:] != table[0, 2:]).any():
        raise ValueError("Every process must pass rows of the same length, dtype and sparsity.")
    counts, size = tuple(table[:, 0].tolist()), int(table[:, 1].max())
    _checks.check_shape((mesh.size * size, dim))
    present = MeshPlacement(counts, mesh, size).store(np.ones(n_own, bool))
    local: BlockedRows
    if is_traced(x):
        local = DenseRows(pad(checks.dense_rows(x), mesh.size * size, 1))
    else:
        with _no_mesh():
            local = _sparse(x, mesh, size) if is_sparse(x) else _dense(x, mesh, size, weight)
    return ShardedRows(local, present, mesh, counts)
