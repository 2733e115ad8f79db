"""Squared distances that stay accurate in tight clusters.

‖x − m‖² = 2 − 2 x·m is one matrix product, but rounding leaves nothing of it once x is close to
m. So for tight clusters each row is first taken from its anchor a, the center nearest to it:

    ‖x − m‖² = ‖x − a‖² − 2 (x − a)·(m − a) + ‖m − a‖².

Every term is small where the sum is. That takes three products in place of one, and is done
only when some cluster needs it.
"""

from typing import Any, NamedTuple

import numpy as np

from vmfjax._arrays import dot
from vmfjax._backend import AnyArray, map_rows, matmul, namespace, on_host
from vmfjax._rows.base import Block, DifferenceBlock


def tight_spread(dtype: Any) -> float:
    """The mean squared distance below which a plain product loses over half of its digits."""
    return 4 * float(np.finfo(dtype).eps) ** 0.5


def is_tight(kappa: AnyArray, dim: int) -> AnyArray:
    """Whether any κ is too large for a plain product. Its error is about κ × eps nats."""
    return (kappa > min(dim - 1, 100) / tight_spread(kappa.dtype)).any()


def separations(a: AnyArray, b: AnyArray) -> AnyArray:
    """The squared distance between each row of `a` and each of `b`, by differences."""
    if a.size * len(b) <= 2**20:
        return dot(difference := a[:, None] - b[None], difference)
    return map_rows(lambda row: dot(difference := b - row[None], difference), a)


def rough_separations(a: AnyArray, b: AnyArray) -> AnyArray:
    """The same by one product, to within a few eps."""
    return dot(a, a)[:, None] + dot(b, b)[None] - 2 * matmul(a, b.T)


def any_are_close(directions: AnyArray) -> AnyArray:
    """Whether a plain product would blur the boundary between two of these unit vectors."""
    close = matmul(directions, directions.T) > 1 - tight_spread(directions.dtype) / 16
    return close.sum() > len(directions)


def harden(scores: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The first argmax and the maximum of each row. With a NaN, the maximum is NaN."""
    xp, count = namespace(scores), scores.shape[1]
    if on_host(scores) and (scores.flags.c_contiguous or count > 255):
        labels = scores.argmax(axis=1)
        return labels, scores[np.arange(len(labels)), labels]
    # Two plain reductions vectorize, and neither library's argmax does in this layout.
    top = scores.max(axis=1)
    countdown = xp.arange(count, 0, -1, dtype=np.uint8 if xp is np else scores.dtype)[None]
    first = ((scores == top[:, None]) * countdown).max(axis=1)
    if xp is np:
        return (count - np.maximum(first, 1)).astype(np.intp), top
    return count - xp.maximum(first, 1).astype(np.int32), xp.where(first > 0, top, np.nan)


class Anchored(NamedTuple):
    """Rows, each taken from its nearest center."""

    distances: AnyArray  # (n, K), squared
    points: AnyArray  # (K, D)
    anchors: AnyArray  # (n,)
    offsets: DifferenceBlock

    def combine(self, shares: AnyArray) -> AnyArray:
        """Σ shares × (x − m), for each center m."""
        # x − m = (x − anchor) + (anchor − m), and the second part is 0 for nearly all the weight.
        xp = namespace(shares)
        at_anchor = self.anchors[:, None] == xp.arange(len(self.points))[None]
        away = xp.where(at_anchor, 0, shares)
        moved = matmul(matmul(away.T, at_anchor.astype(shares.dtype)), self.points)
        return self.offsets.combine(shares) + (moved - away.sum(axis=0)[:, None] * self.points)


class Subtracted(NamedTuple):
    """Short rows, each taken from every center, which for them is quicker than anchors."""

    distances: AnyArray
    differences: AnyArray  # (n, K, D)

    def combine(self, shares: AnyArray) -> AnyArray:
        if on_host(shares):
            return np.einsum("nk,nkd->kd", shares, self.differences)
        return (shares[..., None] * self.differences).sum(axis=0)


class Centers(NamedTuple):
    points: AnyArray  # (K, D)
    separations: AnyArray  # (K, K), squared; None if no anchors are needed

    @classmethod
    def of(cls, points: AnyArray) -> "Centers":
        short = points.shape[1] <= (8 if on_host(points) else 16)
        return cls(points, None if short else separations(points, points))

    def _from(self, block: Block, anchors: AnyArray) -> Anchored:
        offsets = block.minus(self.points, anchors)
        xp, products = namespace(anchors), offsets.project(self.points.T)
        products -= xp.take_along_axis(products, anchors[:, None], axis=1)
        products *= -2
        products += self.separations[anchors]
        products += offsets.squares()[:, None]
        return Anchored(products, self.points, anchors, offsets)

    def locate(self, block: Block) -> Anchored | Subtracted:
        if self.separations is None:
            pair = block.dense()[:, None], self.points[None]
            differences = np.subtract(*pair, order="F") if on_host(*pair) else pair[0] - pair[1]
            return Subtracted(dot(differences, differences), differences)
        # A plain product finds the right neighbourhood, and from there the nearest center.
        nearby = self._from(block, harden(block.project(self.points.T))[0])
        return self._from(block, harden(-nearby.distances)[0])
