"""Rows in the host's memory. A few threads multiply their blocks, by BLAS and SciPy."""

import operator
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax import _limits
from vmfjax._backend.arrays import FEW_COLUMNS, dot
from vmfjax._checks import working_dtype
from vmfjax._rows import checks
from vmfjax._rows.base import NARROW, Kind, RowKernel, Rows, SumKernel, ceil_div, summed_at_once
from vmfjax._rows.host.threads import cores, in_threads
from vmfjax._types import PyTree

_SMALL_PRODUCT = 10**6  # Up to so many multiplications, OpenBLAS does not first repack the rows.
SHORT = 8  # Rows no longer than this are stored by columns.


_BLOCK_ENTRIES = 2**20  # A block's rows, and its scores, should stay in cache.
_THREAD_WORK = 2**23  # A thread is worth starting for this many multiplications.
_THREAD_SUMS = 2**23  # The threads' own K × D sums may have this many entries in all.


def _indicator(labels: np.ndarray, factors: np.ndarray, count: int) -> Any:
    """The sparse (count, n) matrix that has each row's factor at its label."""
    from scipy.sparse import csc_array

    return csc_array((factors, labels, np.arange(len(labels) + 1)), (count, len(labels)))


class DenseHostBlock(NamedTuple):
    """The unit rows x × scale. Keeping the scale apart spares a copy of the caller's rows."""

    x: np.ndarray
    scale: np.ndarray | None = None

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return values if self.scale is None else (values.T * self.scale).T

    def matmul(self, columns: np.ndarray) -> np.ndarray:
        """The product, in slabs of rows that are small enough for OpenBLAS's fast path."""
        x, (dim, width) = self.x, columns.shape
        height = _SMALL_PRODUCT // (dim * width)
        order: Any = "F" if dim <= SHORT and width <= FEW_COLUMNS else "C"
        if height < 32:
            return self._scaled(x @ columns)
        columns = np.ascontiguousarray(columns)
        product = np.empty((len(x), width), np.result_type(x, columns), order)
        if even := len(x) - len(x) % height:
            slabs = x[:even].reshape(-1, height, dim), product[:even].reshape(-1, height, width)
            np.matmul(slabs[0], columns, slabs[1])
        np.matmul(x[even:], columns, product[even:])
        return self._scaled(product)

    def dot_by_label(self, vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return self._scaled(dot(self.x, vectors.take(labels, axis=0)))

    def rmatmul(self, coefficients: np.ndarray) -> np.ndarray:
        """Sums over slabs of rows, which are added in float64 so that rounding does not grow."""
        x, coefficients = self.x, self._scaled(coefficients)
        height = summed_at_once(x.shape[1])
        if len(x) < 2 * height:
            return coefficients.T @ x
        even = len(x) - len(x) % height
        slabs = coefficients[:even].T.reshape(len(coefficients.T), -1, height).swapaxes(0, 1)
        sums = slabs @ x[:even].reshape(-1, height, x.shape[1])
        return sums.sum(axis=0, dtype=np.float64) + coefficients[even:].T @ x[even:]

    def segment_sum(self, labels: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
        """By `bincount` for short rows, a sparse product for large blocks, or else a dense one."""
        x, factors = self.x, self._scaled(factors)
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
        return DenseHostBlock(x).rmatmul(((labels == np.arange(count)[:, None]) * factors).T)

    def dense(self) -> np.ndarray:
        return self._scaled(self.x)

    def centered(self, origins: np.ndarray, labels: np.ndarray) -> "DenseHostBlock":
        origins = origins.astype(np.result_type(origins, self.x), copy=False)
        by_columns = self.x.shape[1] <= SHORT
        own = origins.T.take(labels, axis=1).T if by_columns else origins.take(labels, axis=0)
        return DenseHostBlock(np.subtract(self.dense(), own, out=own))

    def span(self, index: Any) -> "DenseHostBlock":
        return DenseHostBlock(self.x[index], None if self.scale is None else self.scale[index])

    def rows(self, index: np.ndarray) -> np.ndarray:
        return self.span(index).dense()


class SparseHostBlock(NamedTuple):
    x: Any  # CSR

    def matmul(self, columns: np.ndarray) -> np.ndarray:
        return self.x @ columns

    def dot_by_label(self, vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
        x = self.x
        terms = x.data * vectors[labels.repeat(np.diff(x.indptr)), x.indices]
        return np.add.reduceat(terms, x.indptr[:-1])  # No row is empty.

    def rmatmul(self, coefficients: np.ndarray) -> np.ndarray:
        return (self.x.T @ coefficients).T

    def segment_sum(self, labels: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
        x, lengths = self.x, np.diff(self.x.indptr)
        # All entries form one sparse row whose columns repeat. SciPy adds those up in `toarray`.
        index = np.int32 if x.shape[1] * count <= _limits.INDEX else np.int64
        places = x.indices * index(count) + labels.astype(index).repeat(lengths)
        flat = x.data * factors.repeat(lengths), places, [0, x.nnz]
        return type(x)(flat, (1, x.shape[1] * count)).toarray().reshape(-1, count).T

    def dense(self) -> np.ndarray:
        return self.x.toarray()

    def centered(self, origins: np.ndarray, labels: np.ndarray) -> DenseHostBlock:
        return DenseHostBlock(self.dense()).centered(origins, labels)

    def span(self, index: slice) -> "SparseHostBlock":
        return self if index == slice(0, self.x.shape[0]) else SparseHostBlock(self.x[index])

    def rows(self, index: np.ndarray) -> Any:
        return self.x[index]


def _spans(n_rows: int, height: int, n_threads: int) -> list[slice]:
    """Equal blocks of at most `height` rows, equally many for each thread."""
    count = min(ceil_div(n_rows, height * n_threads) * n_threads, n_rows)
    return [slice(i * n_rows // count, (i + 1) * n_rows // count) for i in range(count)]


def _dense_height(dim: int) -> int:
    return max(_BLOCK_ENTRIES // max(dim, 16), 256)


def _sum_in_double(terms: Iterable[Any]) -> Any:
    """The sum of pytrees. From two terms on it is in float64, and no term is overwritten.

    One array may stand at several places of a term. So the first addition makes new arrays, and
    only the later ones are done in place.
    """
    terms = iter(terms)
    total, add = next(terms), partial(np.add, dtype=np.float64)
    for term in terms:
        total, add = jax.tree.map(add, total, term), operator.iadd  # type: ignore[assignment]
    return total


def add_up(terms: Iterable[Any], dtype: np.dtype) -> Any:
    """The sum of pytrees, taken in float64 and rounded once."""
    return jax.tree.map(lambda a: np.asarray(a, dtype), _sum_in_double(terms))


def cut(per_row: PyTree, span: slice | np.ndarray) -> Any:
    return jax.tree.map(lambda a: a[span], per_row)


def join(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


@dataclass(frozen=True, eq=False)
class HostRows(Rows):
    whole: DenseHostBlock | SparseHostBlock
    sums_by_label: bool = False
    _last_cut: dict[Any, Any] = field(default_factory=dict)  # SciPy copies a block's entries.

    eager, on_device, gathers, short = True, False, True, SHORT

    @property
    def kind(self) -> Kind:
        return Kind(self.whole.x.shape, self.whole.x.dtype, isinstance(self.whole, SparseHostBlock))

    def by_label(self) -> "HostRows":
        return HostRows(self.whole, sums_by_label=True)

    def _over_blocks(self, f: Callable[[Sequence[Any]], Any], width: int) -> list[Any]:
        (n_rows, dim), _, sparse = self.kind
        most_threads, least_height = max(_THREAD_SUMS // (width * dim), 2), 1
        if self.sums_by_label:
            # Adding up the threads' sums can take longer than the pass itself.
            most_threads = 1 if width * dim > self.whole.x.size else most_threads
            least_height, width = width, min(width, 8 if sparse else 64)
        # An entry of a sparse matrix takes about as long as eight of a dense one.
        work = (self.whole.x.size * (8 if sparse else 1) + 32 * n_rows) * max(width, 8)
        most_threads = min(max(work // _THREAD_WORK, 1), most_threads)
        # SciPy adds a block's rows one after another, so a tall block would lose digits.
        tallest = 4 * summed_at_once(dim) if sparse else _dense_height(dim)
        height = min(max(_BLOCK_ENTRIES // max(width, 16), 512), tallest)
        # A block with fewer rows than labels would spend most of its time on its own sums.
        height = min(max(height, least_height), n_rows)
        with cores.held():
            if (plan := (height, min(cores.count, most_threads))) not in self._last_cut:
                self._last_cut.clear()
                self._last_cut[plan] = [(s, self.whole.span(s)) for s in _spans(n_rows, *plan)]
            return in_threads(f, self._last_cut[plan], plan[1])

    def sum_blocks(
        self, kernel: SumKernel, shared: PyTree, weight: Any, per_row: PyTree, width: int
    ) -> Any:
        def term(span: slice, block: Any) -> Any:
            return kernel(block, weight[span], cut(per_row, span), shared)

        def run(blocks: Sequence[Any]) -> Any:
            return _sum_in_double(term(*block) for block in blocks)

        return add_up(self._over_blocks(run, width), self.dtype)

    def sum_at_once(self, kernel: SumKernel, shared: PyTree, weight: Any, width: int) -> Any:
        """`sum_blocks`; but a few rows are one block, and leave the threads to BLAS."""
        if len(weight) * max(width, 256) > _BLOCK_ENTRIES:
            return self.sum_blocks(kernel, shared, weight, None, width)
        block: Any = self.whole
        return kernel(block, weight, None, shared)

    def map_blocks(self, kernel: RowKernel, shared: PyTree, width: int, *per_row: PyTree) -> Any:
        def run(blocks: Sequence[Any]) -> list[Any]:
            return [kernel(block, shared, *cut(per_row, span)) for span, block in blocks]

        return join([result for results in self._over_blocks(run, width) for result in results])

    def take(self, weight: np.ndarray, most: int, width: int) -> tuple["HostRows", np.ndarray]:
        index = np.flatnonzero(weight > 0)
        return gathered([self.whole.rows(index)]), weight[index]


def _order(dim: int) -> Any:
    return "F" if dim <= SHORT else "C"


def gathered(parts: list[Any]) -> HostRows:
    """Join blocks of unit rows, which may be dense or sparse."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return HostRows(DenseHostBlock(np.asarray(join(parts), order=_order(parts[0].shape[1]))))
    from scipy.sparse import csr_array, vstack

    return HostRows(SparseHostBlock(vstack([csr_array(part) for part in parts], format="csr")))


def dense_host_rows(x: np.ndarray, ignored: np.ndarray | None) -> HostRows:
    """Checked rows. They are copied only to change their dtype or order, or if they are short."""
    dtype, (n_rows, dim) = working_dtype(x.dtype), x.shape

    def for_blocks(f: Callable[[slice], Any]) -> list[Any]:
        spans = _spans(n_rows, _dense_height(dim), 1)
        with cores.held():
            runs = in_threads(lambda own: list(map(f, own)), spans, cores.count)
        return [result for run in runs for result in run]

    if x.dtype == dtype and dim > NARROW and x.flags.c_contiguous:
        squares = join(for_blocks(lambda span: dot(x[span], x[span])))
        if ignored is not None:
            squares[ignored & (squares == 0)] = 1
        if squares.min() > 1e-12 and squares.max() < 1e12:
            unit = np.abs(squares - 1).max() <= 8 * np.finfo(dtype).eps
            return HostRows(DenseHostBlock(x, None if unit else 1 / np.sqrt(squares)))
    rows = np.empty(x.shape, dtype, _order(dim))

    def fill(span: slice) -> None:
        with checks.rows_counted_from(span.start):
            own = None if ignored is None else ignored[span]
            rows[span] = checks.unit_rows(np.asarray(x[span], order=_order(dim)), dtype, own)

    for_blocks(fill)
    return HostRows(DenseHostBlock(rows))
