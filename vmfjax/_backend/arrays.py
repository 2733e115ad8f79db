"""The operations on arrays that NumPy and JAX spell differently, or do best in different ways."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vmfjax._backend import control, namespace, on_host
from vmfjax._types import Array, FloatK, FloatN, FloatNK, FloatNKD, IntN

FEW_COLUMNS = 48  # With at most this many columns, NumPy reduces the transpose faster.


T = TypeVar("T")


# Accelerators otherwise multiply float32 matrices with as few as 8 mantissa bits.
HIGHEST = lax.Precision.HIGHEST
FEW_LABELS = 8  # With at most this many, a one-hot product is as fast as a scatter.


def replace_rows(matrix: Array, chosen: Array, others: Array) -> Array:
    """`matrix`, with the `chosen` rows from `others`. The host copies nothing if none is."""
    if on_host(chosen) and not chosen.any():
        return matrix
    return namespace(matrix, chosen).where(chosen[..., None], others, matrix)


def dot(a: Any, b: Any) -> Any:
    """The dot product along the last axis."""
    if not on_host(a, b):
        return jnp.sum(a * b, axis=-1)
    # `vecdot` is faster for long rows and `einsum` for short ones.
    # BLAS also adds long rows more accurately.
    contiguous = a.shape[-1] > 32 and a.strides[-1] == a.itemsize
    return np.vecdot(a, b) if contiguous else np.einsum("...i,...i->...", a, b)


def matmul(a: Array, b: Array) -> Any:
    return a @ b if on_host(a, b) else jnp.matmul(a, b, precision=HIGHEST)


def solve_triangular(lower: Array, vector: Array, transpose: bool) -> Array:
    if on_host(lower, vector):
        return np.linalg.solve(lower.T if transpose else lower, vector)
    return lax.linalg.triangular_solve(
        lower, vector[:, None], left_side=True, lower=True, transpose_a=transpose
    )[:, 0]


def transposed(matrix: Array) -> Array:
    """`matrix.T`, laid out once for many products."""
    return np.ascontiguousarray(matrix.T) if on_host(matrix) else matrix.T


def sum_along(matrix: Array, axis: int) -> Array:
    """`matrix.sum(axis)`. On the host, BLAS is five times as fast if the rows are short."""
    if not isinstance(matrix, np.ndarray) or matrix.flags.f_contiguous or matrix.shape[1] > 1024:
        return matrix.sum(axis)
    ones = np.ones(matrix.shape[axis], matrix.dtype)
    return matrix @ ones if axis else ones @ matrix


def pair_differences(a: Array, b: Array) -> FloatNKD:
    """a[n] − b[k] for every n and k. It is meant for short rows."""
    return np.subtract(a[:, None], b[None], order="F") if on_host(a, b) else a[:, None] - b[None]


def weighted_sums(shares: FloatNK, vectors: FloatNKD) -> Array:
    if on_host(shares, vectors):
        return np.einsum("nk,nkd->kd", shares, vectors)
    return (shares[..., None] * vectors).sum(axis=0)


def one_hot(values: FloatN, labels: IntN, count: int) -> FloatNK:
    """Each value in the column that its label names."""
    return jnp.where(
        labels[:, None] == np.arange(count, dtype=labels.dtype)[None], values[:, None], 0
    )


def by_label(count: int, scatter: Callable[[], T], with_one_hot: Callable[[], T]) -> T:
    """One of two ways to sum rows by their labels, of which there are `count`.

    A scatter does the least work. But on a GPU its order is not fixed, and with
    `xla_gpu_deterministic_ops` it becomes a loop over the rows.
    """
    return with_one_hot() if count <= FEW_LABELS else control.per_platform(scatter, with_one_hot)


def segment_sum(values: FloatN, labels: IntN, count: int) -> FloatK:
    """The sum of the `values` that bear each label in range(count)."""
    if on_host(values, labels):
        return np.bincount(labels, values, count).astype(values.dtype)
    return by_label(
        count,
        lambda: jax.ops.segment_sum(values, labels, count, mode="promise_in_bounds"),
        lambda: one_hot(values, labels, count).sum(axis=0),
    )


def segment_max(values: FloatN, labels: IntN, count: int) -> FloatK:
    if not on_host(values, labels):
        return jax.ops.segment_max(values, labels, count, mode="promise_in_bounds")
    largest = np.full(count, -np.inf, values.dtype)
    np.maximum.at(largest, labels, values)
    return largest


def top_k(values: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest values along the last axis, in falling order, and where they are.

    Of equal values, the first comes first.
    """
    if not isinstance(values, np.ndarray):
        largest, places = lax.top_k(values, count)
        return largest, places.astype(np.uint32)
    index = np.sort(np.argpartition(values, -count)[..., -count:])
    # The partition takes any of the values that tie for the last place.
    least = np.take_along_axis(values, index, -1).min(axis=-1, keepdims=True)
    if np.count_nonzero(eligible := values >= least) != index.size:
        tied, above = eligible.sum(axis=-1) > count, values > least
        ranks = np.uint8(2) - above[tied] - eligible[tied]
        index[tied] = np.argsort(ranks, kind="stable")[..., :count]
    found = np.take_along_axis(values, index, -1)
    order = np.argsort(-found, kind="stable")
    return np.take_along_axis(found, order, -1), np.take_along_axis(index, order, -1)


def largest_few(values: Array, count: int) -> Array:
    """The places that `top_k` gives, for finite values. XLA would sort them all to find a few."""
    if on_host(values):
        return top_k(values, count)[1]

    def take(rest: Array, _: None) -> tuple[Array, Array]:
        place = lax.argmax(rest, 0, np.uint32)
        return jnp.where(np.arange(len(rest), dtype=np.uint32) == place, -np.inf, rest), place

    return lax.scan(take, values, length=count)[1]


def set_at(array: Array, index: Array | tuple[slice, int] | int, value: Array) -> Array:
    """`array` with `value` at `index`. As if it were donated, `array` must not be used again."""
    if not on_host(array, value) or isinstance(index, jax.Array):
        return jnp.asarray(array).at[index].set(value, wrap_negative_indices=False)
    array[index] = value
    return array


def lgamma(x: Array) -> Array:
    return np.vectorize(math.lgamma, [x.dtype])(x) if on_host(x) else lax.lgamma(x)


def materialize(x: jax.Array, like: jax.Array) -> jax.Array:
    """Make XLA compute `x` once and store it. If `x` is a tangent, its cotangent is stored too.

    On a CPU, XLA computes a row's cheap values again for each of its entries, and then does not
    vectorize. It stores a quotient, so this divides by a 1 that it cannot foresee, which is made
    from `like`: any primal value that is not negative.
    """
    return x / jnp.where(like < 0, lax.stop_gradient(like), 1)
