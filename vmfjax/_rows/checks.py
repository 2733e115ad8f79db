"""Checks of rows and of their weights."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from vmfjax import _limits
from vmfjax._arrays import widen
from vmfjax._backend import is_traced, namespace
from vmfjax._backend.arrays import dot
from vmfjax._backend.placement import place_beside, to_device, to_host
from vmfjax._checks import as_numbers, working_dtype
from vmfjax._masking import nan_unless, stand_in
from vmfjax._types import RowsLike


class RowError(ValueError):
    """A row that has no direction."""

    def __init__(self, row: int, zero: bool) -> None:
        super().__init__(row, zero)
        self.row, self.zero = row, zero

    def __str__(self) -> str:
        if not self.zero:
            return f"Row {self.row} of x contains NaN or infinity. Drop or repair such rows."
        return (
            f"Row {self.row} of x is all zero (an empty document?), so it has no direction. "
            "Drop such rows: x[np.asarray(abs(x).sum(axis=1)).ravel() > 0]."
        )


@contextmanager
def rows_counted_from(first: int) -> Iterator[None]:
    """Report a bad row of a batch by its number in the whole."""
    try:
        yield
    except RowError as error:
        raise RowError(first + error.row, error.zero) from None


def check_rows(largest: np.ndarray, ignored: Any = None) -> np.ndarray:
    """Find the rows with no direction from their largest entries. Raise unless they are ignored."""
    bad = ~(np.isfinite(largest) & (largest > 0))
    counted = bad.reshape(len(bad), -1)
    if ignored is not None:
        counted = counted & ~ignored[:, None]
    if counted.any():
        raise RowError(int(counted.any(axis=1).argmax()), bool(largest.flat[counted.argmax()] == 0))
    return bad


def ignored_rows(weight: Any) -> np.ndarray | None:
    """The rows that are known to weigh nothing."""
    return None if weight is None or is_traced(weight) else np.asarray(weight) == 0


def _lengths(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The length of each row, and whether that is too extreme to be trusted."""
    with np.errstate(all="ignore"):
        lengths, limit = np.sqrt(dot(rows, rows)), np.finfo(rows.dtype).max ** 0.4
        return lengths, ~((lengths < limit) & (lengths > 1 / limit))


def unit_rows(x: np.ndarray, dtype: DTypeLike, ignored: Any = None) -> np.ndarray:
    """Checked host rows of length 1 in `dtype`, in a new array.

    A row that is `ignored` and has no direction is given one.
    """
    with np.errstate(all="ignore"):
        lengths, extreme = _lengths(rows := np.asarray(x, dtype))
        rows = rows * (1 / lengths)[..., None]
        if extreme.any():
            exact = x[extreme].astype(np.promote_types(x.dtype, np.float64))
            largest = np.ones(lengths.shape, exact.dtype)
            largest[extreme] = np.abs(exact).max(axis=-1)
            bad = check_rows(largest, ignored)[extreme]
            exact = np.where(bad[:, None], 1, exact / largest[extreme][:, None])
            rows[extreme] = exact / np.sqrt(dot(exact, exact))[:, None]
    return rows


@jax.jit
def _in_range(x: Array) -> Array:
    """Whether all rows can be normalized as they are."""
    limit = float(jnp.finfo(x.dtype).max) ** 0.8
    return jnp.all(jnp.abs(x) < limit) & jnp.all(jnp.any(jnp.abs(x) > 1 / limit, axis=-1))


def dense_rows(x: RowsLike, weight: Any = None) -> Array:
    """Rows (an `as_numbers` array) on a device, in their working dtype, ready to normalize.

    Unless they or the `weight` are traced, they are checked, and a row of weight 0 that has no
    direction is given one.
    """
    dtype = working_dtype(x.dtype)
    if is_traced(x, weight):
        return x.astype(dtype) if isinstance(x, Array) else _without_extremes(x, dtype)
    if isinstance(x, Array):
        with jax.core.eval_context():
            if jax.device_get(_in_range(rows := x.astype(dtype))):
                return rows
    elif x.dtype == dtype and not _lengths(x)[1].any():
        with jax.core.eval_context():
            rows = jax.device_put(x)
            # The caller may overwrite `x` as soon as this returns. A CPU shares the memory of an
            # aligned NumPy array whatever `may_alias` says, but it does copy a JAX array.
            on_cpu = all(device.platform == "cpu" for device in rows.devices())
            shared = on_cpu and rows.unsafe_buffer_pointer() == x.ctypes.data
            return jax.device_put(rows, may_alias=not shared).block_until_ready()
    unit: Any = unit_rows(to_host(x), dtype, ignored_rows(weight))
    return to_device(unit, place_beside(x))


def _without_extremes(x: np.ndarray, dtype: DTypeLike) -> Array:
    """Normalize host rows whose weights are traced. A bad row may be padding, so it becomes NaN."""
    bad = ~(np.isfinite(x).all(axis=-1) & x.any(axis=-1))
    rows = unit_rows(x, dtype, np.ones(len(x), bool))
    return jnp.asarray(np.where(bad[..., None], np.nan, rows) if bad.any() else rows)


def sample_weights(weights: Any, n_rows: int, dtype: DTypeLike) -> tuple[Any, Any]:
    """Checked weights over their largest, and that largest.

    Traced weights cannot be checked. If they are all zero, the largest is 0, and if one is negative
    or not finite, it is NaN. In both cases the weights that are returned are stand-ins.
    """
    if weights is None:
        return np.broadcast_to(np.ones((), dtype), n_rows), 1.0
    weights = as_numbers("sample_weight", weights)
    if weights.ndim == 0:
        weights = namespace(weights).broadcast_to(weights, n_rows)
    if weights.shape != (n_rows,) or weights.dtype.kind in "cSUMm":
        raise ValueError(
            f"sample_weight must be one real number for each of the {n_rows} rows, "
            f"got shape {weights.shape} and dtype {weights.dtype}."
        )
    if is_traced(weights):
        weights = widen(weights) if weights.dtype.kind in "fV" else weights.astype(dtype)
        valid = ((weights >= 0) & (weights < np.inf)).all()
        largest = jax.lax.stop_gradient(weights.max())
        usable = valid & (largest >= jnp.finfo(weights.dtype).tiny)
        weights = stand_in(usable, weights, 1) / jnp.where(usable, largest, 1)
        largest = jnp.maximum(largest.astype(dtype), np.finfo(dtype).tiny) * usable.astype(dtype)
        return weights.astype(dtype), nan_unless(valid, largest)
    weights = np.asarray(jax.device_get(weights), np.float64)
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise ValueError(
            "sample_weight must be finite and not negative, "
            f"but row {bad.argmax()} has {weights[bad.argmax()]}."
        )
    # An all-zero vector is left to the caller: other processes may hold the weight.
    largest = float(weights.max()) or 1.0
    return (weights / largest).astype(dtype), largest


class NoWeightError(ValueError):
    """Every row has weight 0."""


def check_some_weight(n_weighted: Any) -> None:
    if n_weighted == 0:
        raise NoWeightError("sample_weight is zero for every row, so there is nothing to fit.")


def check_count(count: int, shape: tuple[int, ...], n_weighted: int) -> None:
    if count > n_weighted:
        what, n = (
            ("rows", shape[0])
            if count > shape[0]
            else ("rows of positive sample_weight", n_weighted)
        )
        raise ValueError(f"There are more components ({count}) than {what} ({n}). Ask for fewer.")
    check_entries(count, shape[1])


def check_entries(count: int, dim: int) -> None:
    _limits.check("With 32-bit indices, components × dim", count * dim, _limits.INDEX)
