"""Traced input cannot be refused with an error. These decorators make its result NaN instead.

They run the algorithm on stand-ins and then mark the result, as `_masking` explains. So a bad row,
or a bad member of a `vmap`, adds nothing to the gradient of a loss that leaves it out.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from vmfjax._backend import on_host
from vmfjax._em.model import Model
from vmfjax._em.options import Options
from vmfjax._masking import aligned, nan_unless, stand_in
from vmfjax._rows.data import Data

T = TypeVar("T")


def _with_stand_ins(arguments: tuple[Any, ...]) -> tuple[Array, list[Any]]:
    """Whether all the arguments are valid, and the arguments with 1 for each entry that is not."""
    flags = [jnp.asarray(True)]

    def repaired(leaf: Array, may_be_infinite: bool) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return leaf
        valid = ~jnp.isnan(leaf) if may_be_infinite else leaf < jnp.inf
        flags.append(valid.all())
        return stand_in(valid, leaf, 1)

    # An infinite option sets no limit, whereas an infinite κ has no density.
    trees = [
        jax.tree.map(
            lambda leaf, tree=tree: repaired(leaf, isinstance(tree, Options | Model)), tree
        )
        for tree in arguments
    ]
    return jnp.stack(flags).all(), trees


def _marked(valid: Array, result: T) -> T:
    """Unless `valid`, numbers become NaN, flags become False, labels −1 and counts 0."""

    def mark(leaf: Array) -> Array:
        if jnp.issubdtype(leaf.dtype, jnp.floating):
            return nan_unless(valid, leaf)
        return jnp.where(
            aligned(valid, leaf), leaf, jnp.asarray(-1 if leaf.ndim else 0, leaf.dtype)
        )

    return jax.tree.map(lambda leaf: valid & leaf if leaf.dtype == bool else mark(leaf), result)


def nan_for_bad_rows(algorithm: Callable[..., T]) -> Callable[..., T]:
    """For `algorithm(data, model)`, which gives a value for each row."""

    @wraps(algorithm)
    def guarded(data: Data, *arguments: Any) -> T:
        if on_host(data.weight):
            return algorithm(data, *arguments)
        valid, repaired = _with_stand_ins(arguments)
        return _marked(valid & data.rows.has_direction(), algorithm(data, *repaired))

    return guarded


def nan_for_bad_input(algorithm: Callable[..., T]) -> Callable[..., T]:
    """For `algorithm(data, *arguments)`, whose whole result depends on every weighted row."""

    @wraps(algorithm)
    def guarded(data: Data, *arguments: Any) -> T:
        if on_host(data.weight):
            return algorithm(data, *arguments)
        valid, repaired = _with_stand_ins(arguments)
        valid &= (data.unit > 0) & (data.rows.has_direction() | (data.weight == 0)).all()
        data = replace(data, unit=jnp.where(data.unit > 0, data.unit, 1))
        return _marked(valid, algorithm(data, *repaired))

    return guarded
