"""Dtype promotion and norms shared by the whole package."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax import _types
from vmfjax._backend import (
    custom_jvp,
    dot,
    is_traced,
    namespace,
    place_beside,
    stop_gradient,
    stored,
)
from vmfjax._types import SameArray


def as_array(value: Any, dtype: Any, beside: Sequence[Any] = ()) -> Array:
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


def _as_numeric(value: Any) -> Any:
    if isinstance(value, Array | bool | int | float):
        return value
    if isinstance(value, np.ndarray | np.generic | list | tuple) and not is_traced(value):
        array = np.asarray(jax.device_get(value))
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


def nan_unless(valid: _types.Array, x: SameArray) -> SameArray:
    """`x` where `valid`, else NaN; by a product, so that derivatives are NaN there too."""
    # JAX cannot `vmap` a choice between two constants over an explicitly sharded axis.
    xp = namespace(valid, x)
    return x * xp.where(valid, xp.asarray(valid, x.dtype), np.nan)


@custom_jvp
def with_value(where: _types.Array, value: _types.Array, x: _types.Array) -> Any:
    """`x` and its derivatives; but `where` it differs from `value` only by rounding, that value."""
    return namespace(where, value, x).where(where, value, x)


with_value.defjvp(lambda primals, tangents: (with_value(*primals), tangents[2]))


@jax.custom_jvp
def _zero(source: Array, known: Array) -> Array:
    return jnp.zeros((), known.dtype)


# The NaN is 0/0, and arises only once the derivative is used. `jax.debug_nans` would see it before.
_zero.defjvps(lambda tangent, _, __, known: jnp.sum(tangent).astype(known.dtype) * 0 / known, None)


def nan_gradient(x: _types.Array, source: Any, where: Any = True) -> _types.Array:
    """`x`, whose derivative with respect to the pytree `source` is NaN and not a silent zero."""
    known = jnp.where(where, 0, 1).astype(x.dtype)
    return x + sum(_zero(leaf, known) for leaf in jax.tree.leaves(source))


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
    """Return the direction and length of `x`; for zero, the first axis and 0, both constant."""
    xp = namespace(x)
    y, scale = rescaled(x)
    square = dot(y, y)
    zero = square == 0
    length = xp.sqrt(xp.where(zero, 1, square))
    first_axis = (xp.arange(x.shape[-1]) == 0).astype(x.dtype)
    direction = xp.where(zero[..., None], first_axis, y / length[..., None])
    return direction, xp.where(zero, 0, scale * length)


@polar.defjvp
def _polar_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    (dx,), (direction, length) = tangents, polar(*primals)
    # Stored apart, so that in reverse mode the length's work is not fused with a sum.
    zero, (along, growth) = length == 0, (stored(dot(direction, dx), length) for _ in range(2))
    inverse = (~zero).astype(length.dtype) / jnp.where(zero, 1, length)
    turn = (dx - along[..., None] * direction) * inverse[..., None]
    return (direction, length), (turn, jnp.where(zero, 0, growth))


def normalize(x: SameArray) -> SameArray:
    """Scale the last axis to unit length. A zero vector gives NaN."""
    y, _ = rescaled(x)
    return y / namespace(x).sqrt(dot(y, y))[..., None]
