"""Blocks of rows in the host's memory, multiplied by BLAS and SciPy."""

from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend.arrays import FEW_COLUMNS, dot
from vmfjax._rows.base import summed_at_once

_SMALL_PRODUCT = 10**6  # Up to so many multiplications, OpenBLAS does not first repack the rows.
SHORT = 8  # Rows no longer than this are stored by columns.


def _indicator(labels: np.ndarray, factors: np.ndarray, count: int) -> Any:
    """The sparse (count, n) matrix that has each row's factor at its label."""
    from scipy.sparse import csc_array

    return csc_array((factors, labels, np.arange(len(labels) + 1)), (count, len(labels)))


class DenseHostBlock(NamedTuple):
    """The unit rows x × scale. Keeping the scale apart spares a copy of the caller's rows."""

    x: np.ndarray
    scale: np.ndarray | None = None

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return values if self.scale is None else (values.T * self.scale).T

    def matmul(self, columns: np.ndarray) -> np.ndarray:
        """The product, in slabs of rows that are small enough for OpenBLAS's fast path."""
        x, (dim, width) = self.x, columns.shape
        height = _SMALL_PRODUCT // (dim * width)
        order: Any = "F" if dim <= SHORT and width <= FEW_COLUMNS else "C"
        if height < 32:
            return self._scaled(x @ columns)
        columns = np.ascontiguousarray(columns)
        product = np.empty((len(x), width), np.result_type(x, columns), order)
        if even := len(x) - len(x) % height:
            slabs = x[:even].reshape(-1, height, dim), product[:even].reshape(-1, height, width)
            np.matmul(slabs[0], columns, slabs[1])
        np.matmul(x[even:], columns, product[even:])
        return self._scaled(product)

    def dot_by_label(self, vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
        return self._scaled(dot(self.x, vectors.take(labels, axis=0)))

    def rmatmul(self, coefficients: np.ndarray) -> np.ndarray:
        """Sums over slabs of rows, which are added in float64 so that rounding does not grow."""
        x, coefficients = self.x, self._scaled(coefficients)
        height = summed_at_once(x.shape[1])
        if len(x) < 2 * height:
            return coefficients.T @ x
        even = len(x) - len(x) % height
        slabs = coefficients[:even].T.reshape(len(coefficients.T), -1, height).swapaxes(0, 1)
        sums = slabs @ x[:even].reshape(-1, height, x.shape[1])
        return sums.sum(axis=0, dtype=np.float64) + coefficients[even:].T @ x[even:]

    def segment_sum(self, labels: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
        """By `bincount` for short rows, a sparse product for large blocks, or else a dense one."""
        x, factors = self.x, self._scaled(factors)
        if 4 * np.count_nonzero(factors != 0) < len(x):
            kept = np.flatnonzero(factors)
            x, labels, factors = x[kept], labels[kept], factors[kept]
        if x.shape[1] <= 4:
            sums = [np.bincount(labels, factors * column, count) for column in x.T]
            return np.stack(sums, axis=1)
        if count * x.size > 2**21:
            slabs = np.arange(len(x)) // max(summed_at_once(x.shape[1]), 16 * count)
            sums = _indicator(labels + count * slabs, factors, count * (slabs[-1] + 1)) @ x
            return sums.reshape(-1, count, x.shape[1]).sum(axis=0) if slabs[-1] else sums
        return DenseHostBlock(x).rmatmul(((labels == np.arange(count)[:, None]) * factors).T)

    def dense(self) -> np.ndarray:
        return self._scaled(self.x)

    def centered(self, origins: np.ndarray, labels: np.ndarray) -> "DenseHostBlock":
        origins = origins.astype(np.result_type(origins, self.x), copy=False)
        by_columns = self.x.shape[1] <= SHORT
        own = origins.T.take(labels, axis=1).T if by_columns else origins.take(labels, axis=0)
        return DenseHostBlock(np.subtract(self.dense(), own, out=own))

    def span(self, index: Any) -> "DenseHostBlock":
        return DenseHostBlock(self.x[index], None if self.scale is None else self.scale[index])

    def rows(self, index: np.ndarray) -> np.ndarray:
        return self.span(index).dense()


class SparseHostBlock(NamedTuple):
    x: Any  # CSR

    def matmul(self, columns: np.ndarray) -> np.ndarray:
        return self.x @ columns

    def dot_by_label(self, vectors: np.ndarray, labels: np.ndarray) -> np.ndarray:
        x = self.x
        terms = x.data * vectors[labels.repeat(np.diff(x.indptr)), x.indices]
        return np.add.reduceat(terms, x.indptr[:-1])  # No row is empty.

    def rmatmul(self, coefficients: np.ndarray) -> np.ndarray:
        return (self.x.T @ coefficients).T

    def segment_sum(self, labels: np.ndarray, factors: np.ndarray, count: int) -> np.ndarray:
        x, lengths = self.x, np.diff(self.x.indptr)
        # All entries form one sparse row whose columns repeat. SciPy adds those up in `toarray`.
        places = x.indices * np.int32(count) + labels.astype(np.int32).repeat(lengths)
        flat = x.data * factors.repeat(lengths), places, [0, x.nnz]
        return type(x)(flat, (1, x.shape[1] * count)).toarray().reshape(-1, count).T

    def dense(self) -> np.ndarray:
        return self.x.toarray()

    def centered(self, origins: np.ndarray, labels: np.ndarray) -> DenseHostBlock:
        return DenseHostBlock(self.dense()).centered(origins, labels)

    def span(self, index: slice) -> "SparseHostBlock":
        return self if index == slice(0, self.x.shape[0]) else SparseHostBlock(self.x[index])

    def rows(self, index: np.ndarray) -> Any:
        return self.x[index]
