"""A fit to rows that arrive in batches of any size: online EM, and refits of a sample of them.

A batch costs one E-step. The M-step would cost more than that, so it waits until the new rows
are a large enough share of all.
"""

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
from scipy.optimize import linear_sum_assignment

from vmfjax._em.em import block_kernel, e_step
from vmfjax._em.iterate import Run, iterate
from vmfjax._em.kmeans import plain_solver
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.plan import Plan, enough_rows, plan_for_refit
from vmfjax._em.priors import ENOUGH_ROWS
from vmfjax._em.randomness import seed_of
from vmfjax._em.scores import Form, labels_of, row_losses
from vmfjax._em.solve import merit, start_and_iterate
from vmfjax._em.starts.cuts import bisect
from vmfjax._em.statistics import Statistics, Sums, merge, scatter_between
from vmfjax._em.stopping import Stopping, gain_scale
from vmfjax._mixture.arguments import read_start
from vmfjax._mixture.conversions import params_of
from vmfjax._mixture.fit import summarize
from vmfjax._online.reservoir import Reservoir
from vmfjax._online.state import OnlineState, absorb, online_scorer, state_of, statistics_of
from vmfjax._rows.data import Data, Input
from vmfjax._rows.host.rows import gathered
from vmfjax._types import FloatK, HostMatrix

# `bench/batches.py` measures the joint effect of these constants.

# It keeps a sample of this many rows, or of as many as a start's first sample has if that is more.
KEPT_ROWS = 8192

# An M-step is taken once the rows since the last one have this share of all the weight. The second
# value applies once there are more rows than are kept.
STEP_SHARE = 1 / 16
LATE_STEP_SHARE = 1 / 8

# With m = MANY_KEPT × the size of the sample, a fit of n rows is redone when n has grown by the
# share (n/m)². That share is held between the other two values. Once a full sample has been
# fitted, growth alone brings no further refit.
MANY_KEPT = 1 / 4
LEAST_GROWTH = 1 / 16
MOST_GROWTH = 3

# New rows also bring a refit if they differ from the old by this share of the variance that the
# clusters explain. Between M-steps, that is looked for each time that so many rows have come.
STALE, WATCHED_ROWS = 0.03, 256

# A refit forgets the rows of an earlier `fit`. So it waits until they have faded to this share.
UNSEEN_SHARE = 0.1

# A fresh fit replaces the present clusters only if it gains this share of `gain_scale`.
LEAST_REFIT_GAIN = 5e-4

# With fewer rows than this for each component, it is no surprise that some have collapsed.
SETTLED_ROWS = 32

# The names in version 1 of a learner's stored state, and the attributes that they stand for.
_STORED = {
    name.lstrip("_"): name
    for name in (
        *("key", "n_components", "state", "dtype", "last_fit", "n_rows", "total_weight"),
        *("_old", "_new", "_sums", "_origins", "_capacity", "_unseen_share"),
        *("_n_fitted", "_scatter", "_drift", "_left_idle", "_varieties"),
    )
}
T = TypeVar("T")
Start = Callable[[Any], Any]  # Given unit rows, it returns the `init` for their fit.


def _params(data: Data, state: OnlineState, model: Model) -> Params:
    params = params_of(state.mixture, data.dtype)
    return Params.of_centers(params.directions) if model.kmeans else params


def _renumbered(data: Data, run: Run, old: Params, model: Model) -> Run:
    """The run, with its components in the order that lets most rows keep their `old` labels."""
    overlap: Any = 1e-9 * data.mass * (old.directions @ run.params.directions.T).astype(float)
    labels = (labels_of(data, model.scorer(data, params)) for params in (old, run.params))
    np.add.at(overlap, tuple(labels), data.weight)
    overlap[~model.are_alike()] = -np.inf
    order = linear_sum_assignment(overlap, maximize=True)[1]
    arrays: Any = (None if a is None else a[order] for a in run.params)
    return run._replace(params=Params(*arrays), stats=run.stats.at(order))


def _choose_refit(
    data: Data, fresh: Run, state: OnlineState, kept: float, model: Model, plan: Plan
) -> tuple[Run, bool]:
    """The better of `fresh` and a run from `state`, and whether it should replace `state`.

    `data` has the share `kept` of the rows that `state` has seen.
    """
    old = _params(data, state, model)
    best = iterate(plain_solver(data, model, plan.stopping), old)
    least = LEAST_REFIT_GAIN * gain_scale(best.params, best.stats)
    if merit(data, fresh, model) > merit(data, best, model) + least:
        best = _renumbered(data, fresh, old, model)
    if kept == 1:
        return best, True
    # A fit to a sample explains K/N of the variance by chance, and loses as much on other rows.
    noise = 2 * (1 - kept) * model.n_components / data.size * gain_scale(best.params, best.stats)
    present = iterate(plain_solver(data, model, Stopping(max_iter=0)), old)
    return best, bool(merit(data, best, model) > merit(data, present, model) + noise)


