"""Rows on one device, which a compiled loop reads in equal blocks.

A block is small, so that a CPU keeps it in cache and sums within it lose little. Other
platforms need much work at once, and take as many blocks in each trip as a memory budget allows.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmfjax._backend import vary_like
from vmfjax._rows.base import Block, RowKernel, Rows, SumKernel, ceil_div

TRIP_ENTRIES = 2**26  # Of the largest working arrays in a trip, away from the CPU.


def _add_compensated(running: tuple[Any, Any], term: Any) -> tuple[Any, Any]:
    """One step of Kahan's summation on pytrees; `running` is (sum, rounding error)."""
    total, error = running
    term = jax.tree.map(jnp.subtract, term, error)
    new = jax.tree.map(jnp.add, total, term)
    return new, jax.tree.map(lambda n, old, t: (n - old) - t, new, total, term)


def per_platform(run: Callable[[int], Any], blocks_per_trip: int) -> Any:
    """`run` with one block in each trip on a CPU, and with `blocks_per_trip` elsewhere."""
    if blocks_per_trip == 1:
        return run(1)
    return lax.platform_dependent(cpu=partial(run, 1), default=partial(run, blocks_per_trip))


class BlockedRows(Rows):
    """The last block overlaps the one before it."""

    @property
    @abstractmethod
    def n_blocks(self) -> int: ...

    @abstractmethod
    def block(self, i: Array) -> Block: ...

    @abstractmethod
    def block_entries(self, width: int) -> int:
        """The size of the working arrays for one block."""

    @property
    def height(self) -> int:
        return ceil_div(self.shape[0], self.n_blocks)

    def _start(self, i: Array) -> Array:
        return jnp.minimum(i * self.height, self.shape[0] - self.height)

    def cut(self, values: Array, i: Array) -> Array:
        if self.n_blocks == 1:
            return values
        return lax.dynamic_slice_in_dim(
            values, self._start(i), self.height, allow_negative_indices=False
        )

    def _blocks_per_trip(self, width: int) -> int:
        n_trips = ceil_div(self.n_blocks, max(TRIP_ENTRIES // self.block_entries(width), 1))
        return ceil_div(self.n_blocks, n_trips)

    def total(self, kernel: SumKernel, shared: Any, weight: Array, per_row: Any, width: int) -> Any:
        if self.n_blocks == 1:
            return kernel(self.block(jnp.int32(0)), weight, per_row, shared)

        @jax.jit  # Traced once, for its shapes and for every platform.
        def term(i: Array) -> Any:
            fresh = jnp.arange(self.height) >= i * self.height - self._start(i)
            own = jax.tree.map(lambda values: self.cut(values, i), per_row)
            return kernel(self.block(i), jnp.where(fresh, self.cut(weight, i), 0), own, shared)

        def run(at_once: int) -> Any:
            @partial(jax.checkpoint, prevent_cse=False)  # Reverse mode holds one trip too.
            def trip(i: Array) -> Any:
                if at_once == 1:
                    return term(i)
                terms = jax.vmap(term)(i * at_once + jnp.arange(at_once, dtype=jnp.int32))
                return jax.tree.map(partial(jnp.sum, axis=0), terms)

            def add(running: Any, i: Array) -> tuple[Any, None]:
                return _add_compensated(running, trip(i)), None

            trips = jnp.arange(ceil_div(self.n_blocks, at_once), dtype=jnp.int32)
            return lax.scan(add, (zero, zero), trips)[0][0]

        shapes = jax.eval_shape(term, jnp.int32(0))
        zero = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)
        zero = vary_like(zero, (self, shared, weight, per_row))
        return per_platform(run, self._blocks_per_trip(width))

    def join(self, part: Callable[[Array], Any], width: int) -> Any:
        """The per-row results of `part(i)` for all blocks."""
        if self.n_blocks == 1:
            return part(jnp.int32(0))
        lean = jax.checkpoint(part, prevent_cse=False)

        def run(at_once: int) -> Any:
            blocks = jnp.arange(self.n_blocks, dtype=jnp.int32)
            return lax.map(lean, blocks, batch_size=at_once if at_once > 1 else None)

        def flatten(a: Array) -> Array:
            overlap = self.n_blocks * self.height - self.shape[0]
            return jnp.concatenate([a[:-1].reshape(-1, *a.shape[2:]), a[-1, overlap:]])

        return jax.tree.map(flatten, per_platform(run, self._blocks_per_trip(width)))

    def each(self, kernel: RowKernel, shared: Any, width: int) -> Any:
        return self.join(lambda i: kernel(self.block(i), shared), width)
