"""Rows on one device, which a compiled loop reads in equal blocks.

A block is small, so that a CPU keeps it in cache and sums within it lose little. Other
platforms need much work at once, and take as many blocks in each trip (one iteration of the loop)
as a memory budget allows.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from vmfjax._backend import control, slots
from vmfjax._backend.control import vary_like
from vmfjax._backend.packing import Packing
from vmfjax._rows.base import Block, RowKernel, Rows, SumKernel, ceil_div
from vmfjax._types import PyTree

TRIP_ENTRIES = 2**26  # The budget: entries of the working arrays in one trip.


class BlockedRows(Rows):
    """Rows in blocks of equal height. To make that possible, the last overlaps the one before."""

    n_used: Array | None = None  # If it is set, all the rows after that many have weight 0.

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

    def _in_trips(self, run: Callable[[int], Any], width: int) -> Any:
        """`run(blocks in each trip)`: one on a CPU, and elsewhere as many as the budget allows."""
        room = max(TRIP_ENTRIES // self.block_entries(width), 1)
        most = ceil_div(self.n_blocks, ceil_div(self.n_blocks, room))
        if most == 1:
            return run(1)
        others = partial(slots.in_chunks, partial(run, most), recompute=True)
        return control.per_platform(partial(run, 1), others)

    def ones(self) -> Array:
        return jnp.ones(self.shape[0], self.dtype)

    def sum_blocks(
        self, kernel: SumKernel, shared: PyTree, weight: Array, per_row: PyTree, width: int
    ) -> Any:
        if self.n_blocks == 1:
            return kernel(self.block(jnp.int32(0)), weight, per_row, shared)

        @jax.jit  # This way it is traced once, for its shapes and for every platform.
        def term(i: Array) -> Any:
            fresh = jnp.arange(self.height) >= i * self.height - self._start(i)
            own = jax.tree.map(lambda values: self.cut(values, i), per_row)
            return kernel(self.block(i), jnp.where(fresh, self.cut(weight, i), 0), own, shared)

        def run(at_once: int) -> Any:
            @partial(jax.checkpoint, prevent_cse=False)  # Reverse mode then stores no trip.
            def trip(i: Array) -> Any:
                if at_once == 1:
                    return term(i)
                terms = jax.vmap(term)(i * at_once + jnp.arange(at_once, dtype=jnp.int32))
                return jax.tree.map(partial(jnp.sum, axis=0), terms)

            if at_once == self.n_blocks:  # A loop of unknown length would wait for the host.
                return vary_like(trip(jnp.int32(0)), like)

            def add(i: Array, running: tuple[Any, Any]) -> tuple[Any, Any]:
                total, error = running  # Kahan's summation.
                part = jax.tree.map(jnp.subtract, packing.pack(trip(jnp.int32(i))), error)
                new = jax.tree.map(jnp.add, total, part)
                return new, jax.tree.map(lambda n, old, p: (n - old) - p, new, total, part)

            n_rows = self.shape[0] if self.n_used is None else self.n_used
            n_trips = ceil_div(n_rows, self.height * at_once)
            return packing.unpack(lax.fori_loop(0, n_trips, add, (zero, zero))[0])

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, jnp.int32(0)))
        packing, like = Packing(zero), (self, shared, weight, per_row)
        zero = vary_like(packing.pack(zero), like)
        return self._in_trips(run, width)

    def join(self, part: Callable[[Array], Any], width: int) -> Any:
        """The per-row results of `part(i)` for all blocks."""
        if self.n_blocks == 1:
            return part(jnp.int32(0))
        lean = jax.checkpoint(jax.jit(part), prevent_cse=False)

        def run(at_once: int) -> Any:
            blocks = jnp.arange(self.n_blocks, dtype=jnp.int32)
            return lax.map(lean, blocks, batch_size=at_once if at_once > 1 else None)

        def flatten(a: Array) -> Array:
            overlap = self.n_blocks * self.height - self.shape[0]
            return jnp.concatenate([a[:-1].reshape(-1, *a.shape[2:]), a[-1, overlap:]])

        return jax.tree.map(flatten, self._in_trips(run, width))

    def map_blocks(self, kernel: RowKernel, shared: PyTree, width: int, *per_row: PyTree) -> Any:
        def part(i: Array) -> Any:
            return kernel(self.block(i), shared, *jax.tree.map(lambda a: self.cut(a, i), per_row))

        return self.join(part, width)
