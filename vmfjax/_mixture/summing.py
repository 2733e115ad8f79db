"""The counts and sums of weighted rows, by the E-step's own kernels.

A fit scales its weights to a largest of 1, and needs one that is positive. These sums are linear in
the weights instead, so that rows with no weight give zeros, and have the right derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from vmfjax import _checks
from vmfjax._backend import is_traced, namespace, on_host, sum_along, to_host
from vmfjax._em.centered import labelled_sums
from vmfjax._em.em import block_kernel
from vmfjax._em.parameters import EMPTY
from vmfjax._em.scores import Form
from vmfjax._masking import nan_unless, with_value
from vmfjax._mixture.model import Mixture, scorer
from vmfjax._mixture.validity import nan_for_bad_input
from vmfjax._rows.base import Block, Rows
from vmfjax._rows.data import Data, Input
from vmfjax._rows.reading import as_matrix, read
from vmfjax._types import Array, FloatK, FloatKD, FloatN, FloatNK, IntN

CountsAndSums = tuple[FloatK, FloatKD]


def _checked_weights(name: str, weights: Any, n_rows: int, most_axes: int) -> Array:
    """Weights with an entry or a row for each row. Bad traced ones become NaN."""
    weights = _checks.as_numbers(name, 1.0 if weights is None else weights)
    weights = weights if is_traced(weights) else to_host(weights)
    if weights.ndim == 0:
        weights = namespace(weights).broadcast_to(weights, n_rows)
    wrong_shape = len(weights) != n_rows or weights.ndim > most_axes or 0 in weights.shape
    if wrong_shape or weights.dtype.kind in "cSUMm":
        shapes = f"({n_rows},)" + f" or ({n_rows}, K)" * (most_axes - 1)
        raise ValueError(
            f"{name} must be real numbers of shape {shapes}, to match the rows of x; got shape "
            f"{weights.shape} and dtype {weights.dtype}."
        )
    weights = weights.astype(_checks.working_dtype(weights.dtype), copy=False)
    valid = (weights >= 0) & (weights < np.inf)
    if is_traced(weights):
        return nan_unless(valid, weights)
    if not valid.all():
        index = np.unravel_index(valid.argmin(), valid.shape)
        raise ValueError(
            f"{name} must be finite and not negative, but row {index[0]} has {weights[index]}."
        )
    return weights


def _matrix(x: Any) -> tuple[Any, int]:
    """The rows, and how many of them belong to this process."""
    x = as_matrix(x)
    if not (isinstance(x, Rows) or is_traced(x) or getattr(x, "is_fully_addressable", True)):
        x = read(x, None, 1).rows
    return x, x.placement.n_own if isinstance(x, Rows) else x.shape[0]


def _any_weight(weights: Array) -> Array:
    return weights != 0 if weights.ndim == 1 else (weights != 0).any(axis=1)


def _read(x: Any, weights: Array, count: int, *others: Any) -> tuple[Input, Array]:
    """The rows with a weight of 1 each, and `weights` laid out as they are."""
    present = _any_weight(weights)  # The other rows need no direction.
    given = read(
        x,
        None if on_host(present) and present.all() else present,
        count,
        weights,
        *others,
        may_be_empty=True,
    )
    stored = given.rows.placement.store(weights.astype(given.rows.dtype, copy=False))
    return replace(given, weight=None, unit=1.0), stored


@cache
def _ignoring_padding(algorithm: Callable[..., CountsAndSums]) -> Callable[..., CountsAndSums]:
    """For `algorithm(data, weights, ...)`: a row with no direction must have no weight."""
    guarded = nan_for_bad_input(algorithm)

    def sums(data: Data, weights: Array, *arguments: Any) -> CountsAndSums:
        if not on_host(weights):
            counted = data.rows.has_direction() | _any_weight(weights)
            data = replace(data, weight=data.weight * counted)
        return guarded(data, weights, *arguments)

    return sums


def _run(given: Input, algorithm: Callable[..., CountsAndSums], *arguments: Any) -> CountsAndSums:
    return given.deliver(given.run(_ignoring_padding(algorithm), *arguments))


def _weighted_block(x: Block, present: FloatN, weights: FloatNK, _: None) -> CountsAndSums:
    weights = weights * present[:, None]
    return sum_along(weights, 0), x.rmatmul(weights)


def _of_weights(data: Data, weights: Array) -> CountsAndSums:
    columns = weights if weights.ndim == 2 else weights[:, None]
    counts, sums = data.sum_blocks(_weighted_block, None, columns.shape[1], columns)
    return (counts, sums) if weights.ndim == 2 else (counts[0], sums[0])


def of_weights(x: Any, weights: Any) -> CountsAndSums:
    x, n_rows = _matrix(x)
    weights = _checked_weights("weights", weights, n_rows, most_axes=2)
    given, weights = _read(x, weights, weights.shape[1] if weights.ndim == 2 else 1)
    return _run(given, _of_weights, weights)


def _of_labels(data: Data, weights: FloatN, labels: IntN, like: FloatK) -> CountsAndSums:
    data = replace(data, weight=data.weight * weights)
    sums = data.by_label().sum_blocks(labelled_sums, (like, None), len(like), labels)
    return sums.counts, sums.offsets


def of_labels(x: Any, labels: Any, count: int, sample_weight: Any) -> CountsAndSums:
    x, n_rows = _matrix(x)
    labels = _checks.checked_labels("labels", labels, n_rows, count)
    weights = _checked_weights("sample_weight", sample_weight, n_rows, most_axes=1)
    xp = namespace(labels, weights)
    weights = xp.where(labels < 0, 0, weights)
    if is_traced(labels):
        weights = nan_unless((labels >= -1) & (labels < count), weights)
    given, weights = _read(x, weights, count, labels)
    labels = given.rows.placement.store(xp.clip(labels, 0, count - 1).astype(np.int32))
    return _run(given, _of_labels, weights, labels, np.zeros(count, given.rows.dtype))


def _of_posterior(data: Data, weights: FloatN, mixture: Mixture) -> CountsAndSums:
    data = replace(data, weight=data.weight * weights)

    def with_form(form: Form, width: int) -> CountsAndSums:
        counts, sums, *_ = data.sum_blocks(block_kernel(form, hard=False), form, width)
        return counts, sums if form.origins is None else sums + counts[:, None] * form.origins

    found = scorer(mixture, data.dtype, hard=False).apply(data, with_form)
    counts, sums = (a[: mixture.n_components] for a in found)
    # The softmax has a floor, which would give a dead component a trace of every row.
    empty = counts < EMPTY * counts.sum()
    return with_value(empty, 0, counts), with_value(empty[:, None], 0, sums)


def of_posterior(x: Any, mixture: Mixture, sample_weight: Any) -> CountsAndSums:
    x, n_rows = _matrix(x)
    _checks.check_same_dim("x", x.shape[1], mixture.dim)
    weights = _checked_weights("sample_weight", sample_weight, n_rows, most_axes=1)
    given, weights = _read(x, weights, mixture.n_components, mixture)
    return _run(given, _of_posterior, weights, mixture)
