"""Sparse rows, packed for XLA.

JAX's own sparse products are several times slower than SciPy's on a CPU. Here each row is cut
into pieces of eight entries: a product is then an unrolled gather-and-add over the eight and a
sorted segment sum over pieces. A second copy, cut by columns, serves the transposed product.
"""

from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax import _checks
from vmfjax._backend import is_traced
from vmfjax._backend.arrays import one_hot
from vmfjax._backend.placement import to_device, to_host
from vmfjax._masking import stand_in
from vmfjax._rows import checks
from vmfjax._rows.base import Kind, ceil_div, round_up
from vmfjax._rows.csr import coordinates, is_sparse, unit_csr
from vmfjax._rows.device.blocked import BlockedRows
from vmfjax._rows.device.dense import DenseBlock
from vmfjax._types import FloatDK, FloatKD, FloatN, FloatND, FloatNK, IntN, RowsLike

_WIDTH = 8
_BLOCK_ENTRIES = 2**21
_BLOCK_ROWS = 2**15


class Pieces(NamedTuple):
    index: Any  # (..., pieces, width)
    value: Any  # (..., pieces, width)
    owner: Any  # (..., pieces): the row that each piece belongs to

    def times(self, matrix: Any, n_rows: int) -> Array:
        width = self.index.shape[-1]
        # Adding zero by a scatter makes XLA store the matrix. It would otherwise fuse whatever
        # produced it into the gathers and redo that for each entry, even past a barrier.
        matrix = matrix.at[self.index[0, :1].repeat(2)].add(0, mode="promise_in_bounds")
        terms = (
            self.value[:, j, None]
            * matrix.at[self.index[:, j]].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for j in range(width)
        )
        # Pieces of one entry come from traced matrices, in whatever order they were given.
        return jax.ops.segment_sum(
            reduce(jnp.add, terms), self.owner, n_rows, width > 1, mode="promise_in_bounds"
        )


class SparseBlock(NamedTuple):
    by_row: Pieces
    by_column: Pieces
    shape: tuple[int, int]

    def matmul(self, columns: FloatDK) -> FloatNK:
        return self.by_row.times(columns, self.shape[0])

    def dot_by_label(self, vectors: FloatKD, labels: IntN) -> FloatN:
        index, value, owner = self.by_row
        terms = value * vectors[labels[owner][:, None], index]
        return jax.ops.segment_sum(terms.sum(axis=1), owner, self.shape[0])

    def rmatmul(self, coefficients: FloatNK) -> FloatKD:
        return self.by_column.times(coefficients, self.shape[1]).T

    def segment_sum(self, labels: IntN, factors: FloatN, count: int) -> FloatKD:
        return self.rmatmul(one_hot(factors, labels, count))

    def dense(self) -> FloatND:
        return self.matmul(jnp.eye(self.shape[1], dtype=self.by_row.value.dtype))

    def centered(self, origins: FloatKD, labels: IntN) -> DenseBlock:
        return DenseBlock(jnp.asarray(self.dense())).centered(origins, labels)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SparseRows(BlockedRows):
    """Unit rows; the leading axis of every array runs over blocks."""

    by_row: Pieces
    by_column: Pieces
    extent: tuple[int, int] = field(metadata={"static": True})

    @property
    def kind(self) -> Kind:
        return Kind(self.extent, self.by_row.value.dtype, True)

    @property
    def n_blocks(self) -> int:
        return self.by_row.owner.shape[0]

    def block_entries(self, width: int) -> int:
        return width * (self.by_row.owner.shape[1] + self.by_column.owner.shape[1] + self.shape[1])

    def block(self, i: Array) -> SparseBlock:
        by_row, by_column = jax.tree.map(lambda a: a[i], (self.by_row, self.by_column))
        return SparseBlock(by_row, by_column, (self.height, self.extent[1]))

    def has_direction(self) -> Array:
        def of_block(i: Array) -> Array:
            _, value, owner = self.block(i).by_row
            sizes = jnp.abs(jax.lax.stop_gradient(value)).sum(axis=1)
            return jax.ops.segment_sum(sizes, owner, self.height) > 0

        return self.join(of_block, 1)

    @cached_property
    def csr(self) -> Any:
        """These rows, unpacked again on the host."""
        from scipy.sparse import csr_array

        index, value, owner = to_host(self.by_row)
        fresh = np.arange(self.n_blocks)[:, None] * self.height
        row = np.minimum(fresh, self.shape[0] - self.height) + owner
        kept = (value != 0) & (row >= fresh)[..., None]
        row = np.broadcast_to(row[..., None], kept.shape)
        csr = csr_array((value[kept], (row[kept].astype(np.int32), index[kept])), self.shape)
        checks.check_rows(np.diff(csr.indptr))  # Rows that were packed under `jit` are unchecked.
        return csr


