"""Checks of arguments: options and shapes."""

import inspect
import operator
import reprlib
import textwrap
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import wraps
from numbers import Number
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax import _limits
from vmfjax._arrays import common_dtype, floating, masked_as_nan, widen
from vmfjax._backend import is_traced

P = ParamSpec("P")


def check_integer(name: str, value: Any, least: float, most: float = np.inf) -> int:
    """Return `value` as a Python integer, or say why it is not one from `least` to `most`."""
    try:
        value = operator.index(None if isinstance(value, bool) else value)  # type: ignore[arg-type]
    except TypeError:
        if isinstance(value, list | tuple | range) or getattr(value, "shape", None):
            raise TypeError(
                f"{name} must be one static integer, got {len(value)} values. Loop over them."
            ) from None
        raise TypeError(f"{name} must be a static integer, got {value!r}.") from None
    if value < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    _limits.check(name, value, most)
    return value


def check_components(name: str, count: Any) -> int:
    return check_integer(name, count, 1, _limits.COMPONENTS)


def check_dim(dim: Any) -> int:
    if check_integer("dim", dim, 1, _limits.INDEX) == 1:
        raise ValueError(
            "dim must be at least 2, got 1: the sphere in one dimension is just the points "
            "-1 and +1. For angles, pass their cosine and sine."
        )
    return operator.index(dim)


def check_option(name: str, value: Any, options: Collection[str]) -> None:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}.")


def checked_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}.")
    return bool(value)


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


def broadcast(name: str, shape: tuple[int, ...], batch_shape: tuple[int, ...]) -> tuple[int, ...]:
    """The common shape of an argument's batch axes and a distribution's."""
    try:
        return jnp.broadcast_shapes(shape, batch_shape)
    except ValueError:
        raise ValueError(
            f"The batch axes {shape} of {name} do not broadcast with those of the distribution, "
            f"{batch_shape}."
        ) from None


def check_no_last_axis(name: str, shape: tuple[int, ...], batch_shape: tuple[int, ...]) -> None:
    """Refuse one number for each member that still has the last axis of a network's head."""
    if shape == (*batch_shape, 1) and any(size != 1 for size in batch_shape):
        raise ValueError(
            f"{name} has shape {shape} for a batch of shape {batch_shape}. For one value for each "
            f"member, drop its last axis: {name}[..., 0]. For every value with every member, give "
            "the members a leading axis of length 1."
        )


def checked_concentration(value: Any, beside: Array, batch_shape: tuple[int, ...]) -> Array:
    """A κ for the vectors `beside` it. It is never rounded to half precision."""
    (kappa,) = floating(value, at_least=common_dtype(beside, np.float32), beside=[beside])
    check_no_last_axis("concentration", kappa.shape, batch_shape)
    return kappa


def batch_index(index: Any, batch_shape: tuple[int, ...]) -> tuple[Any, ...]:
    """`index` as a tuple. Unless it holds JAX arrays it must be in range, where JAX would clamp."""
    parts = index if isinstance(index, tuple) else (index,)
    parts = tuple(np.asarray(part) if isinstance(part, list) else part for part in parts)
    try:
        if not any(isinstance(part, Array) for part in parts):
            np.broadcast_to(False, batch_shape)[parts]
        elif sum(part is not None and part is not ... for part in parts) > len(batch_shape):
            raise IndexError("too many indices")
    except IndexError as error:
        raise IndexError(f"For batch shape {batch_shape}: {error}") from None
    return parts


def as_shape(
    sample_shape: int | Sequence[int], batch_shape: tuple[int, ...], dim: int
) -> tuple[int, ...]:
    """The checked shape of the draws for each member of a batch."""
    several = isinstance(sample_shape, Sequence) or np.ndim(sample_shape) == 1
    sizes: Any = sample_shape if several else (sample_shape,)
    shape = tuple(check_integer("sample_shape", size, 0) for size in sizes)
    _limits.check_product("The number of draws", (*shape, *batch_shape), _limits.DRAWS)
    _limits.check_product("Draws × dim", (*shape, *batch_shape, dim), _limits.ENTRIES)
    return shape


