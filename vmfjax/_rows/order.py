"""The order of a stream's rows, which a source such as a data loader may shuffle on each pass.

A row is known by its height along a fixed random axis. Heights are compared with some room,
because a source that computes its rows anew may round them differently.
"""

from functools import cached_property, lru_cache

import numpy as np

from vmfjax._rows.base import Rows, heights_along

# A row has moved if its height has changed by this share of the spread of all heights.
_MOVED = 0.02


@lru_cache(1)
def _axis(dim: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((dim, 1))


def heights_of(rows: Rows) -> np.ndarray:
    return rows.map_blocks(heights_along, _axis(rows.shape[1]), 1)[:, 0]


class Order:
    """The order in which a source gave its rows when it was first read."""

    def __init__(self, heights: np.ndarray) -> None:
        self.heights, self._room = heights, _MOVED * heights.std() + 1e-6

    def check(self, heights: np.ndarray, span: slice, weight: np.ndarray | None) -> None:
        """Refuse a batch whose rows are not those that first stood in this `span`."""
        moved = np.abs(heights - self.heights[span]) > self._room
        if (moved := moved if weight is None else moved & (weight > 0)).any():
            raise ValueError(
                f"The order of the source's rows has changed: row {span.start + moved.argmax()} "
                "is not the one that it first gave there. Labels, weights and values for each row "
                "go by position, so turn shuffling off, or pass each batch by itself."
            )

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        levels, first = np.unique(self.heights, return_index=True)
        return (levels[1:] + levels[:-1]) / 2, first

    def places(self, heights: np.ndarray) -> np.ndarray:
        """Where each of these rows, or one that is identical to it, first stood."""
        borders, first = self._sorted
        return first[np.searchsorted(borders, heights)]

    def restoring(self, heights: np.ndarray) -> np.ndarray:
        """The index that puts the rows of a whole pass back into this order."""
        index = np.empty(len(heights), int)
        index[np.argsort(self.heights, kind="stable")] = np.argsort(heights, kind="stable")
        return index


class Sample:
    """Weights that were given in the first order, handed to the rows in whatever order they come.

    Identical rows cannot be told apart, so the first of them gets the weight of them all.
    """

    def __init__(self, order: Order, weight: np.ndarray) -> None:
        self._order = order
        self._left = np.bincount(order.places(order.heights), weight).astype(weight.dtype)

    def weights_for(self, heights: np.ndarray) -> np.ndarray:
        places, first = np.unique(self._order.places(heights), return_index=True)
        weight = np.zeros(len(heights), self._left.dtype)
        weight[first], self._left[places] = self._left[places], 0
        return weight
