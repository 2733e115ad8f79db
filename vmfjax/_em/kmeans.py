"""Spherical k-means by Lloyd's steps.

It is hard EM with equal weights and one κ. It also refills empty clusters, and since it has no κ to
tell it when clusters are tight, it finds that out from their scatter.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import replace_rows, set_at, top_k
from vmfjax._backend.control import select
from vmfjax._em.centered import labelled_sums
from vmfjax._em.distances import any_are_close, finest_variance, tight_variance
from vmfjax._em.em import EM, e_step
from vmfjax._em.iterate import Initial, Run, has_same_partition
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.scores import Form, Scorer, best_with_score, row_losses
from vmfjax._em.statistics import Statistics
from vmfjax._em.stopping import Stopping
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, Count, Flag, FloatK, FloatKD, FloatN, IntK, IntN


class State(NamedTuple):
    run: Run
    keeps_centers: Flag  # Whether the next pass takes no M-step.
    n_passes: Count
    done: Flag


@dataclass(frozen=True)
class KMeans:
    """Lloyd's steps, until one gains little and no cluster is empty."""

    data: Data
    model: Model
    stopping: Stopping
    refills: bool = True  # A short run inside a start leaves an empty cluster as it is.
    keeps_labels: bool = False
    scored: bool = False  # Whether the start has its objective on these rows, which saves a pass.

    def init(self, start: Initial) -> State:
        data, model, xp = self.data, self.model, self.data.xp
        no, zero = xp.asarray(False), xp.asarray(0, np.int32)
        run = Run.before(start, data, model)._replace(tight=no)
        if isinstance(start, Params):
            # With no step, it would not learn in time that its clusters are tight.
            tight = Scorer.of_centers(data, start.directions).tight | (self.stopping.max_iter == 0)
            run = run._replace(tight=tight)
        elif self.scored:
            run = run._replace(objective=start.objective, n_iter=zero)
        if self.keeps_labels:
            run = run._replace(labels=xp.zeros(len(data.weight), np.int32))
        given = xp.asarray(isinstance(start, Params))
        return State(run=run, keeps_centers=given, n_passes=zero, done=no)

    def step(self, state: State) -> State:
        data, model, old = self.data, self.model, state.run
        params = model.m_step(old.stats, old.params, data.summary())
        centers = select(state.keeps_centers, old.params.directions, params.directions)
        centers, refillable, tight = self._refill_and_choose_precision(centers, old.stats)
        scorer = Scorer.of_centers(data, centers, tight | old.tight)
        if old.labels is None:
            stats, labels = e_step(data, scorer, hard=True), None
        else:
            stats, labels = _e_step_with_labels(data, scorer)
        new = old._replace(
            params=Params.of_centers(centers),
            stats=stats,
            objective=stats.objective,
            n_iter=data.xp.maximum(old.n_iter + ~state.keeps_centers, 0),
            tight=scorer.tight,
            labels=labels,
        )
        new = new._replace(converged=self._has_converged(old, new))
        # While a cluster is empty, it takes further passes to refill it, but no further steps.
        over, again = new.is_over(self.stopping), refillable & (stats.weights == 0).any()
        again &= state.n_passes < self.stopping.max_iter + 2 * model.n_components
        return State(
            run=new, keeps_centers=over & again, n_passes=state.n_passes + 1, done=over & ~again
        )

    def terminate(self, state: State) -> Flag:
        return state.done

    def _has_converged(self, old: Run, new: Run) -> Flag:
        gain = self.data.xp.abs(
            new.objective - old.objective
        )  # It may fall when the precision changes.
        small = self.stopping.is_negligible(gain, self.data, new.params, new.stats)
        if self.stopping.tol is not None:
            return small | (has_same_partition(old, new) & (new.tight == old.tight))
        # Once the rows lie on their centers, all further change is rounding.
        return small | ((-new.objective <= finest_variance(self.data.rows)) & (new.n_iter > 0))

    def _refill_and_choose_precision(
        self, given: FloatKD, stats: Statistics
    ) -> tuple[FloatKD, Flag, Flag]:
        """The next centers; whether a row is left for an empty cluster; whether they are tight."""
        data, small, refilling = self.data, tight_variance(self.data.dtype), self.refills
        empty, yes = (stats.weights == 0) & refilling, data.xp.asarray(True)
        tight = (stats.weights > 1.5 * data.row_share) & (stats.scatter < small * stats.weights)
        any_empty, any_tight = data.xp.any(empty), data.xp.any(tight) & data.rows.supports_centering

        def thorough() -> tuple[FloatKD, Flag, Flag]:
            centers, moved = given, yes
            if refilling:
                centers, moved = data.if_needed(
                    any_empty, lambda: refill(data, given, empty), lambda: (given, yes)
                )
            close = data.if_needed(
                any_tight, lambda: any_tight & any_are_close(centers), lambda: ~yes
            )
            return centers, moved | ~any_empty, close

        # One conditional covers both rare cases, since an accelerator waits for the host at each.
        centers, refillable, close = data.if_needed(
            any_empty | any_tight, thorough, lambda: (given, yes, ~yes)
        )
        all_tight = (stats.scatter.sum() < small) & data.rows.supports_centering
        return centers, refillable & refilling, close | all_tight


def _pick(block: Block, weight: FloatN, slots: IntN, like: FloatK) -> FloatKD:
    chosen = ((slots >= 0) & (weight > 0)).astype(weight.dtype)
    return block.segment_sum(namespace(slots).maximum(slots, 0), chosen, len(like))


def rows_at(data: Data, index: IntK) -> FloatKD:
    """The rows at these places, which may repeat. A row of weight 0 comes as zeros."""
    xp, count = data.xp, len(index)
    slots = set_at(xp.full(len(data.weight), -1, np.int32), index, xp.arange(count, dtype=np.int32))
    return data.by_label().sum_blocks(_pick, xp.zeros(count, data.dtype), count, slots)[
        slots[index]
    ]


def refill(data: Data, centers: FloatKD, empty: BoolK) -> tuple[FloatKD, Flag]:
    """Move the `empty` clusters' centers onto the rows that are farthest from their own.

    Also returns whether any moved: none does once every row lies on a center.
    """
    xp = data.xp
    _, distances = row_losses(data, Scorer.of_distances(centers, 2, xp.asarray(True)))
    distances, index = top_k(distances, len(centers))
    turn = xp.maximum(xp.cumsum(empty) - 1, 0)
    moved = empty & (distances[turn] > finest_variance(data.rows))
    return replace_rows(centers, moved, rows_at(data, index[turn])), xp.any(moved)


def _e_step_with_labels(data: Data, scorer: Scorer) -> tuple[Statistics, IntN]:
    """A hard E-step that first labels all the rows."""

    def with_form(form: Form, width: int) -> tuple[Statistics, IntN]:
        labels, best = data.map_blocks(best_with_score, form, width)
        labels, shared = labels.astype(np.int32), (scorer.slopes, form.origins)
        sums = data.by_label().sum_blocks(labelled_sums, shared, scorer.n_components, labels)
        sums = sums._replace(objective=(data.weight * best).sum())
        return sums.statistics(form.origins), labels

    return scorer.apply(data, with_form)


def plain_solver(data: Data, model: Model, stopping: Stopping, refills: bool = True) -> EM | KMeans:
    if model.kmeans:
        return KMeans(data, model, stopping, refills)
    return EM(data, model, stopping)