def elementwise(formula: Callable[P, Array]) -> Callable[P, Array]:
    """Give `formula(x, dim, ...)` the shared dtype rules and the check of `dim`."""
    first = next(iter(inspect.signature(formula).parameters))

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


def working_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype that data of this dtype is fitted in."""
    if jnp.issubdtype(dtype, jnp.floating):
        return jax.dtypes.canonicalize_dtype(np.float64 if dtype.itemsize >= 8 else np.float32)
    if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
        return jax.dtypes.canonicalize_dtype(np.float64)
    raise ValueError(f"x must hold real numbers, got dtype {dtype}.")


def check_number(name: str, value: Any, valid: Callable[[Any], Any], wanted: str) -> None:
    """Check a scalar option, unless it is traced."""
    if (type(value) in (int, float) and abs(value) < 1e308 and valid(value)) or is_traced(value):
        return
    number = np.asarray(jax.device_get(value))
    if number.ndim or number.dtype.kind in "cSUMmO" or not valid(number):
        raise ValueError(f"{name} must be {wanted}, got {value!r}.")


def check_positive(name: str, value: Any) -> None:
    check_number(name, value, lambda v: 0 < v < np.inf, "a positive finite number")


def check_not_records(name: str, value: Any) -> None:
    """Refuse a dictionary, and a table of named fields that is no array, such as a `Dataset`."""
    if hasattr(value, "__array__") or hasattr(value, "toarray"):  # A DOK matrix is a dictionary.
        return
    fields = value if isinstance(value, Mapping) else getattr(value, "column_names", None)
    if fields is not None:
        raise ValueError(
            f"{name} holds records with the fields {reprlib.repr(list(fields))}. Pass the column "
            f"of vectors alone, as in {name}['embedding']."
        )


def _not_rectangular(name: str, error: Exception) -> ValueError:
    cause = textwrap.shorten(str(error), 300)
    return ValueError(f"{name} must be a rectangular array of numbers: {cause}")


def _stack_column(name: str, column: np.ndarray) -> np.ndarray:
    """The matrix whose rows are the vectors in a data frame's column."""
    rows = [np.asarray(masked_as_nan(row)) for row in column]
    shape = next((row.shape for row in rows if row.ndim), ())
    for i, row in enumerate(rows):
        if not row.ndim:
            check_not_records(name, column[i])
            held = reprlib.repr(column[i])
            raise ValueError(f"Row {i} of {name} is missing: it holds {held}, not a vector.")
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
    check_not_records(name, value)
    try:
        array = np.asarray(masked_as_nan(value))
    except (TypeError, ValueError) as error:
        if not isinstance(value, list | tuple):
            raise _not_rectangular(name, error) from error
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
        raise _not_rectangular(name, error) from error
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
    if any(isinstance(size, int) and size > _limits.INDEX for size in shape):  # Or symbolic.
        raise ValueError(f"x has shape {shape}, but 32-bit indices allow at most {_limits.INDEX}.")


def checked_labels(name: str, labels: Any, n_rows: int, count: int) -> Any:
    """One integer in range(count), or −1, for each row. Traced ones are checked only for shape."""
    labels = as_numbers(name, labels)
    if labels.shape != (n_rows,) or labels.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must be one integer for each of the {n_rows} rows, got shape "
            f"{labels.shape} and dtype {labels.dtype}."
        )
    if is_traced(labels):
        return labels.astype(np.int32)
    labels = np.asarray(jax.device_get(labels))
    if (bad := (labels < -1) | (labels >= count)).any():
        raise ValueError(
            f"{name} must be in range({count}), or -1 for unknown; "
            f"row {bad.argmax()} has {labels[bad.argmax()]}."
        )
    return labels.astype(np.int32)
