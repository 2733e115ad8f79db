"""Rows in the host's memory, multiplied by BLAS and SciPy. Nothing is compiled for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax import _checks
from vmfjax._arrays import dot
from vmfjax._rows.base import NARROW, RowKernel, Rows, SumKernel, ceil_div, summed_at_once
from vmfjax._rows.threads import cores, in_threads

_BLOCK_ENTRIES = 2**20  # Of rows, and of scores: a block should stay in cache.
_BLOCK_ROWS = 2**15
_THREAD_WORK = 2**23  # Multiplications that are worth starting a thread for.
_SMALL_PRODUCT = 10**6  # Up to so many multiplications, OpenBLAS does not first repack the rows.
FEW_COLUMNS = 48  # With no more than this, NumPy is faster working down them.


def _indicator(labels: np.ndarray, factors: np.ndarray, count: int) -> Any:
    """The sparse (count, n) matrix that has each row's factor at its label."""
    from scipy.sparse import csc_array

    return csc_array((factors, labels, np.arange(len(labels) + 1)), (count, len(labels)))


class DenseHostBlock(NamedTuple):
    x: np.ndarray

    def project(self, columns: np.ndarray) -> np.ndarray:
        x, (dim, width) = self.x, columns.shape
        if dim <= 8 and width <= FEW_COLUMNS:
            return (columns.T @ x.T).T
        columns, height = np.ascontiguousarray(columns), _SMALL_PRODUCT // (dim * width)
        if not 32 <= height < len(x):
            return x @ columns
        product = np.empty((len(x), width), np.result_type(x, columns))
        even = len(x) - len(x) % height
        np.matmul(
            x[:even].reshape(-1, height, dim), columns, product[:even].reshape(-1, height, width)
        )
        np.matmul(x[even:], columns, product[even:])
        return product

    def project_own(self, vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return dot(self.x, vectors.take(labels, axis=0))

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        x, height = self.x, summed_at_once(self.x.shape[1])
        if len(x) < 2 * height:
            return coefficients.T @ x
        even = len(x) - len(x) % height
        slabs = coefficients[:even].T.reshape(len(coefficients.T), -1, height).swapaxes(0, 1)
        sums = slabs @ x[:even].reshape(-1, height, x.shape[1])
        return sums.sum(axis=0, dtype=np.float64) + coefficients[even:].T @ x[even:]

    def group(self, labels: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
        x = self.x
        if 4 * np.count_nonzero(factors != 0) < len(x):
            kept = np.flatnonzero(factors)
            x, labels, factors = x[kept], labels[kept], factors[kept]
        if x.shape[1] <= 4:
            sums = [np.bincount(labels, factors * column, count) for column in x.T]
            return np.stack(sums, axis=1)
        if count * x.size > 2**21:
            slabs = np.arange(len(x)) // max(summed_at_once(x.shape[1]), 16 * count)
            sums = _indicator(labels + count * slabs, factors, count * (slabs[-1] + 1)) @ x
            return sums.reshape(-1, count, x.shape[1]).sum(axis=0) if slabs[-1] else sums
        return DenseHostBlock(x).combine(((labels == np.arange(count)[:, None]) * factors).T)

    def minus(self, origins: np.ndarray, labels: np.ndarray) -> "DenseHostBlock":
        own = origins.astype(np.result_type(origins, self.x), copy=False).take(labels, axis=0)
        return DenseHostBlock(np.subtract(self.x, own, out=own))

    def squares(self) -> np.ndarray:
        return dot(self.x, self.x)


class SparseHostBlock(NamedTuple):
    x: Any  # CSR

    def project(self, columns: np.ndarray) -> np.ndarray:
        return self.x @ columns

    def project_own(self, vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
        x = self.x
        terms = x.data * vectors[labels.repeat(np.diff(x.indptr)), x.indices]
        return np.add.reduceat(terms, x.indptr[:-1])  # No row is empty.

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        return (self.x.T @ coefficients).T

    def group(self, labels: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
        x, lengths = self.x, np.diff(self.x.indptr)
        # As one row whose columns repeat, which SciPy adds up as it makes the row dense.
        places = x.indices * np.int32(count) + labels.astype(np.int32).repeat(lengths)
        flat = x.data * factors.repeat(lengths), places, [0, x.nnz]
        return type(x)(flat, (1, x.shape[1] * count)).toarray().reshape(-1, count).T

    def minus(self, origins: np.ndarray, labels: np.ndarray) -> DenseHostBlock:
        return DenseHostBlock(self.x.toarray()).minus(origins, labels)


def _is_dense(part: Any) -> bool:
    return isinstance(part, np.ndarray)


def _slice(part: Any, start: int, stop: int) -> DenseHostBlock | SparseHostBlock:
    if _is_dense(part):
        return DenseHostBlock(part[start:stop])
    ends = part.indptr[start : stop + 1]
    arrays = part.data[ends[0] : ends[-1]], part.indices[ends[0] : ends[-1]], ends - ends[0]
    return SparseHostBlock(type(part)(arrays, (stop - start, part.shape[1])))


def _even_cuts(n_rows: int, n_cuts: int) -> list[tuple[int, int]]:
    n_cuts = min(n_cuts, n_rows)
    return [(i * n_rows // n_cuts, (i + 1) * n_rows // n_cuts) for i in range(n_cuts)]


def add_in_double(a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: np.add(a, b, dtype=np.float64), a, b)


def join(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


@dataclass(frozen=True, eq=False)
class HostRows(Rows):
    parts: list[Any]  # Consecutive unit rows, as arrays or CSR matrices.
    _blocks: dict[Any, Any] = field(default_factory=dict)

    on_host = True

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.shape[0] for part in self.parts), self.parts[0].shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].dtype

    @property
    def has_differences(self) -> bool:
        return self.shape[1] <= NARROW or all(map(_is_dense, self.parts))

    def _cut(self, width: int, n_threads: int) -> tuple[list[tuple[slice, Any]], int]:
        """The blocks with their rows' positions, and how many threads they are worth."""
        # An entry of a sparse matrix takes about as long as eight of a dense one.
        entries = sum(p.size if _is_dense(p) else 8 * p.nnz for p in self.parts)
        work = (entries + 32 * self.shape[0]) * max(width, 8)
        n_threads = max(1, min(n_threads, work // _THREAD_WORK))
        height = max(_BLOCK_ENTRIES // max(width, 64), 256) * 2
        blocks, first = [], 0
        for part in self.parts:
            n_cuts = ceil_div(part.shape[0], height)
            if len(self.parts) < 4 * n_threads:  # Then a last odd block would leave threads idle.
                step = n_threads // np.gcd(n_threads, len(self.parts))
                n_cuts = ceil_div(n_cuts, step) * step
            for start, stop in _even_cuts(part.shape[0], n_cuts):
                blocks.append((slice(first + start, first + stop), _slice(part, start, stop)))
            first += part.shape[0]
        return blocks, n_threads

    def _over_blocks(self, f: Callable[[Sequence[Any]], Any], width: int) -> list[Any]:
        with cores.held() as n_threads:
            if (width, n_threads) not in self._blocks:
                self._blocks[width, n_threads] = self._cut(width, n_threads)
            return in_threads(f, *self._blocks[width, n_threads])

    def total(
        self, kernel: SumKernel, shared: Any, weight: np.ndarray, per_row: Any, width: int
    ) -> Any:
        def term(span: slice, block: Any) -> Any:
            return kernel(block, weight[span], jax.tree.map(lambda a: a[span], per_row), shared)

        def run(blocks: Sequence[Any]) -> Any:
            return reduce(add_in_double, (term(*block) for block in blocks))

        total = reduce(add_in_double, self._over_blocks(run, width))
        return jax.tree.map(lambda a: np.asarray(a, self.dtype), total)

    def each(self, kernel: RowKernel, shared: Any, width: int) -> Any:
        runs = self._over_blocks(lambda blocks: [kernel(b, shared) for _, b in blocks], width)
        return join([result for run in runs for result in run])

    def take(self, weight: np.ndarray, most: int) -> tuple["HostRows", np.ndarray]:
        kept = weight > 0
        ends = np.cumsum([part.shape[0] for part in self.parts])
        masks = np.split(kept, ends[:-1])
        parts = [part[np.flatnonzero(mask)] for part, mask in zip(self.parts, masks, strict=True)]
        return gathered(parts), weight[kept]


def _part_cuts(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    height = min(max(_BLOCK_ENTRIES // shape[1], 256), _BLOCK_ROWS)
    return _even_cuts(shape[0], ceil_div(shape[0], height))


def gathered(parts: list[Any]) -> HostRows:
    """Unit rows from scraps of any size, dense or sparse."""
    if all(map(_is_dense, parts)):
        x = np.concatenate(parts)
        return HostRows([x[start:stop] for start, stop in _part_cuts(x.shape)] or [x])
    from scipy.sparse import csr_array, vstack

    return HostRows([vstack([csr_array(part) for part in parts], format="csr")])


def dense_host_rows(x: np.ndarray, ignored: Any) -> HostRows:
    """Checked unit rows. Those that are unit rows in the working dtype already are not copied."""
    dtype = _checks.working_dtype(x.dtype)

    def read(start: int, stop: int) -> np.ndarray:
        with _checks.rows_counted_from(start):
            own = None if ignored is None else ignored[start:stop]
            return _checks.unit_rows(np.ascontiguousarray(x[start:stop]), dtype, own)

    with cores.held() as n_threads:
        runs = in_threads(lambda cuts: [read(*cut) for cut in cuts], _part_cuts(x.shape), n_threads)
    return HostRows([part for run in runs for part in run])
