"""Dense rows. They are scaled to unit length a block at a time, so the data is never copied."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._arrays import HIGHEST, dot, nan_unless, rescaled
from vmfjax._rows.base import BlockedRows

_BLOCK_ENTRIES = 2**20  # A block should stay in cache between its two products.


class DenseBlock(NamedTuple):
    x: Array

    def project(self, columns: Array) -> Array:
        return jnp.matmul(self.x, columns, precision=HIGHEST)

    def combine(self, coefficients: Array) -> Array:
        # Left to fold the transpose into the product, XLA picks a slower kernel.
        return jnp.matmul(lax.optimization_barrier(coefficients.T), self.x, precision=HIGHEST)

    def group(self, labels: Array, count: int) -> Array:
        return jax.ops.segment_sum(self.x, labels, count)

    def scaled(self, factors: Array) -> "DenseBlock":
        return DenseBlock(self.x * factors[:, None])


def _inverse_length(x: Array) -> Array:
    y, scale = rescaled(x)
    inverse = 1 / (scale * jnp.sqrt(dot(y, y)))
    return nan_unless((inverse > 0) & (inverse < jnp.inf), inverse)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseRows(BlockedRows):
    x: Array
    scale: Array | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.x.shape[0], self.x.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.x.dtype

    @property
    def n_blocks(self) -> int:
        n_rows, dim = self.shape
        # Sums within a block are not compensated, and in few dimensions κ feels their error most.
        most = max(8 * dim, 1024)
        return -(-n_rows // min(max(_BLOCK_ENTRIES // dim, 256), most))

    @property
    def block_height(self) -> int:
        return self._size

    def normalized(self) -> Self:
        return replace(self, scale=self._join(lambda i: _inverse_length(self._cut(self.x, i))))

    def block(self, i: Array) -> DenseBlock:
        assert self.scale is not None
        return DenseBlock(self._cut(self.x, i) * self._cut(self.scale, i)[:, None])
