"""Rows that are read a batch at a time, on every pass, from a source larger than memory."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import jax
import numpy as np

from vmfjax import _checks
from vmfjax._checks import check_integer
from vmfjax._rows import checks
from vmfjax._rows.base import Kind, RowKernel, Rows, SumKernel, ceil_div
from vmfjax._rows.csr import as_scipy, is_sparse
from vmfjax._rows.device.driven import DrivenRows
from vmfjax._rows.host import rows as host
from vmfjax._rows.order import Order, Sample, heights_of
from vmfjax._rows.reading import as_matrix, host_rows, placed
from vmfjax._types import PyTree

_BATCH_ENTRIES = 2**23


def _length(batch: Any) -> int:
    return batch.shape[0] if getattr(batch, "shape", ()) else len(batch)


def _matrices(source: Callable[[], Iterable[Any]], errors: Any) -> Iterator[Any]:
    """The batches that have rows. The source runs under this handling of NumPy's `errors`."""
    as_caller = np.errstate(**errors)
    batches, start = filter(_length, as_caller(source)()), 0
    while (batch := as_caller(next)(batches, None)) is not None:
        try:
            matrix = as_caller(as_matrix)(batch)
        except ValueError as error:
            raise ValueError(f"In the batch that starts at row {start}: {error}") from error
        yield matrix
        start += _length(matrix)


def _varies(*per_row: PyTree) -> bool:
    return any((a != a[:1]).any() for a in jax.tree.leaves(per_row))


@dataclass(frozen=True, eq=False)
class StreamedRows(Rows):
    source: Callable[[], Iterable[Any]]
    extent: tuple[int, int]
    row_dtype: np.dtype
    dense_enough: bool
    weight: np.ndarray | None = None  # See `opened`.
    errors: Any = None  # The caller's handling of NumPy's errors, under which the source runs.
    order: Any = None  # The first `Order`, or None if the source cannot shuffle its rows.
    may_shuffle: bool = False  # See `in_any_order`.

    eager = remote = calls_user = True
    on_device, short = False, host.HostRows.short

    @property
    def kind(self) -> Kind:
        return Kind(self.extent, self.row_dtype, not self.dense_enough)

    def opened(self, weight: np.ndarray | None) -> "StreamedRows":
        return replace(self, weight=weight, errors=np.geterr())

    def in_any_order(self) -> "StreamedRows":
        return replace(self, may_shuffle=self.order is not None)

    def _pass(self, width: int | None, by_position: bool) -> Iterator[tuple[slice, Rows]]:
        """Yield each batch, placed as for a fit of `width` components, or else on the host."""
        order = self.order if by_position and not self.may_shuffle else None
        span = slice(0, 0)
        for batch in _matrices(self.source, self.errors):
            span = slice(span.stop, span.stop + _length(batch))
            if span.stop > self.shape[0]:
                break
            weight = None if self.weight is None else self.weight[span]
            with checks.rows_counted_from(span.start):
                rows = placed(batch, weight, width) if width else host_rows(batch, weight)
            if (rows.shape[1], rows.dtype) != (self.shape[1], self.dtype):
                raise ValueError(
                    f"The batch at row {span.start} has dim {rows.shape[1]} and dtype "
                    f"{rows.dtype}, but the first had {self.shape[1]} and {self.dtype}."
                )
            rows = DrivenRows.of(rows)
            if order is not None:
                order.check(heights_of(rows), span, weight)
            yield span, rows
        if span.stop != self.shape[0]:
            raise ValueError(
                f"The source gave {self.shape[0]} rows at first and a different number later. "
                "It must give the same rows on every pass."
            )

    def sum_blocks(
        self, kernel: SumKernel, shared: PyTree, weight: Any, per_row: PyTree, width: int
    ) -> Any:
        def term(span: slice, rows: Rows) -> Any:
            places = self.order.places(heights_of(rows)) if looked_up else span
            return rows.sum_blocks(kernel, shared, weight[span], host.cut(per_row, places), width)

        looked_up = self.may_shuffle and _varies(per_row)
        batches = self._pass(width, by_position=_varies(weight, per_row))
        return host.add_up((term(*batch) for batch in batches), self.dtype)

    def map_blocks(self, kernel: RowKernel, shared: PyTree, width: int, *per_row: PyTree) -> Any:
        def part(span: slice, rows: Rows) -> Any:
            values = rows.map_blocks(kernel, shared, width, *host.cut(per_row, span))
            return values, heights_of(rows) if self.may_shuffle else None

        values, heights = host.join([part(*batch) for batch in self._pass(width, by_position=True)])
        return host.cut(values, self.order.restoring(heights)) if self.may_shuffle else values

    def take(self, weight: np.ndarray, most: int, width: int) -> tuple[Rows, np.ndarray]:
        by_position, kept = _varies(weight), []
        sample = Sample(self.order, weight) if self.may_shuffle and by_position else None

        def part(span: slice, rows: Any) -> Any:
            own = weight[span] if sample is None else sample.weights_for(heights_of(rows))
            kept.append(own[own > 0])
            return rows.take(own, most, width)[0].whole.x

        parts = (part(*batch) for batch in self._pass(None, by_position))
        if self.kind.sparse:
            return host.gathered(list(parts)), np.concatenate(kept)
        x, end = np.empty((np.count_nonzero(weight), self.shape[1]), self.dtype), 0
        for taken in parts:  # Joining a list of them would hold the sample twice.
            x[end : (end := end + len(taken))] = taken
        return host.gathered([x[:end]]), np.concatenate(kept)


