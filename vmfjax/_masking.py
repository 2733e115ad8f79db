"""Results that are NaN or infinite, without harm to the gradients of the others.

A loss often leaves some results out: padded rows, an empty set, a fit that did not converge.
Reverse mode still visits them, with a cotangent of 0, and 0 × NaN is NaN. So every function that
can meet bad input does two things:

1. It computes on a harmless `stand_in` for that input, so that all its derivatives are finite.
2. It marks the result with `nan_unless`.

The derivative of a marked result is NaN if the loss uses it, and exactly 0 if the loss does not.
`memberwise` gives the same guarantee to a function whose own values must be kept.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vmfjax._backend import custom_jvp, is_traced, namespace, on_host
from vmfjax._backend.control import vary_like
from vmfjax._types import PyTree

T = TypeVar("T")


def aligned(mask: Any, x: Any) -> Any:
    """`mask`, whose axes are the leading axes of `x`, with the rank of `x`."""
    missing = np.ndim(x) - np.ndim(mask)
    return mask[(..., *(None,) * missing)] if missing > 0 and np.ndim(mask) else mask


@custom_jvp
def with_value(where: Any, value: Any, x: Any) -> Any:
    """`value` in place of `x` `where` that is true, but everywhere the derivatives of `x`."""
    return namespace(where, value, x).where(where, value, x)


@with_value.defjvp
def _with_value_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    # The select gives the tangent the shape and the sharding of the result.
    result = with_value(*primals)
    return result, _spread_like(result, tangents[2])


def _spread_like(x: Array, tangent: Array) -> Array:
    """`tangent`, broadcast and sharded as `x` is."""
    return tangent if jax.typeof(tangent) == jax.typeof(x) else tangent + jnp.zeros_like(x)


def zero_valued(x: T) -> T:
    """Zero, with the derivatives of `x`. XLA does not compute the value of `x` for it."""
    return with_value(True, 0, x)


def stand_in(valid: Any, x: T, value: Any) -> T:
    """`x`, with `value` where it is not `valid`. Derivatives pass through to `x` unchanged.

    Here and below, the axes of the mask are the leading axes of `x`.
    """
    return with_value(aligned(~valid, x), value, x)


def _scaled_unless_zero(where: Array, factor: float, tangent: Array) -> Array:
    """`factor` × `tangent` `where` that is true, except that 0 stays 0 for any factor."""

    def scale(_: Any, t: Array) -> Array:
        return jnp.where(where & (t != 0), t * factor, t)

    # JAX transposes only operations that it knows to be linear, and `t != 0` is not one. A custom
    # linear solve is the public way to supply both a map and its transpose.
    return lax.custom_linear_solve(lambda t: t, tangent, scale, symmetric=True)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _mark(value: float | None, slope: float, where: Array, x: Array) -> Array:
    """`x`, but `where` that is true it has this `value`, if one is given, and this `slope`."""
    return jnp.where(where, x if value is None else value, x)


@_mark.defjvp
def _mark_jvp(
    value: float | None, slope: float, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    result = _mark(value, slope, *primals)
    where = vary_like(primals[0], result)
    tangent = _scaled_unless_zero(where, slope, _spread_like(result, tangents[1]))
    return constant_where(where, result), tangent


def constant_where(where: Any, x: T) -> T:
    """For a `custom_jvp` rule: its result, with no derivative `where` its tangent is marked.

    A second derivative multiplies the result's own tangent by the loss's cotangent. Even if that
    is 0, a NaN there would spoil it.
    """
    return jax.tree.map(lambda a: jnp.where(where, lax.stop_gradient(a), a), x)


def nan_unless(valid: Any, x: Any) -> Any:
    """`x` where `valid`, and NaN elsewhere. There, a derivative that is used is NaN too."""
    if on_host(valid, x):
        return np.where(aligned(valid, x), x, np.nan)
    return _mark(np.nan, np.nan, aligned(~valid, x), x)


def nan_tangent_unless(valid: Any, tangent: Array) -> Array:
    """For a `custom_jvp` rule: the tangent that `nan_unless` would give."""
    return _scaled_unless_zero(~valid, np.nan, tangent)


def infinite_where(where: Array, x: Array) -> Array:
    """`x`, but +∞ `where` that is true. There, a derivative that is used is not finite."""
    return _mark(np.inf, np.inf, aligned(where, x), x)


def nan_gradient(x: T, source: Any, where: Any = True) -> T:
    """The pytree `x`. Its derivative in the pytree `source` is NaN, and not a silent zero.

    If `where` is an array, its axes lead in all the leaves, and each member depends on its own part
    of `source`. As in `nan_unless`, a result that the loss leaves out adds 0 to the gradient.
    """
    where = jnp.asarray(where)

    def marked(zero: Array) -> Array:
        # Entries are marked before they are summed in either mode, since a sum might cancel.
        mask = aligned(where, zero)
        return _mark(None, np.nan, mask, jnp.where(mask, zero, 0))

    leaves = [a for a in jax.tree.leaves(source) if is_traced(a) and _is_real(a)]
    if not leaves:
        return x
    sums = [marked(zero_valued(a)).sum(axis=tuple(range(where.ndim, a.ndim))) for a in leaves]

    def attach(leaf: Array) -> Array:
        if not _is_real(leaf):
            return leaf
        zero = sum(term.astype(leaf.dtype) for term in sums)
        return leaf + marked(aligned(zero, leaf) + jnp.zeros_like(leaf))

    return jax.tree.map(attach, x)


def _is_real(x: Array) -> bool:
    return jnp.issubdtype(x.dtype, jnp.floating)


def memberwise(regular: Array, f: Callable[..., T], *inputs: Any) -> T:
    """`f(*inputs)` for a batch in which some members may have no finite derivative.

    The batch axes are those of `regular`, and lead in every leaf of the inputs and of the result.
    A member that is not regular keeps its value. Its derivative is NaN if the loss uses it, and
    0 if not.
    """

    def detached(tree: PyTree) -> Any:
        # A select, unlike a product, lets no NaN through in either mode.
        return jax.tree.map(lambda a: jnp.where(aligned(regular, a), a, lax.stop_gradient(a)), tree)

    return nan_gradient(detached(f(*detached(inputs))), inputs, ~regular)
