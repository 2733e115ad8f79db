"""Pytrees whose leaves may hold any numbers.

An optimizer adds to leaves and knows of no constraint. So leaves are never used as they are, but
through what they stand for, which is always valid.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, ClassVar, Generic, TypeVar

import jax
import numpy as np

from vmfjax._backend import (
    device_arrays,
    is_traced,
    on_accelerator,
    on_host,
    place_beside,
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
        parameters = computed(type(self)._constrain, *self._leaves)
        # A tracer is not cached, since its trace may end before that of the leaves does.
        if not is_traced(parameters):
            self.__dict__["_known"] = parameters
        return parameters