def _unchecked(matrix: Any) -> Rows:
    """A batch in which any row may lack a direction. Each pass checks the rows."""
    return host_rows(matrix, np.zeros(_length(matrix)))


def _holds_rows(source: Any) -> bool:
    """Whether it is a matrix or a column of vectors, and no collection of batches."""
    _checks.check_not_records("source", source)
    shape = getattr(source, "shape", None)
    if shape is not None and not all(isinstance(size, Integral) for size in shape):
        raise ValueError(
            "source does not know its own shape. Call compute_chunk_sizes() on a Dask array, or "
            "to_dask_array(lengths=True) on a Dask frame; or pass a function that returns batches."
        )
    if shape is not None and len(shape) != 1:
        return len(shape) == 2
    if hasattr(source, "__array__"):
        return np.ndim(next(iter(np.asarray(getattr(source, "iloc", source)[:1])), 0)) < 2
    return isinstance(source, Sequence) and len(source) > 0 and _is_vector(source[0])


def _is_vector(first: Any) -> bool:
    plain = isinstance(first, list | tuple | np.ndarray) and len(first) > 0
    return plain and np.isscalar(first[0])


def _slices(source: Any, batch_size: int | None) -> Callable[[], Iterable[Any]]:
    rows, n_rows = getattr(source, "iloc", source), _length(source)
    shape = tuple(getattr(source, "shape", (n_rows,)))
    if shape[1:] in ((), (1,)) and not is_sparse(source):  # A column of vectors, or a mistake.
        shape = (n_rows, *_checks.as_numbers("source", rows[:1]).shape[1:])
    _checks.check_shape(shape)
    rows = as_scipy(source).tocsr() if is_sparse(source) else rows
    width = max(ceil_div(rows.nnz, n_rows), 1) if is_sparse(source) else shape[1]
    size = max(_BATCH_ENTRIES // width, 1) if batch_size is None else batch_size
    starts = range(0, n_rows, check_integer("batch_size", size, 1))
    return lambda: (rows[start : start + size] for start in starts)


def stream(source: Any, batch_size: int | None = None) -> StreamedRows:
    """Present data larger than memory to any fit or mixture method.

    The fit is the one that the same rows would give in memory. It holds one batch at a time, a
    few numbers for each row, and the sample that the start works on. Each EM step reads the
    source once.

    A source may shuffle its rows on each pass only where nothing goes by position, as in a
    mixture's fit with no weights or labels. Elsewhere a change of order raises a `ValueError`.

    Args:
        source: A matrix that can be sliced by rows (a NumPy memmap, an HDF5 dataset); a
            pandas, Polars or Arrow column of vectors, or a table that has only that column; or
            dense or sparse batches, as a re-iterable or a function that returns an iterator.
        batch_size: Rows to read at once from a matrix. By default, about 8 million entries.

    Returns:
        An opaque object with `shape` and `dtype`, to pass as `x`. It cannot be used under
        `jax.jit`.
    """
    heights: list[np.ndarray] = []
    if _holds_rows(source):
        batches = _slices(source, batch_size)
        n_rows, any_sparse = _length(source), is_sparse(source)
    else:
        if isinstance(source, Iterator | str) or not (callable(source) or np.iterable(source)):
            raise TypeError(
                f"A fit reads its source many times, which a {type(source).__name__} does not "
                "allow. Pass a list of batches or a function that returns them, or use "
                "online_step for a single pass."
            )
        if batch_size is not None:
            raise ValueError(
                "batch_size applies only to a matrix; this source has its own batches."
            )
        batches = source if callable(source) else source.__iter__
        n_rows, any_sparse = 0, False
        for matrix in _matrices(batches, np.geterr()):
            n_rows, any_sparse = n_rows + _length(matrix), any_sparse or is_sparse(matrix)
            if not isinstance(source, list | tuple):
                heights.append(heights_of(_unchecked(matrix)))
    first = next(filter(_length, batches()), None)
    if first is None:
        raise ValueError("The source gave no rows. It must give the same rows on every pass.")
    rows = _unchecked(as_matrix(first))
    _checks.check_shape(shape := (n_rows, rows.shape[1]))
    order = Order(np.concatenate(heights)) if heights else None
    dense_enough = not (any_sparse or rows.kind.sparse)
    return StreamedRows(batches, shape, rows.dtype, dense_enough, order=order)
