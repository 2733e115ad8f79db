"""A fit to rows that arrive in batches of any size: online EM, and refits of a sample of them.

A step has a fixed cost that many batches would not repay, so rows wait until they are worth one.
Stored estimators hold these objects.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from vmfjax._em import tuning
from vmfjax._em.options import Options
from vmfjax._em.solve import solve
from vmfjax._em.starts.randomness import seed_of
from vmfjax._em.starts.sampling import enough_rows
from vmfjax._mixture.arguments import read_start
from vmfjax._mixture.fit import summarize
from vmfjax._mixture.review import review, revive
from vmfjax._mixture.steps import OnlineState, blend, state_of
from vmfjax._rows.data import Data, Input
from vmfjax._rows.host.rows import gathered
from vmfjax._rows.reservoir import Reservoir


class Batch(NamedTuple):
    x: Any  # Unit rows, dense or CSR.
    weight: np.ndarray  # It sums to 1.
    rate: float  # Its share when it came.


def as_input(parts: list[Any], shares: np.ndarray | None = None, total: float = 1.0) -> Input:
    """Unit rows, which have these `shares` of a `total` weight."""
    rows = gathered(parts)
    if shares is None or shares.min() > (1 - 1e-9) * shares.max():
        return Input(rows, None, 1.0 if shares is None else total / len(shares), None)
    shares = shares / shares.max()
    return Input(rows, shares.astype(rows.dtype), total / shares.sum(), None)


class Learner:
    """It begins with nothing, or with the `state` of rows that it cannot see again."""

    def __init__(self, key: np.ndarray, options: Options, state: OnlineState | None) -> None:
        self.key, self.options = key, options
        self.state: Any = state  # Without the rows that wait.
        self.dtype = None if state is None else state.total_weight.dtype
        self.count = options.count if state is None else state.mixture.n_components
        self.last_fit: Any = None  # What the last refit says of itself; for k-means, its steps.
        self.n_rows = 0  # Those that had weight.
        self.total_weight = 0.0 if state is None else float(state.total_weight)
        self._unseen_share = float(state is not None)
        self._kept, self._capacity = Reservoir(key), tuning.KEPT_ROWS
        self._waiting: list[Batch] = []
        self._n_waiting, self._waiting_share = 0, 0.0
        self._n_reviewed, self._scatter = 0, 0.0  # At the last refit.
        self._left_idle = np.zeros(options.count, bool)

    def add(self, x: Any, weight: np.ndarray, decay: float) -> bool:
        """Let unit rows wait. Returns whether it is time to `advance`."""
        self.dtype, size = x.dtype, float(weight.sum())
        if size > 0:
            self.total_weight += size
            rate = (size / self.total_weight) ** decay
            self._waiting.append(Batch(x, weight / size, rate))
            self._waiting_share += rate * (1 - self._waiting_share)
            self._n_waiting += len(weight)
            self.n_rows += int(np.count_nonzero(weight))
        if self.state is None:
            return self.n_rows >= self.options.count
        return self._waiting_share >= tuning.WAITING_SHARE or self._n_waiting >= self._capacity

    def _waiting_rows(self) -> tuple[Input, np.ndarray]:
        """Those rows, and the share of all that each one has."""
        shares, left = [], 1.0
        for batch in reversed(self._waiting):
            shares.append(left * batch.rate * batch.weight)
            left *= 1 - batch.rate
        joined = np.concatenate(shares[::-1])
        earlier = 0 if self.state is None else float(self.state.total_weight)
        total = max(self.total_weight - earlier, 1e-9 * earlier)
        return as_input([batch.x for batch in self._waiting], joined, total), joined

    def _stepped(self, given: Input) -> OnlineState:
        rate = np.asarray(self._waiting_share, self.dtype)
        return given.run(blend, self.state, rate, self.options)[0]

    def current(self) -> Any:
        """The state after all rows. Asking for it changes nothing of what follows."""
        return self._stepped(self._waiting_rows()[0]) if self._waiting else self.state

    def advance(self, start: Callable[[Any], Any]) -> None:
        """Take in the waiting rows. `start` gives the `init` for a fit of unit rows."""
        given, shares = self._waiting_rows()
        rows: Any = given.rows
        first = self.state is None
        if first:
            self._refit(given, start)
        else:
            self.state = self._stepped(given)
        self._capacity = max(tuning.KEPT_ROWS, enough_rows(rows, self.options.count))
        self._kept.offer(rows.whole.x, shares, self._capacity)
        self._unseen_share *= 1 - self._waiting_share
        self._waiting, self._n_waiting, self._waiting_share = [], 0, 0.0
        if first or len(self._kept) < self.options.count or self.options.count == 1:
            return
        if self._is_due():
            self._refit(self._kept_rows(), start)
        elif len(self._kept) >= tuning.SETTLED_ROWS * self.options.count:
            self._revive()

    def _kept_rows(self) -> Input:
        total = self.total_weight * len(self._kept) / self.n_rows
        return as_input([self._kept.x], self._kept.shares, total)

    def _is_due(self) -> bool:
        news, stats = self.n_rows - self._n_reviewed, self.state._statistics
        if self._unseen_share > tuning.UNSEEN_SHARE or news < tuning.LEAST_NEWS * len(self._kept):
            return False
        within, mean = stats.scatter.sum(), stats.sums.sum(axis=0)
        explained = min(1 - mean @ mean - within, within)
        noise = self.options.count / self._capacity * within
        stale = within - self._scatter > max(tuning.STALE * explained, noise)
        return stale or self._n_reviewed * tuning.GROWTH <= self.n_rows

    def _refit(self, given: Input, start: Callable[[Any], Any]) -> None:
        rows: Any = given.rows
        init, options = read_start(start(rows.whole.x), rows, self.options)

        def run(data: Data) -> None:
            found, better = solve(data, self.key, init, options), True
            if self.state is not None:
                found, better = review(data, found, self.state, self._kept.floor > 0, options)
            if better:
                total = np.asarray(self.total_weight, self.dtype)
                self.state = state_of(found.params, found.stats, total, options)
            self.last_fit = found.n_iter if options.kmeans else summarize(data, found, options)

        given.run(run)
        self._n_reviewed, self._scatter = self.n_rows, self.state._statistics.scatter.sum()
        self._left_idle = self._idle()

    def _idle(self) -> np.ndarray:
        n_rows = max(self.total_weight, self.n_rows)
        return self.state._statistics.counts * n_rows < tuning.COLLAPSED_ROWS

    def _revive(self) -> None:
        """A component that a refit or an earlier try left idle stays so, until the next refit."""
        idle = self._idle() & ~self._left_idle
        if idle.any() and self.options.min_weight is None:
            seed = seed_of(self.key)
            self.state = self._kept_rows().run(revive, seed, self.state, idle, self.options)
            self._left_idle = self._idle()
