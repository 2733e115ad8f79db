"""Pytrees whose leaves may hold any numbers.

An optimizer adds to leaves and knows of no constraint. So leaves are never used as they are, but
through what they stand for, which is always valid.
"""

from collections.abc import Callable, Sequence
from dataclasses import FrozenInstanceError
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar

import jax
import numpy as np

from vmfjax._backend import is_traced, on_host
from vmfjax._backend.placement import (
    device_arrays,
    is_writable,
    on_accelerator,
    place_beside,
    snapshot,
    to_device,
    to_host,
)

T = TypeVar("T")

_compiled = cache(jax.jit)


def are_arrays(leaves: Sequence[Any]) -> bool:
    """JAX and the libraries on it also put None, shapes and markers in the place of leaves."""
    return all(isinstance(leaf, jax.Array | np.ndarray | np.generic) for leaf in leaves)


def are_shapes(leaves: Sequence[Any]) -> bool:
    """Whether they come from `jax.eval_shape`."""
    return all(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in leaves)


def computed(formula: Callable[..., T], *arrays: Any) -> T:
    """`formula(*arrays)`: concrete if they are, and with no compiling if they lie on a CPU."""
    if is_traced(arrays):
        return _compiled(formula)(*arrays)
    split = not all(a.is_fully_replicated for a in device_arrays(arrays))
    if split or (not on_host(*arrays) and on_accelerator(arrays)):
        with jax.core.eval_context():
            return _compiled(formula)(*arrays)
    with np.errstate(all="ignore"):
        result = formula(*(views := to_host(arrays)))
    if on_host(*arrays):
        return result
    unchanged = {id(view): a for view, a in zip(views, arrays, strict=True)}
    return to_device(jax.tree.map(lambda a: unchanged.get(id(a), a), result), place_beside(arrays))


class Unconstrained(Generic[T]):
    """A pytree whose leaves may be any numbers, and which maps them to valid parameters.

    `_constrain` is that map, and `_known` caches its result. A constructor fills the cache.
    """

    _constrain: ClassVar[Callable[..., Any]]
    _leaves: Sequence[Any]
    _known: T | None

    def __setattr__(self, name: str, value: Any) -> None:
        raise FrozenInstanceError(f"A {type(self).__name__} is immutable. Build a new one.")

    @property
    def _constrained(self) -> T:
        if self._known is not None:
            return self._known
        if not are_arrays(self._leaves):
            raise AttributeError(
                f"The parameters of a {type(self).__name__} are computed from all its leaves, and "
                "these are no arrays. So equinox.tree_at cannot replace one: build a new "
                f"{type(self).__name__}, and replace the whole."
            )
        parameters = computed(type(self)._constrain, *snapshot(self._leaves))
        # A tracer is not cached, since its trace may end before that of the leaves does. Nor is
        # the meaning of NumPy leaves, which their owner may overwrite.
        if not (is_traced(parameters) or any(map(is_writable, self._leaves))):
            self.__dict__["_known"] = parameters
        return parameters
