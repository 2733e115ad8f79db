"""What an algorithm may ask of data: sums over its rows, and a value for each row.

Dense, sparse, sharded and streamed rows all answer these two questions one block at a time,
so every algorithm is written once and none holds an N × K array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

State = TypeVar("State")


class Block(Protocol):
    """Some rows X, of shape (n, D)."""

    def project(self, columns: Array) -> Array:
        """X @ columns: from (D, K) to (n, K)."""

    def combine(self, coefficients: Array) -> Array:
        """coefficientsᵀ @ X: from (n, K) to (K, D)."""

    def group(self, labels: Array, count: int) -> Array:
        """The sum of the rows that bear each label in range(count): (count, D)."""

    def scaled(self, factors: Array) -> "Block":
        """The block with each row multiplied by its factor."""


# Kernels are module-level functions, so that streams can reuse their compilations.
SumKernel = Callable[[Block, Array, Any, Any], Any]  # (block, weight, per_row, shared)
RowKernel = Callable[[Block, Any], Array]  # (block, shared)


class Rows(ABC):
    """N rows of length D, read as unit vectors."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @abstractmethod
    def total(self, kernel: SumKernel, shared: Any, weight: Array, per_row: Any) -> Any:
        """Add up `kernel` over blocks. It must make nothing of rows that weigh zero."""

    @abstractmethod
    def each(self, kernel: RowKernel, shared: Any) -> Array:
        """Join the per-row results of `kernel`, in storage order."""

    @property
    def block_height(self) -> int:
        """A bound on the leading axis of the K-column arrays that a block needs."""
        return self.shape[0]

    def normalized(self) -> Self:
        """Do the once-per-fit work that `total` and `each` rely on."""
        return self

    def loop(
        self, go: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State:
        """A while loop whose steps may read these rows."""
        return lax.while_loop(go, step, state)

    def run(self, compiled: Any) -> Any:
        """The form of a jitted function that can be given these rows."""
        return compiled

    # Sharded rows are padded and spread over processes, and override the rest.

    @property
    def n_own(self) -> int:
        """The number of rows that this process supplied."""
        return self.shape[0]

    def numbers(self) -> Array:
        """The row number at each storage position; −1 for padding."""
        return jnp.arange(self.shape[0], dtype=jnp.int32)

    def store(self, values: Any) -> Any:
        """Lay out one value for each own row in storage order, padded with zeros."""
        return values

    def unstore(self, values: Array) -> Array:
        """The inverse of `store`."""
        return values

    def from_every_process(self, values: Any) -> np.ndarray:
        """Stack a small host array over the processes that hold rows."""
        return np.asarray(values)[None]


class Data(NamedTuple):
    """Normalized rows with their weights, in storage order."""

    rows: Rows
    weight: Array

    def total(self, kernel: SumKernel, shared: Any, per_row: Any = None) -> Any:
        return self.rows.total(kernel, shared, self.weight, per_row)


def add_compensated(running: tuple[Any, Any], term: Any) -> tuple[Any, Any]:
    """One step of Kahan's summation on pytrees; `running` is (sum, rounding error)."""
    total, error = running
    term = jax.tree.map(jnp.subtract, term, error)
    new = jax.tree.map(jnp.add, total, term)
    return new, jax.tree.map(lambda n, old, t: (n - old) - t, new, total, term)


def block_size(n_rows: int, n_blocks: int) -> int:
    return -(-n_rows // n_blocks)


class BlockedRows(Rows):
    """Rows on one device, in equal blocks. The last block overlaps the one before it."""

    @property
    @abstractmethod
    def n_blocks(self) -> int: ...

    @abstractmethod
    def block(self, i: Array) -> Block: ...

    @property
    def _size(self) -> int:
        return block_size(self.shape[0], self.n_blocks)

    def _start(self, i: Array) -> Array:
        return jnp.minimum(i * self._size, self.shape[0] - self._size)

    def _cut(self, values: Array, i: Array) -> Array:
        if self.n_blocks == 1:
            return values
        return lax.dynamic_slice_in_dim(
            values, self._start(i), self._size, allow_negative_indices=False
        )

    def total(self, kernel: SumKernel, shared: Any, weight: Array, per_row: Any) -> Any:
        def term(i: Array) -> Any:
            fresh = jnp.arange(self._size) >= i * self._size - self._start(i)
            own = jax.tree.map(lambda values: self._cut(values, i), per_row)
            return kernel(self.block(i), jnp.where(fresh, self._cut(weight, i), 0), own, shared)

        if self.n_blocks == 1:
            return kernel(self.block(jnp.int32(0)), weight, per_row, shared)
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, jnp.int32(0)))
        lean = jax.checkpoint(term, prevent_cse=False)  # Reverse mode holds one block too.
        return lax.fori_loop(
            0, self.n_blocks, lambda i, running: add_compensated(running, lean(i)), (zero, zero)
        )[0]

    def _join(self, part: Callable[[Array], Array]) -> Array:
        if self.n_blocks == 1:
            return part(jnp.int32(0))
        like = jax.eval_shape(part, jnp.int32(0))
        lean = jax.checkpoint(part, prevent_cse=False)

        def write(i: Array, out: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(out, lean(i), self._start(i), 0)

        empty = jnp.zeros((self.shape[0], *like.shape[1:]), like.dtype)
        return lax.fori_loop(0, self.n_blocks, write, empty)

    def each(self, kernel: RowKernel, shared: Any) -> Array:
        return self._join(lambda i: kernel(self.block(i), shared))
