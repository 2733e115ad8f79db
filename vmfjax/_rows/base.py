"""What an algorithm may ask of data: sums over its rows, a value for each row, and a subset.

Dense, sparse, sharded and streamed rows all answer one block at a time, so every algorithm is
written once and none holds an N × K array.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import jax
import numpy as np
from jax.sharding import Sharding

from vmfjax._backend.placement import place_beside, to_device, to_host, transfers_are_guarded
from vmfjax._types import FloatDK, FloatKD, FloatN, FloatND, FloatNK, IntN, PyTree

# Sparse rows of at most this length can be made dense, a block at a time, to be centered.
NARROW = 64


class Block(Protocol):
    """A block of rows X, dense or sparse."""

    def matmul(self, columns: FloatDK) -> FloatNK:
        """X @ columns. The caller may overwrite the result."""

    def dot_by_label(self, vectors: FloatKD, labels: IntN) -> FloatN:
        """The product of each row with the vector that its label names."""

    def rmatmul(self, coefficients: FloatNK) -> FloatKD:
        """coefficientsᵀ @ X."""

    def segment_sum(self, labels: IntN, factors: FloatN, count: int) -> FloatKD:
        """For each label in range(count), the sum of its rows times their factors."""

    def dense(self) -> FloatND:
        """X itself, if `Rows.supports_centering`."""

    def centered(self, origins: FloatKD, labels: IntN) -> "Block":
        """Each row minus the origin that its label names, if `Rows.supports_centering`."""


# Kernels are module-level functions, so that passes can reuse their compilations.
SumKernel = Callable[[Block, FloatN, Any, Any], Any]  # (block, weight, per_row, shared)
RowKernel = Callable[..., Any]  # (block, shared, *per_row)


def heights_along(block: Block, axes: FloatDK) -> FloatNK:
    """The kernel that projects each row on some axes."""
    return block.matmul(axes)


def from_every_process(values: Any, several: bool) -> np.ndarray:
    """Stack a host array over the processes, if there are `several`."""
    values = np.asarray(values)
    if not several:
        return values[None]
    from jax.experimental.multihost_utils import process_allgather

    # As bytes, because JAX would narrow 64-bit numbers.
    gathered = process_allgather(np.frombuffer(values.tobytes(), np.uint8))
    return np.array(gathered).view(values.dtype).reshape(-1, *values.shape)


@dataclass(frozen=True, eq=False)
class Placement:
    """The layout of an array with a value for each row. A mesh would pad and shard it."""

    counts: tuple[int, ...]  # The rows that each process supplied.

    @property
    def own(self) -> slice:
        """This process's rows among all."""
        rank = jax.process_index() if len(self.counts) > 1 else 0
        return slice(sum(self.counts[:rank]), sum(self.counts[: rank + 1]))

    @property
    def n_own(self) -> int:
        return self.own.stop - self.own.start

    def from_every_process(self, values: Any) -> np.ndarray:
        return from_every_process(values, len(self.counts) > 1)

    def store(self, values: Any) -> Any:
        """Lay out one value for each own row in storage order, padded with zeros."""
        return values

    def unstore(self, values: Any) -> Any:
        """The inverse of `store`."""
        return values

    def fetch(self, values: Any) -> np.ndarray:
        """`unstore`, to the host."""
        return to_host(values)

    def home(self, *arrays: Any) -> Sharding | None:
        """Where the results belong, for rows and a model that are these `arrays`."""
        return place_beside(arrays)

    def call(self, compiled: Callable[..., Any], *args: Any) -> Any:
        return compiled(*(to_device(args, self.home(args)) if transfers_are_guarded() else args))


class Kind(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    sparse: bool

    @property
    def supports_centering(self) -> bool:
        """Whether a point can be subtracted from the rows, which tight clusters need."""
        return not self.sparse or self.shape[1] <= NARROW


class Rows(ABC):
    """N rows of length D, read as unit vectors.

    `width` is how many numbers a kernel works with for each row. It sets the size of blocks.
    """

    eager = False  # Whether Python and NumPy drive the algorithms, or they are compiled.
    on_device = True  # Whether kernels are compiled, or may run in NumPy.
    remote = False  # Whether a pass is slow to begin, so that a start should fetch its rows.
    calls_user = False  # Whether a pass runs the user's code, which must find BLAS as it was.
    short = 16  # Rows no longer than this are quickest to subtract from every center.

    @property
    @abstractmethod
    def kind(self) -> Kind: ...

    shape = property(lambda self: self.kind.shape)
    dtype = property(lambda self: self.kind.dtype)
    supports_centering = property(lambda self: self.kind.supports_centering)

    @property
    def placement(self) -> Placement:
        return Placement((self.shape[0],))

    @abstractmethod
    def sum_blocks(
        self, kernel: SumKernel, shared: PyTree, weight: Any, per_row: PyTree, width: int
    ) -> Any:
        """Add up `kernel` over blocks. It must give 0 for a row of weight 0.

        The caller may overwrite the result.
        """

    @abstractmethod
    def map_blocks(self, kernel: RowKernel, shared: PyTree, width: int, *per_row: PyTree) -> Any:
        """Join the per-row results of `kernel`, in storage order."""

    def take(self, weight: Any, most: int, width: int) -> tuple["Rows", FloatN]:
        """Gather the rows of positive weight, and their weights. There are at `most` that many.

        Rows of weight zero may be added. Sparse rows on a device are not gathered at all.
        """
        return self, weight

    @property
    def gathers(self) -> bool:
        """Whether `take` gathers its rows. If not, it returns them all, with the others masked."""
        return not self.kind.sparse

    def by_label(self) -> "Rows":
        """These rows, for a kernel that only sums them by label, and so forms no N × K array."""
        return self

    def ones(self) -> FloatN:
        """The weights of unweighted rows."""
        return np.ones(self.shape[0], self.dtype)

    def opened(self, weight: np.ndarray | None) -> "Rows":
        """Prepare these rows for one call, in which a row of weight 0 need have no direction."""
        return self

    def in_any_order(self) -> "Rows":
        """These rows, for a call whose arguments and results do not go by position."""
        return self

    def scales(self) -> FloatN | None:
        """The factor that brings each row to length 1, or None if the rows have that length."""
        return None

    def scaled(self, scales: Any) -> Self:
        """These rows with their `scales`, which the other methods rely on."""
        return self

    def for_many_passes(self) -> Self:
        """These scaled rows. If they are one block, that is made once and kept."""
        return self

    def has_direction(self) -> Any:
        """Whether each row has one. Only traced rows may lack it; blocks give them a stand-in."""
        return np.True_

    def rounded(self, count: int) -> int:
        """`count` components, rounded up so that similar fits share a compiled program."""
        return count

    def broadcast_from_first_process(self, tree: PyTree) -> Any:
        """The first process's copy of these host arrays. With one process, `tree` itself."""
        return tree


def summed_at_once(dim: int) -> int:
    """How many rows may be added with no compensation. In few dimensions κ feels the error most."""
    return max(8 * dim, 1024)


def ceil_div(a: Any, b: int) -> Any:
    return -(-a // b)


def round_up(size: int, bits: int, least_step: int = 1) -> int:
    """Round up to that many significant `bits`, so that similar sizes share a compilation."""
    step = max(1 << max(size.bit_length() - bits, 0), least_step)
    return ceil_div(size, step) * step
