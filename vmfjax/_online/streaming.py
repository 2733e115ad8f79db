"""A fit to rows that arrive in batches of any size: online EM, and refits of a sample of them.

A batch costs one E-step. The M-step would cost more than that, so it waits until the new rows
are a large enough share of all. Pickled estimators hold these objects, so their attributes must
keep their names.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from vmfjax._em.options import Options
from vmfjax._em.solve import solve
from vmfjax._em.starts.randomness import seed_of
from vmfjax._em.starts.sampling import enough_rows
from vmfjax._em.tuning import COLLAPSED_ROWS
from vmfjax._mixture.arguments import read_start
from vmfjax._mixture.fit import summarize
from vmfjax._online import tuning
from vmfjax._online.accumulator import Accumulator
from vmfjax._online.refit import choose_refit, revive
from vmfjax._online.reservoir import Reservoir
from vmfjax._online.state import OnlineState, absorb, online_scorer, state_of, statistics_of
from vmfjax._rows.data import Data, Input
from vmfjax._rows.host.rows import gathered

Start = Callable[[Any], Any]  # Given unit rows, it returns the `init` for their fit.


class StreamingEM:
    """The learner behind `partial_fit`.

    It begins with nothing, or with the `state` of a fit whose rows it cannot see again.
    """

    def __init__(self, key: np.ndarray, options: Options, state: OnlineState | None) -> None:
        self.key, self.options = key, options
        self.state: Any = state  # The state after the last M-step.
        self.n_components = options.n_components if state is None else state.mixture.n_components
        self.dtype = None if state is None else state.total_weight.dtype
        self.last_fit: Any = None  # The last refit's `MixtureFit`; for k-means, its `n_iter`.
        self.n_rows = 0  # The rows so far that had weight.
        self.total_weight = 0.0 if state is None else float(state.total_weight)
        # The weight in `state`, and that of the rows since. To make old rows fade, the weights of
        # new ones are multiplied by a boost.
        self._old, self._new = self.total_weight, 0.0
        self._accumulator: Any = None  # The statistics of the rows since the last M-step.
        self._kept, self._capacity = Reservoir(key), tuning.KEPT_ROWS
        # The share of the weight that comes from an earlier fit, whose rows were not kept.
        self._unseen_share = float(state is not None)
        self._n_fitted, self._scatter = 0, 0.0  # `n_rows` and the scatter at the last refit.
        self._left_idle = np.zeros(self.n_components, bool)

    def learn(self, x: Any, weight: np.ndarray, decay: float, start: Start) -> None:
        """Learn from a batch of unit rows, dense or CSR."""
        self.dtype, size, boost = x.dtype, float(weight.sum()), 1.0
        if size == 0:
            return
        self.n_rows += int(np.count_nonzero(weight))
        self.total_weight += size
        if self.state is not None:
            rate = (size / self.total_weight) ** decay
            boost = (self._old + self._new) / size * rate / max(1 - rate, 1e-12)
            self._accumulator = self._accumulator or self._seen(x).run(self._new_accumulator)
            self._accumulator.add(gathered([x]), weight / size, boost * size / self._old)
        self._new += boost * size
        self._kept.offer(x, boost * weight)
        if self._is_time_to_advance():
            self._advance(x, start)

    def current(self, x: Any) -> OnlineState:
        """The state with every row so far included. It changes nothing that follows.

        `x` is any batch, and tells the kind of the rows.
        """
        if self._accumulator is None:
            return self.state
        new, rate = self._accumulator.statistics(self.dtype), np.asarray(self._share(), self.dtype)
        return self._seen(x).run(absorb, self.state, new, rate, self.options)[0]

    def _share(self) -> float:
        """The share of the weight that has arrived since the last M-step."""
        return self._new / (self._old + self._new)

    def _is_time_to_advance(self) -> bool:
        if self.state is None:
            return self.n_rows >= self.n_components
        least = tuning.LATE_STEP_SHARE if self._kept.floor else tuning.STEP_SHARE
        return self._share() >= least or len(self._kept) > 1.25 * self._capacity

    def _seen(self, x: Any) -> Input:
        """A stand-in for all rows, which has their kind and weight."""
        return Input(gathered([x[:1]]), None, self.total_weight, None)

    def _new_accumulator(self, data: Data) -> Accumulator:
        return Accumulator(data, online_scorer(data, self.state, self.options), self.options.hard)

    def _sample(self, total: float) -> Input:
        """The kept rows, with weights that sum to `total`."""
        rows, weight = self._kept.sample()
        weight = weight / weight.max()
        given = None if weight.min() > 1 - 1e-9 else weight.astype(rows.dtype)
        return Input(rows, given, total / weight.sum(), None)

    def _advance(self, x: Any, start: Start) -> None:
        """Take the M-step and trim the kept rows. Then refit or revive components, if it is due."""
        if first := self.state is None:
            self._refit(self._sample(self.total_weight), start)
        self.state, self._accumulator = self.current(x), None
        self._capacity = max(tuning.KEPT_ROWS, enough_rows(self._seen(x).rows, self.n_components))
        self._kept.trim(self._capacity, self.total_weight / (self._old + self._new))
        self._unseen_share *= 1 - self._share()
        self._old, self._new, n_kept = self.total_weight, 0.0, len(self._kept)
        if first or not 1 < self.n_components <= n_kept:
            return
        own_weight = self.total_weight * n_kept / self.n_rows
        # A component that a refit or an earlier try left idle stays so, until the next refit.
        idle = self._idle() & ~self._left_idle & (self.options.min_weight is None)
        if self._is_due():
            self._refit(self._sample(own_weight), start)
        elif idle.any() and n_kept >= tuning.SETTLED_ROWS * self.n_components:
            arguments = seed_of(self.key), self.state, idle, self.options
            self.state = self._sample(own_weight).run(revive, *arguments)
            self._left_idle = self._idle()

    def _idle(self) -> Any:
        """Which components have lost nearly all their rows."""
        n_rows = max(self.total_weight, self.n_rows)
        return statistics_of(self.state).weights * n_rows < COLLAPSED_ROWS

    def _is_due(self) -> bool:
        """Whether the kept rows have grown enough for a refit, or have changed."""
        fitted, stats = self._n_fitted, statistics_of(self.state)
        n_new = self.n_rows - fitted
        least = max(tuning.LEAST_GROWTH * len(self._kept), self.n_components)
        if self._unseen_share > tuning.UNSEEN_SHARE or n_new < least:
            return False
        growth = min((fitted / (tuning.MANY_KEPT * self._capacity)) ** 2, tuning.MOST_GROWTH)
        if fitted < self._capacity and n_new >= growth * fitted:
            return True
        within, mean = stats.scatter.sum(), stats.sums.sum(axis=0)
        explained = min(1 - mean @ mean - within, within)
        # Even rows of the same distribution fit this much worse than those that were fitted.
        noise = 2 * self.n_components / min(fitted, self._capacity) * within
        return bool(within - self._scatter > max(tuning.STALE * explained, noise))

    def _refit(self, given: Input, start: Start) -> None:
        """Fit the kept rows afresh, and adopt that fit if it beats the present state."""
        rows: Any = given.rows
        init = start(rows.whole.x)
        spent = self.state is not None and np.ndim(init) == 1  # Labels are for the first rows.
        init, options = read_start("anneal" if spent else init, rows, self.options)
        # The optimum of a sample is not that of the stream, so it does not pay to reach it.
        options = replace(options, plain=True)

        def run(data: Data) -> None:
            found, better = solve(data, self.key, init, options), True
            if self.state is not None:
                found, better = choose_refit(
                    data, found, self.state, data.size / self.n_rows, options
                )
            if better:
                total = np.asarray(self.total_weight, self.dtype)
                self.state = state_of(found.params, found.stats, total, options)
            self.last_fit = found.n_iter if options.kmeans else summarize(data, found, options)

        given.run(run)
        self._n_fitted, self._scatter = self.n_rows, float(statistics_of(self.state).scatter.sum())
        self._left_idle = self._idle()
