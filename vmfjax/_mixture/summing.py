"""The kernels of `SufficientStatistics`: the counts and sums of weighted rows, and their M-step.

A fit scales its weights to a largest of 1, and needs one that is positive. These sums are linear in
the weights instead, so that rows with no weight give zeros, and have the right derivatives.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._arrays import widen
from vmfjax._backend import is_traced, namespace, on_host, stop_gradient
from vmfjax._backend.arrays import dot, sum_along
from vmfjax._backend.placement import to_host
from vmfjax._distribution.parameters import Parameters
from vmfjax._em.centered import labelled_sums
from vmfjax._em.em import block_kernel
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.scores import Form
from vmfjax._em.statistics import EMPTY, Statistics
from vmfjax._masking import memberwise, nan_unless, stand_in, with_value
from vmfjax._mixture.scoring import Constrained, scorer
from vmfjax._mixture.validity import nan_for_bad_input
from vmfjax._rows.base import Block, Rows
from vmfjax._rows.checks import check_entries
from vmfjax._rows.data import Data, Input, RowSummary
from vmfjax._rows.reading import as_matrix, read, with_a_row
from vmfjax._types import Array, FloatK, FloatKD, FloatN, FloatNK, IntN, RowsLike

_LONGEST_MEAN = 1.001  # Rounding can make the mean of identical rows a little longer than 1.


CountsAndSums = tuple[FloatK, FloatKD]


def _checked_weights(name: str, weights: Any, n_rows: int, most_axes: int) -> Array:
    """Weights with an entry or a row for each row. Bad traced ones become NaN."""
    weights = _checks.as_numbers(name, 1.0 if weights is None else weights)
    weights = weights if is_traced(weights) else to_host(weights)
    if weights.ndim == 0:
        xp = namespace(weights) if isinstance(n_rows, int) else jnp  # It may be symbolic.
        weights = xp.broadcast_to(weights, (n_rows,))
    wrong_shape = weights.shape[0] != n_rows or weights.ndim > most_axes or 0 in weights.shape[1:]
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


def _matrix(x: RowsLike) -> tuple[Any, int]:
    """The rows, and how many of them belong to this process."""
    x, empty = with_a_row(x)
    if empty:
        return x, 0
    x = as_matrix(x)
    if not (isinstance(x, Rows) or is_traced(x) or getattr(x, "is_fully_addressable", True)):
        x = read(x, None, 1).rows
    return x, x.placement.n_own if isinstance(x, Rows) else x.shape[0]


def _any_weight(weights: Array) -> Array:
    return weights != 0 if weights.ndim == 1 else (weights != 0).any(axis=1)


def _with_an_entry(values: Array) -> Array:
    """If there are no rows, zeros for the one that stands in for them."""
    return values if values.shape[0] != 0 else np.zeros((1, *values.shape[1:]), values.dtype)


def _read(x: RowsLike, weights: Array, count: int, *others: Any) -> tuple[Input, Array]:
    """The rows with a weight of 1 each, and `weights` laid out as they are."""
    check_entries(count, x.shape[1])
    weights = _with_an_entry(weights)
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

    @nan_for_bad_input
    def guarded(data: Data, weights: Array, *arguments: Any) -> CountsAndSums:
        # XLA would round the products of tiny weights to 0. A power of 2 changes no digit.
        tiny = (weights < 2.0**-40).all() & (weights > 0).any()
        factor = data.xp.where(tiny, 2.0**40, 1).astype(weights.dtype)
        counts, sums = algorithm(data, weights * factor, *arguments)
        return counts / factor, sums / factor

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


def of_weights(x: RowsLike, weights: Any) -> CountsAndSums:
    x, n_rows = _matrix(x)
    weights = _checked_weights("weights", weights, n_rows, most_axes=2)
    given, weights = _read(x, weights, weights.shape[1] if weights.ndim == 2 else 1)
    return _run(given, _of_weights, weights)


def _of_labels(data: Data, weights: FloatN, labels: IntN, like: FloatK) -> CountsAndSums:
    data = replace(data, weight=data.weight * weights)
    sums = data.by_label().sum_blocks(labelled_sums, (like, None), len(like), labels)
    return sums.counts, sums.offsets


def of_labels(
    x: RowsLike, labels: Any, count: int, sample_weight: ArrayLike | None
) -> CountsAndSums:
    x, n_rows = _matrix(x)
    labels = _checks.checked_labels("labels", labels, n_rows, count)
    weights = _checked_weights("sample_weight", sample_weight, n_rows, most_axes=1)
    xp = namespace(labels, weights)
    weights = xp.where(labels < 0, 0, weights)
    if is_traced(labels):
        weights = nan_unless((labels >= -1) & (labels < count), weights)
    given, weights = _read(x, weights, count, labels)
    labels = given.rows.placement.store(
        _with_an_entry(xp.clip(labels, 0, count - 1).astype(np.int32))
    )
    return _run(given, _of_labels, weights, labels, np.zeros(count, given.rows.dtype))


def _of_posterior(data: Data, weights: FloatN, mixture: Constrained) -> CountsAndSums:
    data = replace(data, weight=data.weight * weights)

    def with_form(form: Form, width: int) -> CountsAndSums:
        counts, sums, *_ = data.sum_blocks(block_kernel(form, hard=False), form, width)
        return counts, sums if form.origins is None else sums + counts[:, None] * form.origins

    found = scorer(mixture, data.dtype, hard=False).apply(data, with_form)
    counts, sums = (a[: len(mixture.weights.plain)] for a in found)
    # The softmax has a floor, which would give a dead component a trace of every row.
    empty = counts < EMPTY * counts.sum()
    return with_value(empty, 0, counts), with_value(empty[:, None], 0, sums)


def of_posterior(
    x: RowsLike, mixture: Constrained, sample_weight: ArrayLike | None
) -> CountsAndSums:
    x, n_rows = _matrix(x)
    count, dim = mixture.components.direction.shape
    _checks.check_same_dim("x", x.shape[1], dim)
    weights = _checked_weights("sample_weight", sample_weight, n_rows, most_axes=1)
    given, weights = _read(x, weights, count, mixture)
    return _run(given, _of_posterior, weights, mixture)


def _shrinking(counts: Array) -> Array:
    """A power of 2 for huge counts. XLA divides by a reciprocal, which it would round to 0."""
    return namespace(counts).where(counts > 2.0**60, 2.0**-60, 1).astype(counts.dtype)


def remaining(counts: Any, removed: Any, removed_sums: Any) -> Array:
    """counts − removed; or 0 if rounding explains that, as it does when all the rows are gone.

    Earlier subtractions may have added to the rounding. So a small share of a single removed row
    counts as rounding too, but that share of many rows may be real ones.
    """
    xp, left, size = namespace(counts, removed), counts - removed, abs(removed)
    eps = float(jnp.finfo(left.dtype).eps)
    mean = means_of(*stop_gradient((removed, removed_sums)))
    share = xp.where(dot(mean, mean) > 1 - 16 * eps, 3 * eps**0.5, 64 * eps)
    rounding = xp.minimum(share * size, 3 * eps**0.5) + 4 * eps * size
    return with_value(xp.abs(left) < rounding, 0, left)


def _without_rounding(counts: Array, sums: Array) -> CountsAndSums:
    """Zeros where subtracting all the rows has left no valid statistics, and less than a row."""
    lengths = dot(*stop_gradient((sums, sums))) ** 0.5
    emptied = (
        (lengths > _LONGEST_MEAN * counts)
        & (namespace(counts).abs(counts) < 0.01)
        & (lengths < 0.5)
    )
    return stand_in(~emptied, counts, 0), stand_in(~emptied, sums, 0)


def weights_of(counts: Array, sums: Array) -> Array:
    """Numbers in proportion to the counts along the last axis."""
    counts = _without_rounding(counts, sums)[0]
    return counts * _shrinking(counts.max(axis=-1, keepdims=True))


def means_of(counts: Array, sums: Array) -> Any:
    xp = namespace(counts, sums)

    def divided(counts: Array, sums: Array) -> Array:
        factor = _shrinking(counts)
        counts, sums = (factor * counts)[..., None], factor[..., None] * sums
        return xp.where(counts == 0, 0, sums / xp.where(counts == 0, 1, counts))

    if xp is np:
        return divided(counts, sums)
    return memberwise(jnp.isfinite(counts) & jnp.isfinite(sums).all(axis=-1), divided, counts, sums)


def summary_of(total_weight: Any, sums: Array, row_share: Any = 1.0) -> RowSummary:
    dtype = np.dtype(np.float64 if sums.dtype == np.float64 else np.float32)
    return RowSummary(total_weight, row_share, sums.shape[-1], dtype, supports_centering=False)


def are_valid(counts: Array, sums: Array) -> Array:
    """Whether unit rows could have these statistics."""
    means = means_of(counts, sums)
    valid = (counts >= 0) & (counts < np.inf) & (dot(means, means) <= _LONGEST_MEAN**2)
    return valid & ((counts > 0) | (sums == 0).all(axis=-1))


def check_valid(counts: Array, sums: Array, valid: np.ndarray, whose: str = "") -> None:
    if not valid.all():
        index = np.unravel_index(valid.argmin(), valid.shape)
        count, total = (to_host(a)[index] for a in (counts, sums))
        raise ValueError(
            "A count must be finite and not negative, and a sum of unit rows is no longer than its "
            f"count. But the member{whose} at {tuple(map(int, index))} has the count {count} and a "
            f"sum of length {np.linalg.norm(np.float64(total))}."
        )


def maximized(counts: Any, sums: Any, model: Model) -> tuple[Parameters, Any, Any]:
    """The parameters, which of them are at the cap, and which statistics are valid."""
    xp, (counts, sums) = namespace(counts, sums), _without_rounding(widen(counts), widen(sums))
    means, usable = means_of(counts, sums), are_valid(counts, sums)
    valid = usable
    if is_traced(model.shrinkage):
        valid &= ~xp.isnan(model.shrinkage)
        model = replace(model, shrinkage=stand_in(~xp.isnan(model.shrinkage), model.shrinkage, 0))
    if is_traced(model.concentration):
        valid &= xp.broadcast_to(~xp.isnan(model.concentration), counts.shape)
        fixed = stand_in(~xp.isnan(model.concentration), model.concentration, 1)
        model = replace(model, concentration=fixed)
    counts, means = stand_in(usable, counts, 1), stand_in(usable, means, 0)

    # The engine takes shares of a total weight. Members that share no κ each have their own.
    tied = model.tied and counts.ndim > 0
    pooled = tied or model.shrinks
    total = counts.sum(axis=-1, keepdims=True) if pooled else counts
    valid = valid & (total < np.inf)
    weights = _shrinking(total) * counts / xp.where(total > 0, _shrinking(total) * total, 1)
    scatter = weights * xp.maximum(1 - dot(means, means), 0)
    stats = Statistics.of(weights, weights[..., None] * means, total, scatter)
    some = xp.where(total > 0, total, 1)
    model, rows, zeros = (
        replace(model, tied=tied),
        summary_of(some, sums, 1 / some),
        xp.zeros_like(counts),
    )
    first_axis = xp.broadcast_to(xp.eye(1, rows.dim, dtype=rows.dtype)[0], sums.shape)
    params = model.m_step(stats, Params(zeros, first_axis, zeros, zeros), rows)

    params = params._replace(kappa=xp.where(counts > 0, params.kappa, 0))
    kappa = nan_unless(valid.all(axis=-1, keepdims=True) if pooled else valid, params.kappa)
    leaves: Any = params.directions, kappa, model.tilt(params, stats)
    return Parameters(*leaves), model.at_cap(params, rows), usable
