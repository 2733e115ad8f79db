"""Dense rows on a device. They are scaled to unit length a block at a time."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._backend.arrays import HIGHEST, by_label, dot, matmul, one_hot, top_k
from vmfjax._masking import stand_in
from vmfjax._rows.base import Kind, ceil_div, summed_at_once
from vmfjax._rows.device.blocked import BlockedRows
from vmfjax._types import FloatDK, FloatKD, FloatN, FloatND, FloatNK, IntN

_BLOCK_ENTRIES = 2**20  # A block should stay in cache between its two products.
_ALIGNMENT = 8  # A GPU's products copy a block whose height is no multiple of this, to pad it.
_SHORT = 16


class DenseBlock(NamedTuple):
    x: Array

    def matmul(self, columns: FloatDK) -> FloatNK:
        if self.x.shape[1] > _SHORT or columns.shape[1] > 32:
            return matmul(self.x, columns)
        # With so little to each row, what follows vectorizes only if the rows run along memory.
        # Without the barrier, XLA picks a kernel that is twice as slow under `vmap`.
        turned = lax.optimization_barrier(columns.T)
        # A 1 that XLA cannot foresee stands between each transpose and the product, or its
        # derivative. XLA would otherwise merge them, and can abort on the layout that results.
        one = lax.optimization_barrier(jnp.ones((), self.x.dtype))
        return (jnp.inner(turned * one, self.x, precision=HIGHEST) * one).T

    def dot_by_label(self, vectors: FloatKD, labels: IntN) -> FloatN:
        return dot(self.x, vectors[labels])

    def rmatmul(self, coefficients: FloatNK) -> FloatKD:
        return matmul(coefficients.T, self.x)

    def segment_sum(self, labels: IntN, factors: FloatN, count: int) -> FloatKD:
        return by_label(
            count,
            lambda: jax.ops.segment_sum(self.x * factors[:, None], labels, count),
            lambda: self.rmatmul(one_hot(factors, labels, count)),
        )

    def dense(self) -> FloatND:
        return self.x

    def centered(self, origins: FloatKD, labels: IntN) -> "DenseBlock":
        return DenseBlock(self.x - origins[labels])


def _inverse_length(x: Array) -> Array:
    """NaN for a row that has no direction."""
    largest = lax.stop_gradient(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x))).max(axis=1)
    usable = (largest > 0) & (1 / largest > 0)
    scale = 1 / jnp.where(usable, largest, 1)  # So that the squares stay in range.
    y = stand_in(usable, x, 1) * scale[:, None]
    return jnp.where(usable, scale / jnp.sqrt(dot(y, y)), jnp.nan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class DenseRows(BlockedRows):
    x: Array
    scale: Array | None = None
    n_used: Array | None = None
    fixed_height: int | None = field(default=None, metadata={"static": True})
    is_unit: bool = field(default=False, metadata={"static": True})  # Whether `x` is scaled.

    @property
    def kind(self) -> Kind:
        return Kind(self.x.shape, self.x.dtype, False)

    @property
    def height(self) -> int:
        n_rows, dim = self.shape
        if self.fixed_height or not isinstance(n_rows, int):  # It is symbolic for `jax.export`.
            return self.fixed_height or n_rows
        count = ceil_div(n_rows, min(max(_BLOCK_ENTRIES // dim, 256), summed_at_once(dim)))
        return min(_ALIGNMENT * ceil_div(n_rows, _ALIGNMENT * count), n_rows)

    @property
    def n_blocks(self) -> int:
        return ceil_div(self.shape[0], self.height) if isinstance(self.shape[0], int) else 1

    def block_entries(self, width: int) -> int:
        return (
            self.height * (2 * self.shape[1] + 3 * width) + min(width, self.height) * self.shape[1]
        )

    @partial(jax.checkpoint, prevent_cse=False)  # Reverse mode would store copies of the rows.
    def scales(self) -> FloatN:
        # The barrier keeps XLA from working through constant rows as it compiles.
        x = lax.optimization_barrier(self.x)
        return self.join(lambda i: _inverse_length(self.cut(x, i)), 1)

    def scaled(self, scales: Array) -> Self:
        return replace(self, scale=scales)

    def for_many_passes(self) -> Self:
        if self.n_blocks > 1:
            return self
        return replace(self, x=self.block(jnp.int32(0)).x, is_unit=True)

    def block(self, i: Array) -> DenseBlock:
        if self.is_unit:
            return DenseBlock(self.cut(self.x, i))
        assert self.scale is not None
        scale = self.cut(self.scale, i)
        usable = ~jnp.isnan(scale)
        x = stand_in(usable, self.cut(self.x, i), self.shape[1] ** -0.5)
        return DenseBlock(x * jnp.where(usable, scale, 1)[:, None])

    def has_direction(self) -> Array:
        assert self.scale is not None
        return ~jnp.isnan(self.scale)

    def take(self, weight: Array, most: int, width: int) -> tuple["DenseRows", Array]:
        assert self.scale is not None
        # Blocks of the same height as here let XLA compile the same kernels for both.
        height = min(self.height, _ALIGNMENT * ceil_div(most, _ALIGNMENT))
        most, n_used = ceil_div(most, height) * height, (weight > 0).sum(dtype=np.int32)
        index = top_k(jnp.sign(weight), min(most, len(weight)))[1]  # Ties are taken in order.
        index = jnp.pad(index, (0, most - len(index)))
        kept = jnp.where(jnp.arange(most) < n_used, weight[index], 0)
        return DenseRows(self.x[index], self.scale[index], n_used, height, self.is_unit), kept
