"""What an algorithm may ask of data: sums over its rows, a value for each row, and a subset.

Dense, sparse, sharded and streamed rows all answer one block at a time, so every algorithm is
written once and none holds an N × K array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np

from vmfjax._backend import AnyArray, to_device, transfers_are_guarded

# Sparse rows this short can be made dense, a block at a time, to take differences.
NARROW = 64


class Block(Protocol):
    """Some rows X, of shape (n, D)."""

    def project(self, columns: AnyArray) -> AnyArray:
        """X @ columns: from (D, K) to (n, K). The caller may overwrite the result."""

    def project_own(self, vectors: AnyArray, labels: AnyArray) -> AnyArray:
        """The product of each row with the one of K vectors that its label names: (n,)."""

    def combine(self, coefficients: AnyArray) -> AnyArray:
        """coefficientsᵀ @ X: from (n, K) to (K, D)."""

    def group(self, labels: AnyArray, factors: AnyArray, count: int) -> AnyArray:
        """For each label in range(count), the sum of its rows times their factors: (count, D)."""

    def dense(self) -> AnyArray:
        """X itself, if `Rows.has_differences`."""

    def minus(self, origins: AnyArray, labels: AnyArray) -> "DifferenceBlock":
        """Each row less the origin that its label names, if `Rows.has_differences`."""


class DifferenceBlock(Block, Protocol):
    def squares(self) -> AnyArray:
        """The squared length of each row."""


# Kernels are module-level functions, so that streams can reuse their compilations.
SumKernel = Callable[[Block, AnyArray, Any, Any], Any]  # (block, weight, per_row, shared)
RowKernel = Callable[[Block, Any], Any]  # (block, shared)


@dataclass(frozen=True)
class Placement:
    """Where rows lie. Here they are in order, on one device; a mesh pads and spreads them."""

    n_own: int  # The number of rows that this process supplied.

    def numbers(self, xp: Any) -> AnyArray:
        """The row number at each storage position; −1 for padding."""
        return xp.arange(self.n_own, dtype=np.int32)

    def store(self, values: AnyArray) -> AnyArray:
        """Lay out one value for each own row in storage order, padded with zeros."""
        return values

    def unstore(self, values: AnyArray) -> AnyArray:
        """The inverse of `store`."""
        return values

    def from_every_process(self, values: Any) -> np.ndarray:
        """Stack a small host array over the processes that hold rows."""
        return np.asarray(values)[None]

    def call(self, compiled: Callable[..., Any], *args: Any) -> Any:
        return compiled(*(to_device(args) if transfers_are_guarded() else args))


class Rows(ABC):
    """N rows of length D, read as unit vectors.

    `width` is how many numbers a kernel works with for each row. It sets the size of blocks.
    """

    on_host = False  # Whether Python and NumPy drive the algorithms, or they are compiled.
    streamed = False

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def dtype(self) -> np.dtype: ...

    @property
    def has_differences(self) -> bool:
        """Whether blocks can subtract from their rows, which resolves tight clusters."""
        return True

    @property
    def placement(self) -> Placement:
        return Placement(self.shape[0])

    @abstractmethod
    def total(
        self, kernel: SumKernel, shared: Any, weight: AnyArray, per_row: Any, width: int
    ) -> Any:
        """Add up `kernel` over blocks. It must make nothing of rows that weigh zero."""

    @abstractmethod
    def each(self, kernel: RowKernel, shared: Any, width: int) -> Any:
        """Join the per-row results of `kernel`, in storage order."""

    def take(self, weight: AnyArray, most: int) -> tuple["Rows", AnyArray]:
        """The rows of positive weight, of which there are at `most` so many, with their weights.

        Rows of weight zero may remain.
        """
        return self, weight

    def weighted(self, weight: np.ndarray | None) -> "Rows":
        """Tell rows that are checked on every pass that those of weight 0 need no direction."""
        return self

    def normalized(self) -> Self:
        """Do the once-per-fit work that the other methods rely on."""
        return self


def summed_at_once(dim: int) -> int:
    """How many rows may be added with no compensation. In few dimensions κ feels the error most."""
    return max(8 * dim, 1024)


def ceil_div(a: AnyArray, b: int) -> AnyArray:
    return -(-a // b)
