"""Support for `equinox.tree_at` on attributes that are computed from several leaves.

`tree_at(where, tree, new)` calls `where` twice: on the tree, and on a copy with each leaf inside a
wrapper. The second call must return the wrapper of the very object that the first returned, and
that leaf is then replaced.

An attribute such as `concentration` is no leaf. So on its second reading, the wrappers are given
the plain parameters that the leaves stand for. Replacing one of those replaces that parameter only.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import numpy as np

T = TypeVar("T")

# An entry lasts only while the caller holds the array, so nothing is kept alive here.
_last_read: WeakValueDictionary[tuple[int, ...], Any] = WeakValueDictionary()


def note_reading(leaves: Sequence[Any], index: int, value: T) -> T:
    """Return `value`, the attribute that takes the place of `leaves[index]`."""
    if not isinstance(value, np.generic):
        _last_read[(index, *map(id, leaves))] = value
    return value


def wrapper_for(node: Any, index: int, plain: Callable[..., Sequence[Any]]) -> Any:
    """The leaf `index` of a node whose leaves are not arrays.

    If they are Equinox's wrappers, their contents become `plain(*contents)`.
    """
    wrappers = node._leaves
    if all(type(wrapper).__name__ == "_LeafWrapper" for wrapper in wrappers):
        if "_unwrapped" not in vars(node):  # `where` may read several attributes.
            vars(node)["_unwrapped"] = [wrapper.value for wrapper in wrappers]
            for wrapper, value in zip(wrappers, plain(*node._unwrapped), strict=True):
                wrapper.value = value
        key = (index, *map(id, node._unwrapped))
        wrappers[index].value = _last_read.get(key, wrappers[index].value)
    return wrappers[index]
