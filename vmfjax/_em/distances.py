"""Squared distances that stay accurate in tight clusters.

‖x − m‖² = 2 − 2 x·m is one matrix product, but rounding leaves nothing of it once x is close to
m. So for tight clusters each row's nearest center a, its anchor, is subtracted from it first:

    ‖x − m‖² = ‖x − a‖² − 2 (x − a)·(m − a) + ‖m − a‖².

Every term is small where the sum is. That takes three products in place of one, and is done
only when some cluster needs it.
"""

from typing import NamedTuple

import numpy as np

from vmfjax._backend import (
    dot,
    map_rows,
    matmul,
    namespace,
    pair_differences,
    weighted_sums,
)
from vmfjax._em.assignment import argmax_and_max
from vmfjax._rows.base import Block, Rows
from vmfjax._rows.data import Data, RowSummary
from vmfjax._types import Flag, FloatK, FloatKD, FloatKK, FloatNK, FloatNKD, IntN

_FEW_DIFFERENCES = 2**20  # An array of differences with this many entries counts as small.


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


def is_tight(kappa: FloatK, dim: int) -> Flag:
    """Whether any κ is too large for a plain product. Its error is about κ × eps nats."""
    return namespace(kappa).any(kappa > min(dim - 1, 100) / tight_variance(kappa.dtype))


def _by_differences(points: FloatKD) -> FloatKK:
    if points.size * len(points) <= _FEW_DIFFERENCES:
        return dot(difference := points[:, None] - points[None], difference)
    return map_rows(lambda row: dot(difference := points - row[None], difference), points)


def separations(data: Data, points: FloatKD, tight: Flag) -> FloatKK:
    """The squared distance between each two points; to within a few eps, unless `tight`."""

    def by_product() -> FloatKK:
        squares = dot(points, points)
        return data.xp.maximum(squares[:, None] + squares[None] - 2 * matmul(points, points.T), 0)

    if points.size * len(points) <= _FEW_DIFFERENCES:
        return _by_differences(points)
    return data.if_needed(tight, lambda: _by_differences(points), by_product)


def any_are_close(directions: FloatKD) -> Flag:
    """Whether a plain product would blur the boundary between two of these unit vectors."""
    close = matmul(directions, directions.T) > 1 - tight_variance(directions.dtype) / 16
    return close.sum() > len(directions)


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
        moved = matmul(matmul(away.T, at_anchor.astype(responsibilities.dtype)), self.points)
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
    separations: FloatKK | None  # Squared; None if no anchors are needed.

    @classmethod
    def of(cls, data: Data, points: FloatKD) -> "Centers":
        direct = data.dim <= data.rows.short and points.size <= _FEW_DIFFERENCES // 64
        return cls(points, None if direct else _by_differences(points))

    @property
    def width(self) -> int:
        """The numbers that `locate` works with for each row."""
        return self.points.size if self.separations is None else 2 * len(self.points)

    def _from(self, block: Block, anchors: IntN, separations: FloatKK) -> Anchored:
        offsets = block.centered(self.points, anchors)
        xp, products = namespace(anchors), offsets.matmul(self.points.T)
        products -= xp.take_along_axis(products, anchors[:, None], axis=1)
        products *= -2
        products += separations[anchors]
        products += dot(offsets.dense(), offsets.dense())[:, None]
        return Anchored(products, self.points, anchors, offsets)

    def locate(self, block: Block) -> Anchored | Subtracted:
        if self.separations is None:
            differences = pair_differences(block.dense(), self.points)
            return Subtracted(dot(differences, differences), differences)
        # A plain product finds the right neighbourhood, and from there the nearest center.
        nearby = self._from(block, argmax_and_max(block.matmul(self.points.T))[0], self.separations)
        return self._from(block, argmax_and_max(-nearby.distances)[0], self.separations)
