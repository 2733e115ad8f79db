"""Rows in the host's memory, passed over by a few threads. Nothing is compiled for them."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import jax
import numpy as np

from vmfjax import _checks
from vmfjax._backend import dot
from vmfjax._rows import checks
from vmfjax._rows.base import NARROW, RowKernel, Rows, SumKernel, ceil_div, summed_at_once
from vmfjax._rows.host.blocks import (
    SHORT,
    DenseHostBlock,
    HostBlock,
    ScaledHostBlock,
    SparseHostBlock,
)
from vmfjax._rows.host.threads import cores, in_threads

_BLOCK_ENTRIES = 2**20  # Of rows, and of scores: a block should stay in cache.
_BLOCK_ROWS = 2**16
_THREAD_WORK = 2**23  # Multiplications that are worth starting a thread for.
_THREAD_SUMS = 2**23  # Entries of the K × D sums that all threads hold, each in a few copies.


def _even_cuts(n_rows: int, n_cuts: int) -> list[tuple[int, int]]:
    n_cuts = min(n_cuts, n_rows)
    return [(i * n_rows // n_cuts, (i + 1) * n_rows // n_cuts) for i in range(n_cuts)]


def _add_in_double(a: Any, b: Any) -> Any:
    return jax.tree.map(lambda a, b: np.add(a, b, dtype=np.float64), a, b)


def add_up(terms: Iterable[Any], dtype: np.dtype) -> Any:
    """The sum of pytrees, taken in float64 and rounded once."""
    return jax.tree.map(lambda a: np.asarray(a, dtype), reduce(_add_in_double, terms))


def join(parts: Sequence[Any]) -> Any:
    return parts[0] if len(parts) == 1 else jax.tree.map(lambda *a: np.concatenate(a), *parts)


@dataclass(frozen=True, eq=False)
class HostRows(Rows):
    parts: list[HostBlock]  # All dense, or one that is sparse.
    _last_cut: dict[Any, Any] = field(default_factory=dict)  # SciPy copies a block's entries.

    eager, short = True, SHORT

    @property
    def shape(self) -> tuple[int, int]:
        return sum(part.x.shape[0] for part in self.parts), self.parts[0].x.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.parts[0].x.dtype

    @property
    def _dense(self) -> bool:
        return not isinstance(self.parts[0], SparseHostBlock)

    @property
    def has_differences(self) -> bool:
        return self.shape[1] <= NARROW or self._dense

    def working(self) -> AbstractContextManager[Any]:
        return cores.held()

    def _cut(self, height: int, n_threads: int) -> list[tuple[slice, HostBlock]]:
        """The blocks with their rows' positions."""
        blocks, first = [], 0
        for part in self.parts:
            n_cuts = ceil_div(part.x.shape[0], height)
            if len(self.parts) < 4 * n_threads:  # Then a last odd block would leave threads idle.
                step = n_threads // np.gcd(n_threads, len(self.parts))
                n_cuts = ceil_div(n_cuts, step) * step
            for start, stop in _even_cuts(part.x.shape[0], n_cuts):
                blocks.append((slice(first + start, first + stop), part.span(start, stop)))
            first += part.x.shape[0]
        return blocks

    def _over_blocks(self, f: Callable[[Sequence[Any]], Any], width: int) -> list[Any]:
        n_rows, dim = self.shape
        # An entry of a sparse matrix takes about as long as eight of a dense one.
        entries = sum(part.x.size for part in self.parts) * (1 if self._dense else 8)
        worthwhile = max((entries + 32 * n_rows) * max(width, 8) // _THREAD_WORK, 1)
        height = max(_BLOCK_ENTRIES // max(width, 16), 512)
        if not self._dense:  # SciPy adds a whole block in one run.
            height = min(height, 4 * summed_at_once(dim))
        with cores.held():
            n_threads = min(cores.count, worthwhile, max(_THREAD_SUMS // (width * dim), 2))
            plan = min(height, n_rows), n_threads
            if plan not in self._last_cut:
                self._last_cut.clear()
                self._last_cut[plan] = self._cut(*plan)
            return in_threads(f, self._last_cut[plan], n_threads)

    def total(
        self, kernel: SumKernel, shared: Any, weight: np.ndarray, per_row: Any, width: int
    ) -> Any:
        def term(span: slice, block: Any) -> Any:
            return kernel(block, weight[span], jax.tree.map(lambda a: a[span], per_row), shared)

        def run(blocks: Sequence[Any]) -> Any:
            return reduce(_add_in_double, (term(*block) for block in blocks))

        return add_up(self._over_blocks(run, width), self.dtype)

    def each(self, kernel: RowKernel, shared: Any, width: int) -> Any:
        runs = self._over_blocks(lambda blocks: [kernel(b, shared) for _, b in blocks], width)
        return join([result for run in runs for result in run])

    def take(self, weight: np.ndarray, most: int, width: int) -> tuple["HostRows", np.ndarray]:
        kept = weight > 0
        ends = np.cumsum([part.x.shape[0] for part in self.parts])
        masks = np.split(kept, ends[:-1])
        parts = [
            part.rows(np.flatnonzero(mask)) for part, mask in zip(self.parts, masks, strict=True)
        ]
        return gathered(parts), weight[kept]


def _part_cuts(shape: tuple[int, ...]) -> list[tuple[int, int]]:
    height = min(max(_BLOCK_ENTRIES // shape[1], 256), _BLOCK_ROWS)
    return _even_cuts(shape[0], ceil_div(shape[0], height))


def _order(x: np.ndarray) -> Any:
    return "F" if x.shape[1] <= SHORT else "C"


def sparse_host_rows(unit_csr: Any) -> HostRows:
    return HostRows([SparseHostBlock(unit_csr)])


def gathered(parts: list[Any]) -> HostRows:
    """Unit rows from scraps of any size, dense or sparse."""
    if all(isinstance(part, np.ndarray) for part in parts):
        x = np.asarray(np.concatenate(parts), order=_order(parts[0]))
        return HostRows([DenseHostBlock(x[a:b]) for a, b in _part_cuts(x.shape) or [(0, 0)]])
    from scipy.sparse import csr_array, vstack

    return sparse_host_rows(vstack([csr_array(part) for part in parts], format="csr"))


def dense_host_rows(x: np.ndarray, ignored: Any) -> HostRows:
    """Checked rows. They are copied only to change their dtype or order, or if they are short."""
    dtype = _checks.working_dtype(x.dtype)

    def read(start: int, stop: int) -> HostBlock:
        part = np.asarray(x[start:stop], order=_order(x))
        if part.dtype == dtype and x.shape[1] > NARROW:
            squares = dot(part, part)
            if np.abs(squares - 1).max() <= 8 * np.finfo(dtype).eps:
                return DenseHostBlock(part)
            if squares.min() > 1e-12 and squares.max() < 1e12:
                return ScaledHostBlock(part, 1 / np.sqrt(squares))
        with checks.rows_counted_from(start):
            own = None if ignored is None else ignored[start:stop]
            return DenseHostBlock(checks.unit_rows(part, dtype, own))

    with cores.held():
        runs = in_threads(lambda cuts: [read(*c) for c in cuts], _part_cuts(x.shape), cores.count)
    return HostRows([part for run in runs for part in run])