def _revive(data: Data, seed: Any, state: OnlineState, idle: Any, model: Model) -> OnlineState:
    """Give each `idle` component half of a cluster, taking those that gain most by a cut."""
    old = _params(data, state, model)
    parts = bisect(data, seed, old.directions, *row_losses(data, model.scorer(data, old)))
    whole, first_half, second_half, *_ = parts.scatter
    gains = whole - first_half - second_half
    divisible = np.flatnonzero(~idle & model.is_cluster & (parts.weights[1:3].min(axis=0) > 0))
    stats = Statistics(*map(np.array, statistics_of(state)))
    for j, k in zip(np.flatnonzero(idle), divisible[np.argsort(-gains[divisible])], strict=False):
        halves = parts.at((slice(1, 3), k)).scaled(stats.weights[k] / parts.weights[0, k])
        stats.weights[[k, j]], stats.sums[[k, j]], _, stats.scatter[[k, j]] = halves[:4]
    stats = stats.scaled(1 / stats.weights.sum())
    seen = replace(data, unit=state.total_weight / data.mass)
    return state_of(model.m_step(stats, old, seen.summary()), stats, state.total_weight, model)


class StreamingEM:
    """The learner behind `partial_fit`.

    It begins with nothing, or with the `state` of a fit whose rows it cannot see again.
    """

    def __init__(self, key: np.ndarray, n_components: int, state: OnlineState | None) -> None:
        self.key, self.n_components = key, n_components
        self.options: Any = None  # The estimator sets its `Options` before each use.
        self.state: Any = state  # The state after the last M-step.
        self.dtype = None if state is None else state.total_weight.dtype
        self.last_fit: Any = None  # The last refit's `MixtureFit`; for k-means, its `n_iter`.
        self.n_rows = 0  # The rows so far that had weight.
        self.total_weight = 0.0 if state is None else float(state.total_weight)
        # The weight in `state`, and that of the rows since. To make old rows fade, the weights of
        # new ones are multiplied by a boost.
        self._old, self._new = self.total_weight, 0.0
        # The `Sums` of the rows since the last M-step, in float64, and their origins if not 0.
        self._sums: list[Any] = []
        self._origins: Any = None
        self._form: Any = None  # The scores under `state` and their width, prepared once.
        self._kept, self._capacity = Reservoir(key), KEPT_ROWS
        # The share of the weight that comes from an earlier fit, whose rows were not kept.
        self._unseen_share = float(state is not None)
        self._n_fitted, self._scatter = 0, 0.0  # `n_rows` and the scatter at the last refit.
        # The scatter between the rows of each M-step and those before it, since the last refit.
        self._drift = 0.0
        self._left_idle = np.zeros(self.n_components, bool)
        self._varieties: FloatK | None = None  # Those of the kept rows, if some of them repeat.

    def to_plain_data(self) -> dict[str, Any]:
        """What a pickle holds. It names no private class."""
        stored = {name: getattr(self, attribute) for name, attribute in _STORED.items()}
        return stored | {"version": 1, "kept": self._kept.to_plain_data()}

    @classmethod
    def from_plain_data(cls, stored: dict[str, Any]) -> Self:
        """The inverse of `to_plain_data`. What is not there has the value of a new learner."""
        learner = cls(stored["key"], stored["n_components"], stored["state"])
        vars(learner).update({_STORED[name]: stored[name] for name in stored.keys() & _STORED})
        if "kept" in stored:
            learner._kept = Reservoir.from_plain_data(stored["kept"])
        return learner

    def learn(self, x: HostMatrix, weight: np.ndarray, decay: float, start: Start) -> None:
        """Learn from a batch of unit rows, dense or CSR."""
        self.dtype, size, boost = x.dtype, float(weight.sum()), 1.0
        if size == 0:
            return
        self.n_rows += (n_new := int(np.count_nonzero(weight)))
        self.total_weight += size
        if self.state is not None:
            rate = (size / self.total_weight) ** decay
            boost = (self._old + self._new) / size * rate / max(1 - rate, 1e-12)
            self._add(x, weight / size, boost * size / self._old)
        self._new += boost * size
        self._kept.offer(x, boost * weight)
        if self._is_time_to_advance() or (self.n_rows % WATCHED_ROWS < n_new and self._is_stale()):
            self._advance(x, start)

    def current(self, x: HostMatrix) -> OnlineState:
        """The state with every row so far included. It changes nothing that follows.

        `x` is any batch, and tells the kind of the rows.
        """
        if not self._sums:
            return self.state
        new, rate = self._pending(), np.asarray(self._share(), self.dtype)
        arguments = self.state, new, rate, self.options.model, self._varieties
        return self._with_seen(x, self.total_weight, absorb, *arguments)[0]

    def _pending(self) -> Statistics:
        """The statistics of the rows since the last M-step."""
        total = Sums(*self._sums).counts.sum()
        sums = Sums(*(np.asarray(a / total, self.dtype) for a in self._sums))
        return sums.statistics(self._origins)

    def _add(self, x: HostMatrix, weight: np.ndarray, factor: float) -> None:
        """Take an E-step on these rows, and add their sums times `factor`."""

        def prepare(data: Data) -> tuple[Form, int]:
            scorer = online_scorer(data, self.state, self.options.model)
            if self._sums:  # A learner that was pickled must go on with sums of the same kind.
                scorer = scorer._replace(tight=np.asarray(self._origins is not None))
            return scorer.apply(data, lambda form, width: (form, width))

        like = x if self._origins is None else self._origins
        form, width = self._form = self._form or self._with_seen(like, self._old, prepare)
        kernel, rows = block_kernel(form, self.options.model.hard), gathered([x])
        with np.errstate(all="ignore"):
            sums = rows.sum_at_once(kernel, form, weight.astype(rows.dtype), width)
        terms = [np.multiply(term, factor, dtype=np.float64) for term in sums[:4]]
        self._sums = list(map(operator.iadd, terms, self._sums)) or terms
        self._origins = form.origins

    def _share(self) -> float:
        """The share of the weight that has arrived since the last M-step."""
        return self._new / (self._old + self._new)

    def _is_time_to_advance(self) -> bool:
        if self.state is None:
            return self.n_rows >= self.n_components
        least = LATE_STEP_SHARE if self._kept.floor else STEP_SHARE
        return self._share() >= least or len(self._kept) > 1.25 * self._capacity

    def _with_seen(self, x: HostMatrix, total: float, f: Callable[..., T], *args: Any) -> T:
        """Call `f` with a stand-in for the rows so far, which have this `total` weight."""
        n_rows = total * max(self.n_rows / self.total_weight, 1)
        row_share = np.asarray(1 / n_rows, self.dtype)
        given = Input(gathered([x[:1]]), None, total, None)
        return given.run(lambda seen, *own: f(replace(seen, row_share=row_share), *own), *args)

    def _sample(self, total: float) -> Input:
        """The kept rows, with weights that sum to `total`."""
        rows, weight = self._kept.sample()
        weight = weight / weight.max()
        given = None if weight.min() > 1 - 1e-9 else weight.astype(rows.dtype)
        return Input(rows, given, total / weight.sum(), None)

    def _advance(self, x: HostMatrix, start: Start) -> None:
        """Take the M-step and trim the kept rows. Then refit or revive components, if it is due."""
        if first := self.state is None:
            self._refit(self._sample(self.total_weight), start)
        self._drift = self._up_to_date()[1]
        self.state, self._sums, self._origins, self._form = self.current(x), [], None, None
        enough = max(KEPT_ROWS, enough_rows(gathered([x[:1]]).kind, self.n_components))
        self._capacity = min(enough, self.options.init_size or enough)
        self._kept.trim(self._capacity, self.total_weight / (self._old + self._new))
        self._unseen_share *= 1 - self._share()
        self._old, self._new, n_kept = self.total_weight, 0.0, len(self._kept)
        own_weight = self.total_weight * n_kept / self.n_rows
        if not first and 1 < self.n_components <= n_kept:
            self._mend(own_weight, start)
        self._varieties = self._measured_varieties(own_weight)

    def _mend(self, own_weight: float, start: Start) -> None:
        # A component that a refit or an earlier try left idle stays so, until the next refit.
        idle = self._idle() & ~self._left_idle & (self.options.model.min_weight is None)
        if self._has_grown() or self._is_stale():
            self._refit(self._sample(own_weight), start)
        elif idle.any() and len(self._kept) >= SETTLED_ROWS * self.n_components:
            arguments = seed_of(self.key), self.state, idle, self.options.model
            self.state = self._sample(own_weight).run(_revive, *arguments)
            self._left_idle = self._idle()

    def _measured_varieties(self, total: float) -> FloatK | None:
        def measured(data: Data) -> FloatK | None:
            data, model = self.options.model.with_copies(data)
            if data.copies is None:
                return None
            return e_step(data, online_scorer(data, self.state, model), model.hard).varieties()

        return self._sample(total).run(measured) if self.options.model.has_floor else None

    def _idle(self) -> Any:
        """Which components have lost nearly all their rows."""
        n_rows = max(self.total_weight, self.n_rows)
        few = statistics_of(self.state).weights * n_rows < ENOUGH_ROWS - 0.5
        return few & self.options.model.is_cluster

    def _may_refit(self) -> bool:
        """Whether the kept rows stand for all, and enough of them are new."""
        least = max(min(LEAST_GROWTH * len(self._kept), WATCHED_ROWS), self.n_components)
        enough = self.n_components > 1 and self.n_rows - self._n_fitted >= least
        return enough and self._unseen_share <= UNSEEN_SHARE

    def _has_grown(self) -> bool:
        """Whether the kept rows have grown enough for a refit."""
        fitted = self._n_fitted
        growth = min((fitted / (MANY_KEPT * self._capacity)) ** 2, MOST_GROWTH)
        grown = fitted < self._capacity and self.n_rows - fitted >= growth * fitted
        return grown and self._may_refit()

    def _up_to_date(self) -> tuple[Statistics, float]:
        """The statistics and the drift, with every row so far included."""
        if not self._sums:
            return statistics_of(self.state), self._drift
        share = np.asarray(self._share())
        old, new = statistics_of(self.state).scaled(1 - share), self._pending().scaled(share)
        stats, between = merge(old, new), scatter_between(old, new)
        # A change also counts by its component's own spread, so that tight ones are not overlooked.
        variances = np.maximum(stats.variances(), 1e-150)
        widening = np.minimum(old.weights, new.weights) * (new.variances() - old.variances()) ** 2
        relative = (between / variances + widening / variances**2 / 2).sum()
        moved = max(between.sum(), relative * stats.scatter.sum())
        by_chance = self.n_components / max(self.n_rows, 1) * stats.scatter.sum()
        return stats, max(float((1 - share) * self._drift + moved - by_chance), 0)

    def _is_stale(self) -> bool:
        """Whether the rows since the last refit have other means or another spread."""
        if self.state is None or not self._may_refit():
            return False
        stats, drift = self._up_to_date()
        within, mean = stats.scatter.sum(), stats.sums.sum(axis=0)
        explained = min(1 - mean @ mean - within, within)
        # Even rows of the same distribution fit this much worse than those that were fitted.
        noise = 2 * self.n_components / min(max(self._n_fitted, 1), self._capacity) * within
        return bool(max(drift, within - self._scatter) > max(STALE * explained, noise))

    def _refit(self, given: Input, start: Start) -> None:
        """Fit the kept rows afresh, and adopt that fit if it beats the present state."""
        rows: Any = given.rows
        init = start(rows.whole.x)
        spent = self.state is not None and np.ndim(init) == 1  # Labels are for the first rows.
        init, options = read_start("anneal" if spent else init, rows, self.options)
        plan = plan_for_refit(rows.kind, options, init)
        # Each refit draws other random numbers, so that it may find what the last one missed.
        key = self.key ^ np.uint32(self._n_fitted % 2**32)

        def run(data: Data) -> None:
            data, model = options.model.with_copies(data)
            # The kept rows stand for all, so beside them a prior counts for less.
            seen = replace(data, unit=np.asarray(self.total_weight / data.mass, data.dtype))
            own = data if model.prior is None else seen
            found, better = start_and_iterate(own, key, model, plan), True
            if self.state is not None:
                kept = data.size / self.n_rows
                found, better = _choose_refit(own, found, self.state, kept, model, plan)
            if better:
                total = np.asarray(self.total_weight, self.dtype)
                self.state = state_of(found.params, found.stats, total, model)
            self.last_fit = found.n_iter if model.kmeans else summarize(data, found, model)

        given.run(run)
        self._n_fitted, self._scatter = self.n_rows, float(statistics_of(self.state).scatter.sum())
        self._left_idle, self._drift = self._idle(), 0.0
