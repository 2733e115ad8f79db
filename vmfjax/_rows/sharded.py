"""Rows split over a device mesh. Devices exchange only what `total` adds up."""

from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from vmfjax import _checks
from vmfjax._backend import is_traced
from vmfjax._rows import sparse
from vmfjax._rows.base import BlockedRows, RowKernel, Rows, SumKernel, block_size
from vmfjax._rows.dense import DenseRows

_WHOLE = PartitionSpec()


def _split(mesh: Mesh) -> NamedSharding:
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def _moved(tree: Any, mesh: Mesh) -> Any:
    """Relabel sharded arrays as lying on `mesh`, which has the same devices and axes."""

    def move(a: Any) -> Any:
        if not isinstance(getattr(a, "sharding", None), NamedSharding):
            return a
        return jax.device_put(a, NamedSharding(mesh, a.sharding.spec))

    return jax.tree.map(move, tree)


def _from_every_process(mesh: Mesh, values: Any) -> np.ndarray:
    values = np.asarray(values)
    if not mesh.is_multi_process:
        return values[None]
    # As bytes, because JAX would narrow 64-bit numbers.
    gathered = multihost_utils.process_allgather(np.frombuffer(values.tobytes(), np.uint8))
    return np.array(gathered).view(values.dtype).reshape(-1, *values.shape)


def _pad(values: Any, length: int, fill: int) -> Any:
    widths = [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1)
    pad = jnp.pad if isinstance(values, Array) else np.pad
    return values if length == len(values) else pad(values, widths, constant_values=fill)


def _assemble(mesh: Mesh, parts: list[Any]) -> Array:
    """One array over the mesh from a part for each local device."""
    shape = (mesh.size * len(parts[0]), *parts[0].shape[1:])
    with jax.ensure_compile_time_eval():
        placed = [jax.device_put(*pair) for pair in zip(parts, mesh.local_devices, strict=True)]
    return jax.make_array_from_single_device_arrays(shape, _split(mesh), placed)


def _own_parts(values: Array) -> list[Array]:
    """This process's rows of a sharded array, a part for each device."""
    if any(s.data.shape[1:] != values.shape[1:] for s in values.addressable_shards):
        raise ValueError("An array that spans processes must be sharded by rows only.")
    shards = (s for s in values.addressable_shards if s.replica_id == 0)
    return [s.data for s in sorted(shards, key=lambda s: s.index[0].start or 0)]


