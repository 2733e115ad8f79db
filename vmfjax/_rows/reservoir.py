"""A sample of bounded size from a stream of weighted rows, by priority sampling.

A row's priority is its weight over a uniform number, and the highest are kept. With each weight
raised to the highest priority that was turned away, sums over the sample are unbiased
(Duffield, Lund and Thorup, 2007). While nothing has been turned away, they are exact.
"""

from typing import Any

import numpy as np

from vmfjax._rows.host.rows import gathered


class Reservoir:
    def __init__(self, seed: Any) -> None:
        self.x: Any = None  # Unit rows, dense or CSR.
        self.floor = 0.0  # The highest priority that was turned away.
        self._shares = self._luck = np.zeros(0)
        self._rng = np.random.default_rng(seed)

    def __len__(self) -> int:
        return len(self._shares)

    @property
    def shares(self) -> np.ndarray:
        return np.maximum(self._shares, self.floor)

    def offer(self, x: Any, shares: np.ndarray, capacity: int) -> None:
        """Rows that have these `shares` of the whole stream. All earlier ones share the rest."""
        held, rest = len(self), max(1 - shares.sum(), 0)
        luck = np.r_[self._luck, 1 / (1 - self._rng.random(len(shares)))]
        shares = np.r_[rest * self._shares, shares]
        priority, self.floor = shares * luck, rest * self.floor
        if len(priority) > capacity:
            self.floor = max(self.floor, np.partition(priority, -capacity - 1)[-capacity - 1])
        stays, new = priority[:held] > self.floor, np.flatnonzero(priority[held:] > self.floor)
        dense = isinstance(self.x, np.ndarray) and isinstance(x, np.ndarray)
        if dense and len(new) == held - stays.sum():  # A full one is not copied.
            order, self.x = np.arange(held), np.require(self.x, requirements="W")
            order[~stays], self.x[~stays] = held + new, x[new]
        else:
            order = np.r_[np.flatnonzero(stays), held + new]
            self.x = gathered([self.x[stays], x[new]] if held else [x[new]]).whole.x
        self._shares, self._luck = shares[order], luck[order]
