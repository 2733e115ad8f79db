"""Dense rows on a device. They are scaled to unit length a block at a time, and never copied."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._arrays import dot, nan_unless, rescaled
from vmfjax._backend import matmul
from vmfjax._rows.base import Rows, ceil_div, summed_at_once
from vmfjax._rows.device.blocked import BlockedRows

_BLOCK_ENTRIES = 2**20  # A block should stay in cache between its two products.


class DenseBlock(NamedTuple):
    x: Array

    def project(self, columns: Array) -> Array:
        return matmul(self.x, columns)

    def project_own(self, vectors: Array, labels: Array) -> Array:
        return dot(self.x, vectors[labels])

    def combine(self, coefficients: Array) -> Array:
        # Left to fold the transpose into the product, XLA picks a slower kernel.
        return matmul(lax.optimization_barrier(coefficients.T), self.x)

    def group(self, labels: Array, factors: Array, count: int) -> Array:
        return jax.ops.segment_sum(self.x * factors[:, None], labels, count)

    def dense(self) -> Array:
        return self.x

    def minus(self, origins: Array, labels: Array) -> "DenseBlock":
        return DenseBlock(self.x - origins[labels])

    def squares(self) -> Array:
        return dot(self.x, self.x)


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
        if not isinstance(n_rows, int):  # It is symbolic, for `jax.export`.
            return 1
        return ceil_div(n_rows, min(max(_BLOCK_ENTRIES // dim, 256), summed_at_once(dim)))

    def block_entries(self, width: int) -> int:
        return self.height * (self.shape[1] + width) + width * self.shape[1]

    def normalized(self) -> Self:
        # The barrier keeps XLA from working through constant rows as it compiles.
        rows = replace(self, x=lax.optimization_barrier(self.x))
        return replace(rows, scale=rows.join(lambda i: _inverse_length(rows.cut(rows.x, i)), 1))

    def block(self, i: Array) -> DenseBlock:
        assert self.scale is not None
        return DenseBlock(self.cut(self.x, i) * self.cut(self.scale, i)[:, None])

    def take(self, weight: Array, most: int) -> tuple[Rows, Array]:
        assert self.scale is not None
        index = jnp.flatnonzero(weight > 0, size=most)
        kept = jnp.where(jnp.arange(most) < jnp.count_nonzero(weight), weight[index], 0)
        return DenseRows(self.x[index], self.scale[index]), kept
