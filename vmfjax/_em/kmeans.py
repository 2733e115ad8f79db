"""What k-means adds to hard EM: it refills empty clusters, and chooses its own precision."""

import numpy as np

from vmfjax._backend import namespace, replace_rows, set_at, top_k
from vmfjax._em.centered import labelled_sums
from vmfjax._em.distances import any_are_close, finest_variance, tight_variance
from vmfjax._em.parameters import Params
from vmfjax._em.run import State
from vmfjax._em.scores import Form, Scorer, best_with_score, row_losses
from vmfjax._em.statistics import Statistics
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, Flag, FloatK, FloatKD, FloatN, IntN


def _pick(block: Block, weight: FloatN, slots: IntN, like: FloatK) -> FloatKD:
    chosen = ((slots >= 0) & (weight > 0)).astype(weight.dtype)
    return block.segment_sum(namespace(slots).maximum(slots, 0), chosen, len(like))


def top_rows(data: Data, values: FloatN, count: int) -> tuple[FloatK, FloatKD]:
    """The `count` largest `values`, and their rows. A row of weight 0 comes as zeros."""
    xp, (largest, index) = data.xp, top_k(values, count)
    slots = set_at(xp.full(len(values), -1, np.int32), index, xp.arange(count, dtype=np.int32))
    return largest, data.by_label().sum_blocks(_pick, largest, count, slots)


def refill(data: Data, centers: FloatKD, empty: BoolK) -> tuple[FloatKD, Flag]:
    """Move the `empty` clusters' centers onto the rows that are farthest from their own.

    Also returns whether any moved: none does once every row lies on a center.
    """
    xp = data.xp
    _, distances = row_losses(data, Scorer.of_distances(centers, 2, xp.asarray(True)))
    distances, rows = top_rows(data, distances, len(centers))
    turn = xp.maximum(xp.cumsum(empty) - 1, 0)
    moved = empty & (distances[turn] > finest_variance(data.rows))
    return replace_rows(centers, moved, rows[turn]), xp.any(moved)


def refill_and_choose_precision(
    data: Data, params: Params, state: State, refilling: bool
) -> tuple[Params, State]:
    """The centers for the next pass, and a state that says whether it needs exact distances."""
    xp, stats, small = data.xp, state.stats, tight_variance(data.dtype)
    empty = (stats.weights == 0) & refilling
    tight = (stats.weights > 1.5 * data.row_share) & (stats.scatter < small * stats.weights)
    any_empty, any_tight = xp.any(empty), xp.any(tight) & data.rows.supports_centering
    given, yes = params.directions, xp.asarray(True)

    def thorough() -> tuple[FloatKD, Flag, Flag]:
        centers, moved = given, yes
        if refilling:
            centers, moved = data.if_needed(
                any_empty, lambda: refill(data, given, empty), lambda: (given, yes)
            )
        close = data.if_needed(any_tight, lambda: any_tight & any_are_close(centers), lambda: ~yes)
        return centers, moved | ~any_empty, close

    # One conditional covers both rare cases, since an accelerator waits for the host at each.
    centers, refillable, close = data.if_needed(
        any_empty | any_tight, thorough, lambda: (given, yes, ~yes)
    )
    all_tight = (stats.scatter.sum() < small) & data.rows.supports_centering
    state = state._replace(refillable=refillable & refilling, tight=state.tight | close | all_tight)
    return Params.of_centers(centers), state


def e_step_with_labels(data: Data, scorer: Scorer, state: State) -> tuple[Statistics, State]:
    """A hard E-step that first labels all the rows, and keeps the labels in the state."""

    def with_form(form: Form, width: int) -> tuple[Statistics, IntN]:
        labels, best = data.map_blocks(best_with_score, form, width)
        labels, shared = labels.astype(np.int32), (scorer.slopes, form.origins)
        sums = data.by_label().sum_blocks(labelled_sums, shared, scorer.n_components, labels)
        sums = sums._replace(objective=(data.weight * best).sum())
        return sums.statistics(form.origins), labels

    stats, labels = scorer.apply(data, with_form)
    return stats, state._replace(labels=labels)