def _store(mesh: Mesh, values: Any, size: int, fill: int) -> Array:
    count = len(mesh.local_devices)
    padded = _pad(values, count * size, fill)
    return padded if is_traced(values) else _assemble(mesh, np.split(np.asarray(padded), count))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class ShardedRows(Rows):
    """Each device sees its part of `local`'s arrays as ordinary blocked rows."""

    local: BlockedRows
    row_numbers: Array
    mesh: Mesh = field(metadata={"static": True})
    counts: tuple[int, ...] = field(metadata={"static": True})  # Rows of each process.

    @property
    def shape(self) -> tuple[int, int]:
        return sum(self.counts), self.local.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.local.dtype

    @property
    def block_height(self) -> int:
        return self.local.block_height

    def _map(self, f: Any, shared: Any, *split: Any, summed: bool = False) -> Any:
        by_row = _split(self.mesh).spec
        specs, result = (_WHOLE,) + (by_row,) * (1 + len(split)), _WHOLE if summed else by_row
        mapped = jax.shard_map(f, mesh=self.mesh, in_specs=specs, out_specs=result, check_vma=False)
        return mapped(shared, self.local, *split)

    def normalized(self) -> Self:
        if not isinstance(self.local, DenseRows):
            return self
        scale = self._map(lambda _, rows: rows.normalized().scale, None)
        return replace(self, local=replace(self.local, scale=scale))

    def total(self, kernel: SumKernel, shared: Any, weight: Array, per_row: Any) -> Any:
        def on_device(shared: Any, rows: Rows, weight: Array, per_row: Any) -> Any:
            return lax.psum(rows.total(kernel, shared, weight, per_row), self.mesh.axis_names)

        return self._map(on_device, shared, weight, per_row, summed=True)

    def each(self, kernel: RowKernel, shared: Any) -> Array:
        return self._map(lambda shared, rows: rows.each(kernel, shared), shared)

    def run(self, compiled: Any) -> Any:
        def call(*args: Any) -> Any:
            if not jax.sharding.get_abstract_mesh().explicit_axes or is_traced(args):
                return compiled(*args)
            # Under `jax.set_mesh` with explicit axes, step over to their automatic twin.
            callers = jax.sharding.get_mesh()
            with jax.set_mesh(self.mesh):
                result = compiled(*_moved(args, self.mesh))
            return _moved(result, callers)

        return call

    @property
    def n_own(self) -> int:
        return self.counts[jax.process_index() if self.mesh.is_multi_process else 0]

    def numbers(self) -> Array:
        return self.row_numbers

    def store(self, values: Any) -> Array:
        return _store(self.mesh, values, len(self.row_numbers) // self.mesh.size, 0)

    def unstore(self, values: Array) -> Array:
        if is_traced(values):
            return values[: self.n_own]
        return jnp.asarray(np.concatenate(_own_parts(values))[: self.n_own])

    def from_every_process(self, values: Any) -> np.ndarray:
        return _from_every_process(self.mesh, values)


def _no_mesh() -> Any:
    """A context for work on one device, which `jax.set_mesh` would forbid."""
    return nullcontext() if jax.sharding.get_abstract_mesh().empty else jax.set_mesh(None)


def _dense(x: Any, mesh: Mesh, size: int) -> DenseRows:
    # An array that is already laid out this way is used where it lies.
    ready = isinstance(x, Array) and x.sharding.is_equivalent_to(_split(mesh), 2)
    given, parts = _own_parts(x) if ready else np.asarray(x), []
    for i, device in enumerate(mesh.local_devices):
        part = given[i] if ready else _pad(given[i * size : (i + 1) * size], size, 1)
        with jax.default_device(device), _checks.rows_counted_from(i * size):
            parts.append(_checks.dense_rows(part))
    return DenseRows(_assemble(mesh, parts))


def _sparse(x: Any, mesh: Mesh, size: int) -> sparse.SparseRows:
    csr, count = sparse.unit_csr(x), len(mesh.local_devices)
    extent = size, csr.shape[1]
    csr.resize((count * size, extent[1]))
    n_blocks = int(_from_every_process(mesh, sparse.count_blocks(extent, csr.nnz // count)).max())
    cuts = [sparse.cut_blocks(csr[i * size : (i + 1) * size], n_blocks) for i in range(count)]
    packed = []
    for devices in zip(*cuts, strict=True):
        length = int(_from_every_process(mesh, max(map(sparse.most_pieces, devices))).max())
        parts = [sparse.stack(blocks, length) for blocks in devices]
        packed.append(jax.tree.map(lambda *arrays: _assemble(mesh, list(arrays)), *parts))
    return sparse.SparseRows(packed[0], packed[1], extent)


def shard(x: Any, mesh: Mesh | None = None) -> ShardedRows:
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
    # A new Mesh has automatic axes, which leave the layout of small arrays to the compiler.
    mesh = Mesh(jax.devices(), ("rows",)) if mesh is None else Mesh(mesh.devices, mesh.axis_names)
    is_sparse = sparse.is_sparse(x)
    if is_traced(x) and (is_sparse or mesh.is_multi_process):
        raise TypeError("Call shard outside jax.jit for sparse rows or several processes.")
    if isinstance(x, Array) and not is_traced(x) and not x.is_fully_addressable:
        x = np.concatenate(_own_parts(x))
    x = x if is_sparse else _checks.as_numbers("x", x)
    _checks.check_shape(x.shape)
    n_own, dim = x.shape
    own = n_own, block_size(n_own, len(mesh.local_devices)), dim, is_sparse
    table = _from_every_process(mesh, (*own, _checks.working_dtype(x.dtype).itemsize))
    if (table[:, 2:] != table[0, 2:]).any():
        raise ValueError("Every process must pass rows of the same length, dtype and sparsity.")
    counts, size = tuple(table[:, 0].tolist()), int(table[:, 1].max())
    _checks.check_shape((mesh.size * size, dim))
    first = sum(counts[: jax.process_index()]) if mesh.is_multi_process else 0
    numbers = _store(mesh, np.arange(first, first + n_own, dtype=np.int32), size, -1)
    if is_traced(x):
        return ShardedRows(
            DenseRows(_pad(_checks.dense_rows(x), mesh.size * size, 1)), numbers, mesh, counts
        )
    with _no_mesh():
        local = _sparse(x, mesh, size) if is_sparse else _dense(x, mesh, size)
    return ShardedRows(local, numbers, mesh, counts)
