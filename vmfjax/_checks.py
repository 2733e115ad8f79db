"""Checks of arguments: options, shapes, dense rows and sample weights."""

import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import wraps
from numbers import Number
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax._arrays import dot, floating, nan_unless, widen
from vmfjax._backend import is_traced, namespace, to_device, to_host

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


def check_key(key: Any) -> None:
    dtype = getattr(key, "dtype", object)
    if not (jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0); got {key!r}.")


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
    several = isinstance(sample_shape, Sequence) or np.ndim(sample_shape) == 1
    sizes: Any = sample_shape if several else (sample_shape,)
    return tuple(check_integer("sample_shape", size, 0) for size in sizes)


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


def check_number(name: str, value: Any, valid: Callable[[Any], Any], wanted: str) -> None:
    """Check a scalar option, unless it is traced."""
    if is_traced(value):
        return
    number = np.asarray(jax.device_get(value))
    if number.ndim or number.dtype.kind in "cSUMmO" or not valid(number):
        raise ValueError(f"{name} must be {wanted}, got {value!r}.")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value, lambda v: 0 < v < np.inf, "a positive finite number")


def _stack_column(name: str, column: np.ndarray) -> np.ndarray:
    """The matrix whose rows are the vectors in a data frame's column."""
    rows = [np.asarray(row) for row in column]
    shape = next((row.shape for row in rows if row.ndim), ())
    for i, row in enumerate(rows):
        if not row.ndim:
            raise ValueError(f"Row {i} of {name} is missing: it holds {column[i]!r}, not a vector.")
        if row.shape != shape:
            raise ValueError(
                f"{name} must be a rectangular array of numbers, but row {i} has shape "
                f"{row.shape} where the rows before it have {shape}."
            )
    return np.stack(rows)


def as_numbers(name: str, value: Any) -> Any:
    """A JAX or NumPy array from an array, nested list, data frame or column of vectors.

    It makes no needless copy.
    """
    if isinstance(value, Array) or is_traced(value):
        return value if isinstance(value, Array) else jnp.asarray(value)
    try:
        if hasattr(value, "mask") and np.ma.is_masked(value):
            value = value.astype(float).filled(np.nan)
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        if not isinstance(value, list | tuple):
            raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
        array = np.fromiter(value, object)
    if array.dtype.kind not in "OSU":
        return array
    if array.ndim == 0 and not isinstance(array.item(), Number):
        raise ValueError(f"{name} must be an array of numbers, got {type(value).__name__}.")
    column = array.shape[1:] in ((), (1,))
    if column and any(np.iterable(row) and not isinstance(row, str | bytes) for row in array.flat):
        array = _stack_column(name, array.ravel())
    try:
        numbers = array.astype(float) if array.dtype.kind in "OSU" else array
    except (TypeError, ValueError) as error:
        if all(isinstance(entry, str | bytes) for entry in array.flat):
            raise ValueError(f"{name} must hold real numbers, not text. Embed it first.") from None
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error
    return numbers if array.dtype == object else array  # Callers refuse numerals by their dtype.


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
    if any(isinstance(size, int) and size > MAX_INDEX for size in shape):  # Or symbolic.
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


def check_rows(largest: np.ndarray, ignored: Any = None) -> np.ndarray:
    """Which rows have no direction, from their largest magnitudes. Only `ignored` ones may."""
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


def unit_rows(x: np.ndarray, dtype: Any, ignored: Any = None) -> np.ndarray:
    """Checked host rows of length 1 in `dtype`, in a new array.

    A row that is `ignored` and has no direction is given one.
    """
    info = np.finfo(dtype)
    with np.errstate(all="ignore"):
        rows = np.asarray(x, dtype)
        squares = dot(rows, rows)
        rows = rows * (1 / np.sqrt(squares))[..., None]
        extreme = ~((squares < info.max**0.8) & (squares > info.max**-0.8))
        if extreme.any():
            exact = x[extreme].astype(np.promote_types(x.dtype, np.float64))
            largest = np.ones(squares.shape, exact.dtype)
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


def dense_rows(x: Any, weight: Any = None) -> Array:
    """Rows (an `as_numbers` array) on a device, in their working dtype, ready to normalize.

    Concrete ones are checked. A row of `weight` 0 that has no direction is given one.
    """
    dtype = working_dtype(x.dtype)
    if is_traced(x, weight):
        x = x.astype(dtype) if isinstance(x, Array) else _without_extremes(x, dtype)
        if weight is None:
            return x
        usable = jnp.isfinite(x).all(axis=-1) & (x != 0).any(axis=-1)
        ignored = jnp.expand_dims(weight == 0, range(1, usable.ndim))
        return jnp.where((ignored & ~usable)[..., None], 1, x)
    if isinstance(x, Array):
        with jax.ensure_compile_time_eval():
            if jax.device_get(_in_range(rows := x.astype(dtype))):
                return rows
    return to_device(unit_rows(to_host(x), dtype, ignored_rows(weight)))  # type: ignore[return-value]


def _without_extremes(x: np.ndarray, dtype: Any) -> Array:
    """Host rows whose weights are traced: those with no direction cannot be judged yet."""
    bad = ~(np.isfinite(x).all(axis=-1) & x.any(axis=-1))
    rows = unit_rows(x, dtype, np.ones(len(x), bool))
    return jnp.asarray(np.where(bad[..., None], np.nan, rows) if bad.any() else rows)


def sample_weights(weights: Any, n_rows: int, dtype: Any) -> tuple[Any, Any]:
    """Checked weights over their largest, and that largest. Bad traced weights become NaN."""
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
        weights = widen(weights)
        weights = nan_unless(weights >= 0, weights)
        largest = jax.lax.stop_gradient(weights.max())
        return (weights / largest).astype(dtype), largest.astype(dtype)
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


def check_some_weight(n_weighted: Any) -> None:
    if n_weighted == 0:
        raise ValueError("sample_weight is zero for every row, so there is nothing to fit.")
