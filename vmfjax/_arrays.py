"""Dtype promotion and norms shared by the whole package."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._backend import AnyArray, namespace, on_host, stop_gradient

T = TypeVar("T")

# Accelerators otherwise multiply float32 matrices with as few as 8 mantissa bits.
HIGHEST = lax.Precision.HIGHEST


def floating(*values: Any) -> list[Array]:
    """Promote to one real floating dtype. Python scalars take the dtype of the arrays."""
    arrays = [
        jnp.asarray(np.asarray(v, float) if type(v) is int and abs(v) >= 2**31 else v)
        for v in values
    ]
    dtype = jnp.result_type(*arrays, float)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"Input must be real, got dtype {dtype}.")
    return [lax.convert_element_type(a, dtype) for a in arrays]


def widen(x: Array) -> Array:
    """Half precision is computed in float32."""
    return x.astype(jnp.promote_types(x.dtype, jnp.float32))


def nan_unless(valid: Array, x: Array) -> Array:
    """`x` where `valid`, else NaN; by a product, so that derivatives are NaN there too."""
    return x * namespace(valid, x).where(valid, 1, np.nan).astype(x.dtype)


@jax.custom_jvp
def _zero(source: Array, slope: Array) -> Array:
    return jnp.zeros((), slope.dtype)


_zero.defjvps(lambda tangent, _, source, slope: jnp.sum(tangent).astype(slope.dtype) * slope, None)


def nan_gradient(x: Array, source: Any, where: Any = True) -> Array:
    """`x`, whose derivative with respect to the pytree `source` is NaN and not a silent zero."""
    slope = jnp.where(where, jnp.nan, 0).astype(x.dtype)
    return x + sum(_zero(leaf, slope) for leaf in jax.tree.leaves(source))


def select(condition: Array, if_true: T, if_false: T) -> T:
    """`jnp.where` for pytrees, on one condition."""
    if on_host(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def dot(a: AnyArray, b: AnyArray) -> AnyArray:
    if not on_host(a, b):
        return jnp.sum(a * b, axis=-1)
    # Each is the faster of the two there; BLAS also adds long rows more accurately.
    return np.vecdot(a, b) if a.shape[-1] > 32 else np.einsum("...i,...i->...", a, b)


def magnitude(x: Array) -> Array:
    """A constant to divide by along the last axis so that squares stay in range."""
    xp = namespace(x)
    tiny = float(xp.finfo(x.dtype).tiny)
    largest = xp.max(xp.abs(stop_gradient(x)), axis=-1)
    return xp.where(largest < tiny, 1, xp.minimum(largest, 1 / tiny))


def rescaled(x: Array) -> tuple[Array, Array]:
    """Return (x / scale, scale) along the last axis, with entries of order one."""
    scale = magnitude(x)
    return x * (1 / scale)[..., None], scale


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


def normalize(x: Array) -> Array:
    """Scale the last axis to unit length. A zero vector gives NaN."""
    y, _ = rescaled(x)
    return y / namespace(x).sqrt(dot(y, y))[..., None]
