"""Squared distances that stay accurate in tight clusters.

‖x − m‖² = 2 − 2 x·m is one matrix product, but rounding leaves nothing of it once x is close to
m. So for tight clusters each row's nearest center a, its anchor, is subtracted from it first:

    ‖x − m‖² = ‖x − a‖² − 2 (x − a)·(m − a) + ‖m − a‖².

Every term is small where the sum is. That takes three products in place of one, and is done
only when some cluster needs it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from vmfjax._backend import namespace, on_host
from vmfjax._backend.arrays import dot, matmul, pair_differences, weighted_sums
from vmfjax._backend.control import map_rows
from vmfjax._em.assignment import argmax_and_max
from vmfjax._rows.base import Block, Rows, ceil_div
from vmfjax._rows.data import Data, RowSummary
from vmfjax._types import BoolK, Flag, FloatK, FloatKD, FloatKK, FloatNK, FloatNKD, IntN

T = TypeVar("T")

_FEW_DIFFERENCES = 2**20  # An array of differences with this many entries counts as small.
_LARGEST_TABLE = 2**24  # No K × K table has more entries.
_FEW_COORDINATES = 512  # Up to this K × D, differences compile sooner than anchors, and run faster.


def tight_variance(dtype: np.dtype) -> float:
    """The mean squared distance below which a plain product loses over half of its digits."""
    return 4 * float(np.finfo(dtype).eps) ** 0.5


def rounding_variance(dtype: np.dtype) -> float:
    """The 1 − r² of unit vectors that differ only by rounding."""
    return (8 * float(np.finfo(dtype).eps)) ** 2


def finest_variance(rows: Rows | RowSummary) -> float:
    """The 1 − r² below which rows cannot be told from identical ones."""
    eps = float(np.finfo(rows.dtype).eps)
    return rounding_variance(rows.dtype) if rows.supports_centering else 256 * eps


def is_collapsed(rows: RowSummary, variances: FloatK) -> BoolK:
    return variances <= 1.01 * finest_variance(rows)


def is_tight(kappa: FloatK, dim: int) -> Flag:
    """Whether any κ is too large for a plain product. Its error is about κ × eps nats."""
    return namespace(kappa).any(kappa > min(dim - 1, 100) / tight_variance(kappa.dtype))


def _by_differences(some: FloatKD, points: FloatKD) -> FloatNK:
    if points.size * len(some) <= _FEW_DIFFERENCES:
        return dot(difference := some[:, None] - points[None], difference)
    return map_rows(lambda row: dot(difference := points - row[None], difference), some)


def _by_product(some: FloatKD, points: FloatKD) -> FloatNK:
    squares = matmul(-2 * some, points.T)
    squares += dot(points, points)[None]
    squares += dot(some, some)[:, None]
    return namespace(squares).maximum(squares, 0)


def _refined_where_close(some: FloatKD, points: FloatKD) -> FloatNK:
    """On the host: a product for all the pairs, and then differences for those that are close."""
    squares: Any = _by_product(some, points)
    close = np.argwhere(squares < 8 * tight_variance(squares.dtype))
    for pairs in np.array_split(close, 1 + close.size * some.shape[1] // _FEW_DIFFERENCES):
        squares[*pairs.T] = dot(difference := some[pairs[:, 0]] - points[pairs[:, 1]], difference)
    return squares


def _exact(some: FloatKD, points: FloatKD) -> FloatNK:
    return (_refined_where_close if on_host(some, points) else _by_differences)(some, points)


def separations(data: Data, some: FloatKD, points: FloatKD, tight: Flag) -> FloatNK:
    """The squared distance from each of `some` points to each of `points`.

    Unless `tight`, it may have an absolute error of a few eps.
    """
    if points.size * len(some) <= _FEW_DIFFERENCES:
        return _by_differences(some, points)
    return data.if_needed(tight, lambda: _exact(some, points), lambda: _by_product(some, points))


def in_parts(f: Callable[..., T], *arrays: Any) -> T:
    """Join `f` over chunks of arrays of one length K, so that `f` may form a chunk × K array."""
    count = len(arrays[0])
    if (n_chunks := ceil_div(count * count, _FEW_DIFFERENCES)) == 1:
        return f(*arrays)
    size, xp = ceil_div(count, n_chunks), namespace(*arrays)
    chunks = xp.minimum(xp.arange(n_chunks * size, dtype=np.int32), count - 1).reshape(-1, size)
    parts = map_rows(lambda index: f(*(a[index] for a in arrays)), chunks)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], parts)


def any_are_close(directions: FloatKD) -> Flag:
    """Whether a plain product would blur the boundary between two of these unit vectors."""
    close = 1 - tight_variance(directions.dtype) / 16
    counts = in_parts(lambda some: (matmul(some, directions.T) > close).sum(axis=1), directions)
    return (counts > 1).any()


class Anchored(NamedTuple):
    """Rows from which their nearest center, or anchor, has been subtracted."""

    distances: FloatNK  # Squared.
    points: FloatKD
    anchors: IntN
    offsets: Block

    def rmatmul(self, responsibilities: FloatNK) -> FloatKD:
        """Σ responsibilities × (x − m), for each center m."""
        # x − m = (x − anchor) + (anchor − m), and the second part is 0 for nearly all the weight.
        xp = namespace(responsibilities)
        at_anchor = self.anchors[:, None] == xp.arange(len(self.points))[None]
        away = xp.where(at_anchor, 0, responsibilities)
        moved = matmul(away.T, self.points[self.anchors])
        return self.offsets.rmatmul(responsibilities) + (
            moved - away.sum(axis=0)[:, None] * self.points
        )


class Subtracted(NamedTuple):
    """Short rows minus every center. For short rows that is quicker than using anchors."""

    distances: FloatNK
    differences: FloatNKD

    def rmatmul(self, responsibilities: FloatNK) -> FloatKD:
        return weighted_sums(responsibilities, self.differences)


class Centers(NamedTuple):
    """Points from which `locate` measures the exact distance of each row."""

    points: FloatKD
    # The squared distance between each two points. It is None if no anchors are needed, and empty
    # if there are so many points that each block computes the part that it needs.
    separations: FloatKK | None

    @classmethod
    def of(cls, data: Data, points: FloatKD) -> "Centers":
        direct = data.dim <= data.rows.short and points.size <= _FEW_DIFFERENCES // 64
        direct |= not data.rows.eager and points.size <= _FEW_COORDINATES
        if direct:
            return cls(points, None)
        count, n_rows = len(points), data.rows.shape[0]
        if count * points.size <= 64 * _FEW_DIFFERENCES:
            return cls(points, _by_differences(points, points))
        # On a device, a block's own part of the table is slow, so the whole is worth its memory.
        few_rows = isinstance(n_rows, int) and 2 * n_rows < count
        if data.rows.on_device and count**2 <= _LARGEST_TABLE and not few_rows:
            return cls(points, _exact(points, points))
        return cls(points, points[:0, :0])

    @property
    def width(self) -> int:
        """The numbers that `locate` works with for each row."""
        return self.points.size if self.separations is None else 2 * len(self.points)

    def _from(self, block: Block, anchors: IntN, separations: FloatKK) -> Anchored:
        offsets = block.centered(self.points, anchors)
        xp, products = namespace(anchors), offsets.matmul(self.points.T)
        products -= xp.take_along_axis(products, anchors[:, None], axis=1)
        products *= -2
        if separations.size:
            products += separations[anchors]
        else:
            products += _exact(self.points[anchors], self.points)
        products += dot(offsets.dense(), offsets.dense())[:, None]
        return Anchored(products, self.points, anchors, offsets)

    def locate(self, block: Block) -> Anchored | Subtracted:
        if self.separations is None:
            differences = pair_differences(block.dense(), self.points)
            return Subtracted(dot(differences, differences), differences)
        # A plain product finds the right neighbourhood, and from there the nearest center.
        nearby = self._from(block, argmax_and_max(block.matmul(self.points.T))[0], self.separations)
        return self._from(block, argmax_and_max(-nearby.distances)[0], self.separations)