def _cut(matrix: Any) -> Pieces:
    """Cut the rows of a CSR matrix, or the columns of a CSC one."""
    counts = np.diff(matrix.indptr)
    n_pieces = ceil_div(counts, _WIDTH)
    owner = np.repeat(np.arange(len(counts), dtype=np.int32), n_pieces)
    shift = (np.cumsum(n_pieces) - n_pieces) * _WIDTH - matrix.indptr[:-1]
    position = np.arange(matrix.nnz) + np.repeat(shift, counts)
    index, value = (np.zeros(len(owner) * _WIDTH, dtype) for dtype in (np.int32, matrix.dtype))
    index[position], value[position] = matrix.indices, matrix.data
    return Pieces(index.reshape(-1, _WIDTH), value.reshape(-1, _WIDTH), owner)


def count_blocks(shape: tuple[int, int], n_entries: int) -> int:
    """Each block costs O(K × D) on top of its entries, so wide matrices get larger blocks."""
    n_rows, dim = shape
    by_entries = ceil_div(n_entries, max(_BLOCK_ENTRIES, 4 * dim))
    return min(n_rows, max(by_entries, ceil_div(n_rows, max(_BLOCK_ROWS, dim))))


def cut_blocks(csr: Any, n_blocks: int) -> tuple[list[Pieces], list[Pieces]]:
    """Each block's pieces by row and by column."""
    size = ceil_div(csr.shape[0], n_blocks)
    starts = np.minimum(np.arange(n_blocks) * size, csr.shape[0] - size)
    blocks = [csr] if n_blocks == 1 else [csr[start : start + size] for start in starts]
    return [_cut(block) for block in blocks], [_cut(block.tocsc()) for block in blocks]


def most_pieces(blocks: list[Pieces]) -> int:
    """The length to pad to: rounded up by at most 1/16, so like matrices share a compilation."""
    return round_up(max(1, *(len(block.owner) for block in blocks)), 5)


def stack(blocks: list[Pieces], length: int) -> Pieces:
    """Pad with pieces of zeros that keep the owners sorted, and stack."""
    out = Pieces(*(np.zeros((len(blocks), length, *a.shape[1:]), a.dtype) for a in blocks[0]))
    for i, block in enumerate(blocks):
        out.owner[i] = block.owner.max(initial=0)
        for target, source in zip(out, block, strict=True):
            target[i, : len(source)] = source
    return out


def _pack_traced(x: RowsLike) -> SparseRows:
    """Shapes cannot depend on values here, so every entry is a piece of its own.

    A row that has no direction is stored as zeros.
    """
    _checks.check_shape(x.shape)
    n_rows, dim = x.shape
    coo = coordinates(x)
    coo = coo.astype(_checks.working_dtype(coo.dtype)).sum_duplicates(
        nse=coo.nse, remove_zeros=False
    )
    row, column = coo.indices.astype(jnp.int32).T
    value = jnp.where((row < n_rows) & (column < dim), coo.data, 0)
    row, column = jnp.minimum(row, n_rows - 1), jnp.minimum(column, dim - 1)
    sizes = jnp.abs(jnp.nan_to_num(jax.lax.stop_gradient(value), nan=jnp.inf, posinf=jnp.inf))
    largest = jax.ops.segment_max(sizes, row, n_rows)
    usable = (largest > 0) & (largest < jnp.inf)
    value = stand_in(usable[row], value, 0) / jnp.where(usable, largest, 1)[row]
    value /= jnp.sqrt(jnp.where(usable, jax.ops.segment_sum(value**2, row, n_rows), 1))[row]
    value = value[None, :, None]
    return SparseRows(
        Pieces(column[None, :, None], value, row[None]),
        Pieces(row[None, :, None], value, column[None]),
        (n_rows, dim),
    )


def packed(x: RowsLike, weight: Any = None) -> SparseRows:
    """A sparse matrix, packed. Rows of `weight` 0 need have no direction."""
    if is_traced(x):
        return _pack_traced(x)
    csr = unit_csr(x, checks.ignored_rows(weight))
    cuts = cut_blocks(csr, count_blocks(csr.shape, csr.nnz))
    by_row, by_column = (stack(blocks, most_pieces(blocks)) for blocks in cuts)
    return to_device(SparseRows(by_row, by_column, csr.shape))


def pack(x: RowsLike) -> SparseRows:
    """Pack sparse rows into a pytree that fits and mixtures accept, also under `jax.jit`.

    Outside `jax.jit`, fits take sparse matrices as they are. Duplicate entries are summed, and
    rows are scaled to unit length. `x` is not modified.

    Args:
        x: A SciPy sparse matrix or array of any format, a BCOO or a BCSR. Traced ones work
            too, and can be differentiated, but are slower and are not split into blocks.

    Returns:
        An opaque pytree with `shape` and `dtype`.

    Raises:
        ValueError: For a row that is all zero or not finite.
    """
    if isinstance(x, SparseRows):
        return x
    if not is_sparse(x):
        raise TypeError(
            f"pack takes a SciPy sparse matrix, a BCOO or a BCSR, got {type(x).__name__}. "
            "Dense arrays need no packing."
        )
    return packed(x)
