"""Dtype promotion and norms shared by the whole package."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from vmfjax import _types
from vmfjax._backend import custom_jvp, is_traced, namespace, stop_gradient
from vmfjax._backend.arrays import dot, materialize
from vmfjax._backend.placement import place_beside
from vmfjax._masking import stand_in
from vmfjax._types import SameArray


def as_array(value: Any, dtype: DTypeLike, beside: Sequence[Any] = ()) -> Array:
    """A JAX array of `dtype`. A host value goes where the arrays `beside` it are.

    It goes by an explicit transfer, which needs no compiling and which transfer guards allow.
    """
    if isinstance(value, Array):
        same = value.dtype == dtype and not jax.typeof(value).weak_type
        return value if same else lax.convert_element_type(value, dtype)
    with np.errstate(over="ignore"):
        value = np.array(jax.device_get(value), dtype)
    default = jax.device_put(value)
    place = None if is_traced(default) else place_beside(beside)
    return default if place is None else jax.device_put(value, place)


def native(array: np.ndarray) -> np.ndarray:
    """In this machine's byte order and at most double precision, as JAX needs."""
    if array.dtype.kind == "f" and array.dtype.itemsize > 8:
        with np.errstate(over="ignore"):
            return array.astype(np.float64)
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def masked_as_nan(value: Any) -> Any:
    """`value`, with NaN for the masked entries of a masked array, or of lists of such arrays."""
    if isinstance(value, list | tuple):
        nested = value and isinstance(value[0], list | tuple | np.ndarray)
        return [masked_as_nan(part) for part in value] if nested else value
    masked = hasattr(value, "mask") and np.ma.is_masked(value)
    return value.astype(float).filled(np.nan) if masked else value


def _as_numeric(value: Any) -> Any:
    if isinstance(value, Array | bool | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic | list | tuple) and not is_traced(value):
        array = np.asarray(jax.device_get(masked_as_nan(value)))
        if array.dtype.kind in "biuf" and not np.ma.isMaskedArray(value):
            return native(array)
    return jnp.asarray(value)


def common_dtype(*values: Any) -> np.dtype:
    """The real floating dtype that these promote to, whatever the caller's rule of promotion."""
    with jax.numpy_dtype_promotion("standard"):
        dtype = jnp.result_type(*(0.0 if type(v) is int else v for v in values), float)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"Input must be real, got dtype {dtype}.")
    return dtype


def floating(*values: Any, at_least: Any = float, beside: Sequence[Any] = ()) -> list[Array]:
    """Promote to one real floating dtype. Python scalars take the dtype of the arrays."""
    numbers = [_as_numeric(value) for value in values]
    dtype = common_dtype(*numbers, at_least)
    return [as_array(number, dtype, (*numbers, *beside)) for number in numbers]


def widen(x: Array) -> Array:
    """Half precision, like integers, is computed in float32."""
    return x if x.dtype in (np.float32, np.float64) else x.astype(np.float32)


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """By Horner's rule, with the constant term first."""
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def magnitude(x: SameArray) -> SameArray:
    """A constant to divide by along the last axis so that squares stay in range."""
    xp = namespace(x)
    tiny = float(xp.finfo(x.dtype).tiny)
    largest = xp.max(xp.abs(stop_gradient(x)), axis=-1)
    return xp.where(largest < tiny, 1, xp.minimum(largest, 1 / tiny))


def rescaled(x: _types.Array) -> tuple[Any, Any]:
    """Return (x / scale, scale) along the last axis, with entries of order one."""
    scale = magnitude(x)
    return x * (1 / scale)[..., None], scale


@custom_jvp
def polar(x: Array) -> tuple[Array, Array]:
    """Return the direction and the length of each vector along the last axis.

    A zero vector gets the first axis and the length 0, both constant. One that is not finite gets
    the first axis and the length NaN, with finite derivatives.
    """
    xp = namespace(x)
    y, scale = rescaled(x)
    square = dot(y, y)
    usable = (square > 0) & (square < np.inf)
    length = xp.sqrt(xp.where(usable, square, 1))
    first_axis = (xp.arange(x.shape[-1]) == 0).astype(x.dtype)
    direction = xp.where(usable[..., None], y / length[..., None], first_axis)
    return direction, xp.where(usable, scale * length, 0 * square)


@polar.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (dx,), (direction, length) = tangents, polar(*primals)
    # They are stored apart, so that in reverse mode the length's work is not fused with a sum.
    along, growth = (materialize(dot(direction, dx), length) for _ in range(2))
    inverse = (length > 0).astype(length.dtype) / jnp.where(length > 0, length, 1)
    turn = (dx - along[..., None] * direction) * inverse[..., None]
    return (direction, length), (turn, jnp.where(length == 0, 0, growth))


def normalize(x: SameArray) -> SameArray:
    """Scale the last axis to unit length. A zero vector gives NaN."""
    y, _ = rescaled(x)
    return y / namespace(x).sqrt(dot(y, y))[..., None]


def has_direction(x: Array) -> Array:
    """Whether each vector along the last axis is finite and not zero."""
    # One sum answers both questions, since 0 × x is NaN for an entry that is not finite.
    x = stop_gradient(x)
    return (jnp.minimum(jnp.abs(x), 1) + 0 * x).sum(axis=-1) > 0


def unit_or_stand_in(x: Array) -> tuple[Array, Array]:
    """Which vectors have a direction, and the unit vectors. Any other gets a stand-in."""
    valid = has_direction(x)
    return valid, normalize(stand_in(valid, x, 1))
