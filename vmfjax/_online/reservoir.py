"""A sample of bounded size from a stream of weighted rows, by priority sampling.

A row's priority is its weight over a uniform number, and the highest are kept. With each weight
raised to the highest priority that was turned away, sums over the sample are unbiased
(Duffield, Lund and Thorup, 2007). While nothing has been turned away, they are exact.
"""

from typing import Any, Self

import numpy as np

from vmfjax._rows.host.rows import HostRows, gathered
from vmfjax._types import HostMatrix


class Reservoir:
    """A sample of unit rows, dense or CSR. Between calls of `trim` it may exceed its capacity."""

    def __init__(self, seed: Any) -> None:
        self.floor = 0.0  # The highest priority that was turned away.
        self._parts: list[tuple[Any, np.ndarray, np.ndarray]] = []  # Rows, weights, priorities.
        self._size, self._rng = 0, np.random.default_rng(seed)

    def __len__(self) -> int:
        return self._size

    def to_plain_data(self) -> dict[str, Any]:
        return {"floor": self.floor, "parts": self._parts, "rng": self._rng}

    @classmethod
    def from_plain_data(cls, stored: dict[str, Any]) -> Self:
        kept = cls(stored["rng"])
        kept.floor, kept._parts = stored["floor"], stored["parts"]
        kept._size = sum(len(weight) for _, weight, _ in kept._parts)
        return kept

    def offer(self, x: HostMatrix, weight: np.ndarray) -> None:
        """Admit the rows whose priority reaches the floor."""
        priority = weight / (1 - self._rng.random(len(weight)))
        if len(index := np.flatnonzero(priority >= self.floor)):
            self._parts.append((x[index], weight[index], priority[index]))
            self._size += len(index)

    def trim(self, capacity: int, factor: float) -> None:
        """Keep at most `capacity` rows, and scale their weights."""
        if not self._parts:
            return
        parts, *numbers = zip(*self._parts, strict=True)
        weight, priority = map(np.concatenate, numbers)
        if len(priority) > capacity:
            self.floor = np.partition(priority, -capacity - 1)[-capacity - 1]
        kept, self.floor = priority > self.floor, factor * self.floor
        x, held = parts[0], parts[0].shape[0]
        if kept.sum() == held < len(kept) and all(isinstance(part, np.ndarray) for part in parts):
            # A full sample is not copied: new rows take the places of those that leave.
            order, x, new = np.arange(held), np.require(x, requirements="W"), kept[held:]
            order[~kept[:held]] = held + np.flatnonzero(new)
            x[~kept[:held]] = np.concatenate(parts[1:])[new]
        else:
            order = np.flatnonzero(kept)
            x = gathered(list(parts)).whole.x[order]
        self._parts = [(x, factor * weight[order], factor * priority[order])]
        self._size = len(order)

    def sample(self) -> tuple[HostRows, np.ndarray]:
        """The rows, and the weight that each stands for."""
        parts, weights, _ = zip(*self._parts, strict=True)
        return gathered(list(parts)), np.maximum(np.concatenate(weights), self.floor)
