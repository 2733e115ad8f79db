"""Pytrees whose leaves may hold any numbers.

An optimizer adds to leaves and knows of no constraint. So leaves are never used as they are, but
through what they stand for, which is always valid.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar
from weakref import WeakValueDictionary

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

    @property
    def _constrained(self) -> T:
        if self._known is not None:
            return self._known
        parameters = computed(type(self)._constrain, *snapshot(self._leaves))
        # A tracer is not cached, since its trace may end before that of the leaves does. Nor is
        # the meaning of NumPy leaves, which their owner may overwrite.
        if not (is_traced(parameters) or any(map(is_writable, self._leaves))):
            self.__dict__["_known"] = parameters
        return parameters


# `equinox.tree_at(where, tree, new)` calls `where` twice: on the tree, and on a copy with each leaf
# inside a wrapper. The second call must return the wrapper of the very object that the first
# returned, and that leaf is then replaced. An attribute such as `concentration` is no leaf. So on
# its second reading, one wrapper is given the attribute's value, and another a marker. When the
# node is built again, it finds the marker, and makes leaves that stand for the new value.

# An entry lasts only while the caller holds the array, so nothing is kept alive here.
_last_read: WeakValueDictionary[tuple[int, ...], Any] = WeakValueDictionary()


def note_reading(leaves: Sequence[Any], index: int, value: T) -> T:
    """Return `value`, the attribute that takes the place of `leaves[index]`."""
    if not isinstance(value, np.generic):
        _last_read[(index, *map(id, leaves))] = value
    return value


def wrapper_for(node: Any, index: int, marked: Callable[..., Sequence[Any]]) -> Any:
    """The leaf `index` of a node whose leaves are not arrays.

    If they are Equinox's wrappers, their contents become `marked(*contents)`.
    """
    wrappers = node._leaves
    if all(type(wrapper).__name__ == "_LeafWrapper" for wrapper in wrappers):
        if "_unwrapped" not in vars(node):  # `where` may read several attributes.
            vars(node)["_unwrapped"] = [wrapper.value for wrapper in wrappers]
            for wrapper, value in zip(wrappers, marked(*node._unwrapped), strict=True):
                wrapper.value = value
        key = (index, *map(id, node._unwrapped))
        wrappers[index].value = _last_read.get(key, wrappers[index].value)
    return wrappers[index]
