"""Rows that are read a batch at a time, on every pass, from a source larger than memory."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax import _checks
from vmfjax._backend import is_traced
from vmfjax._checks import check_integer
from vmfjax._rows import sparse
from vmfjax._rows.base import RowKernel, Rows, State, SumKernel, add_compensated
from vmfjax._rows.reading import as_rows

_BATCH_ENTRIES = 2**23


@partial(jax.jit, static_argnums=1)
def _add(running: Any, kernel: SumKernel, rows: Rows, shared: Any, *per_row: Any) -> Any:
    term = rows.normalized().total(kernel, shared, *per_row)
    if running is None:
        return term, jax.tree.map(jnp.zeros_like, term)
    return add_compensated(running, term)


@partial(jax.jit, static_argnums=0)
def _each(kernel: RowKernel, rows: Rows, shared: Any) -> Array:
    return rows.normalized().each(kernel, shared)


def _shape(batch: Any) -> tuple[int, ...]:
    return batch.shape if hasattr(batch, "shape") else np.shape(batch)


def _batches(source: Callable[[], Iterable[Any]]) -> Iterator[tuple[slice, Rows]]:
    start = 0
    for batch in source():
        if _shape(batch)[:1] != (0,):
            with _checks.rows_counted_from(start):
                rows = as_rows(batch)
            yield slice(start, start + rows.shape[0]), rows
            start += rows.shape[0]


@dataclass(frozen=True, eq=False)
class StreamedRows(Rows):
    source: Callable[[], Iterable[Any]]
    extent: tuple[int, int]
    row_dtype: np.dtype

    @property
    def shape(self) -> tuple[int, int]:
        return self.extent

    @property
    def dtype(self) -> np.dtype:
        return self.row_dtype

    def _pass(self, *arguments: Any) -> Iterator[tuple[slice, Rows]]:
        if is_traced(arguments):
            raise TypeError(
                "A stream is read by Python: it cannot be used under jit, vmap or grad."
            )
        seen = 0
        for span, rows in _batches(self.source):
            if (rows.shape[1], rows.dtype) != (self.shape[1], self.dtype):
                raise ValueError(
                    f"The batch at row {span.start} has dim {rows.shape[1]} and dtype "
                    f"{rows.dtype}, but the first had {self.shape[1]} and {self.dtype}."
                )
            if (seen := span.stop) > self.shape[0]:
                break
            yield span, rows
        if seen != self.shape[0]:
            raise ValueError(
                f"The source gave {self.shape[0]} rows at first and a different number later. "
                "It must give the same rows on every pass."
            )

    def total(self, kernel: SumKernel, shared: Any, weight: Array, per_row: Any) -> Any:
        running: Any = None
        for span, rows in self._pass(shared, weight, per_row):
            own = jax.tree.map(lambda values, span=span: values[span], (weight, per_row))
            # Waiting keeps batches from piling up behind asynchronous dispatch.
            running = jax.block_until_ready(_add(running, kernel, rows, shared, *own))
        return running[0]

    def each(self, kernel: RowKernel, shared: Any) -> Array:
        parts = [np.asarray(_each(kernel, rows, shared)) for _, rows in self._pass(shared)]
        return jnp.asarray(np.concatenate(parts))

    def loop(
        self, go: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        while go(state):
            state = step(state)
        return state

    def run(self, compiled: Any) -> Any:
        return compiled.__wrapped__


def stream(source: Any, batch_size: int | None = None) -> StreamedRows:
    """Present data larger than memory to any fit or mixture method.

    The fit is the one that the same rows would give in memory. One batch is held at a time,
    and a few numbers for each row. Each EM step reads the source once.

    Args:
        source: A matrix that can be sliced by rows (a NumPy memmap, an HDF5 dataset); or
            dense or sparse batches, as a re-iterable or a function that returns an iterator.
        batch_size: Rows to read at once from a matrix. By default, about 8 million entries.
    """
    if len(getattr(source, "shape", ())) in (1, 2):
        _checks.check_shape(source.shape)
        n_rows, width = source.shape
        if sparse.is_sparse(source):
            source = sparse.unit_csr(source)
            width = -(-source.nnz // n_rows)
        size = max(_BATCH_ENTRIES // width, 1) if batch_size is None else batch_size
        starts = range(0, n_rows, check_integer("batch_size", size, 1))

        def batches() -> Iterable[Any]:
            return (source[start : start + size] for start in starts)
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
        n_rows = sum(sum(_shape(batch)[:1]) for batch in batches())
    first = next(_batches(batches), None)
    if first is None:
        raise ValueError("The source gave no rows. It must give the same rows on every pass.")
    _checks.check_shape(shape := (n_rows, first[1].shape[1]))
    return StreamedRows(batches, shape, first[1].dtype)
