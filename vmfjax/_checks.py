"""Checks of arguments: options, shapes, dense rows and sample weights."""

import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax._arrays import floating, is_traced, nan_unless, widen

P = ParamSpec("P")

MAX_INDEX = 2**31 - 1


def check_integer(name: str, value: Any, least: int) -> int:
    """Return `value` as a Python integer, or say why it is not one of at least `least`."""
    if isinstance(value, bool | jax.core.Tracer) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a static integer, got {value!r}.")
    value = operator.index(value)
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    return value


def check_dim(dim: Any) -> int:
    if check_integer("dim", dim, 1) == 1:
        raise ValueError(
            "dim must be at least 2, got 1: the sphere in one dimension is just the points "
            "-1 and +1. For angles, pass their cosine and sine."
        )
    return operator.index(dim)


def check_option(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def vector_dim(name: str, x: Array) -> int:
    """Return the length D of the last axis of `x`, checked."""
    if x.ndim == 0 or x.shape[-1] < 2:
        raise ValueError(
            f"{name} must have a last axis of length dim >= 2, got shape {x.shape}. "
            "For angles, pass their cosine and sine."
        )
    return x.shape[-1]


def check_same_dim(name: str, dim: int, expected: int) -> None:
    if dim != expected:
        raise ValueError(f"{name} has dim {dim} (its last axis), but {expected} is needed.")


def as_shape(sample_shape: int | Sequence[int]) -> tuple[int, ...]:
    sizes = sample_shape if isinstance(sample_shape, Sequence) else (sample_shape,)
    return tuple(check_integer("sample_shape", size, 0) for size in sizes)


def check_positive(name: str, value: Any) -> None:
    if not is_traced(value) and not (np.ndim(value) == 0 and 0 < np.asarray(value) < np.inf):
        raise ValueError(f"{name} must be a positive finite number, got {value!r}.")


def elementwise(formula: Callable[P, Array]) -> Callable[P, Array]:
    """Give `formula(x, dim, ...)` the shared dtype rules and the check of `dim`."""
    first = formula.__code__.co_varnames[0]

    @wraps(formula)
    def checked(*args: Any, **kwargs: Any) -> Array:
        bound = dict(zip((first, "dim"), args, strict=False))
        if bound.keys() & kwargs.keys() or not {first, "dim"} <= bound.keys() | kwargs.keys():
            return formula(*args, **kwargs)  # Python words the error.
        bound |= kwargs
        (x,) = floating(bound.pop(first))
        dim = check_dim(bound.pop("dim"))
        call: Callable[..., Array] = formula
        return call(widen(x), dim, *args[2:], **bound).astype(x.dtype)

    return checked


def working_dtype(dtype: Any) -> np.dtype:
    """The dtype that data of this dtype is fitted in."""
    if jnp.issubdtype(dtype, jnp.floating):
        return jax.dtypes.canonicalize_dtype(np.float64 if dtype.itemsize >= 8 else np.float32)
    if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
        return jax.dtypes.canonicalize_dtype(np.float64)
    raise ValueError(f"x must hold real numbers, got dtype {dtype}.")


def as_numbers(name: str, value: Any) -> Any:
    """A JAX or NumPy array from an array, nested list or data frame, without a needless copy."""
    if isinstance(value, Array) or is_traced(value):
        return jnp.asarray(value)
    try:
        if np.ma.is_masked(value):
            value = value.astype(float).filled(np.nan)
        array = np.asarray(value)
        return array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) == 1 or (len(shape) == 2 and shape[1] == 1):
        raise ValueError(
            f"x must have shape (rows, dim) with dim >= 2, got {shape}. If these are angles, "
            "pass their cosine and sine: np.column_stack([np.cos(a), np.sin(a)])."
        )
    if len(shape) != 2 or 0 in shape:
        raise ValueError(
            f"x must have shape (rows, dim) with at least one row and dim >= 2, got {shape}."
        )
    if max(shape) > MAX_INDEX:
        raise ValueError(f"x has shape {shape}, but 32-bit indices allow at most {MAX_INDEX}.")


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


def check_rows(largest: np.ndarray) -> None:
    """Raise for the first bad row, given each row's largest magnitude (or its length)."""
    bad = ~(np.isfinite(largest) & (largest > 0)).reshape(len(largest), -1)
    if bad.any():
        raise RowError(int(bad.any(axis=1).argmax()), bool(largest.flat[bad.argmax()] == 0))


@jax.jit
def _largest(x: Array) -> Array:
    # NaN is mapped by hand: not every backend's maximum propagates it.
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)), axis=-1)


def dense_rows(x: Any) -> Array:
    """Rows (an `as_numbers` array) in their working dtype; concrete ones are checked.

    Rows too long or too short for that dtype are rescaled on the way, in a copy.
    """
    dtype = working_dtype(x.dtype)
    if is_traced(x):
        return x.astype(dtype)
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        rows = x.astype(dtype) if isinstance(x, Array) else jax.device_put(np.asarray(x, dtype))
        largest, limit = np.asarray(_largest(rows)), float(jnp.finfo(dtype).max) ** 0.8
        extreme = ~((largest < limit) & (largest > 1 / limit))
        if not extreme.any():
            return rows
        exact = np.asarray(x)[extreme]
        exact = exact.astype(np.promote_types(exact.dtype, np.float64))
        largest = largest.astype(exact.dtype)
        largest[extreme] = np.abs(exact).max(axis=-1)
        check_rows(largest)
        mended = np.array(rows)
        mended[extreme] = exact / largest[extreme][:, None]
        return jax.device_put(mended)


def sample_weights(weights: Any, n_rows: int, dtype: Any) -> tuple[Any, Any]:
    """Checked weights over their largest, and that largest. Bad traced weights become NaN."""
    if weights is None:
        return np.broadcast_to(np.ones((), dtype), n_rows), 1.0
    weights = as_numbers("sample_weight", weights)
    if weights.shape != (n_rows,) or weights.dtype.kind in "cSUMm":
        raise ValueError(
            f"sample_weight must be one real number for each of the {n_rows} rows, "
            f"got shape {weights.shape} and dtype {weights.dtype}."
        )
    if is_traced(weights):
        weights = widen(weights)
        weights = nan_unless(weights >= 0, weights)
        largest = jax.lax.stop_gradient(weights.max())
        return (weights / largest).astype(dtype), largest.astype(dtype)
    weights = np.asarray(weights, np.float64)
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        raise ValueError(
            "sample_weight must be finite and not negative, "
            f"but row {bad.argmax()} has {weights[bad.argmax()]}."
        )
    # An all-zero vector is left to the caller: other processes may hold the weight.
    largest = float(weights.max()) or 1.0
    return (weights / largest).astype(dtype), largest


def check_some_weight(n_weighted: Any) -> None:
    if n_weighted == 0:
        raise ValueError("sample_weight is zero for every row, so there is nothing to fit.")
