"""The small leaves of a pytree as one vector for each dtype.

XLA compiles and launches a kernel for each leaf that is selected, added or moved. For a state of
many small arrays, that costs more than the arithmetic.
"""

from typing import Any, Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")

_SMALL = 128  # A larger leaf is not worth copying.
_FEW = 2  # Joining and splitting so few leaves would take as many kernels as it saves.


class Packing(Generic[T]):
    """For the pytrees that have the structure and the shapes of `like`."""

    def __init__(self, like: T) -> None:
        leaves, self.structure = jax.tree.flatten(like)
        self.types = [jax.typeof(leaf) for leaf in leaves]
        by_dtype: dict[np.dtype, list[int]] = {}
        for i, own in enumerate(self.types):
            if isinstance(own.size, int) and own.size <= _SMALL:
                by_dtype.setdefault(own.dtype, []).append(i)
        self.groups = [group for group in by_dtype.values() if len(group) > _FEW]
        self.others = sorted(set(range(len(leaves))).difference(*self.groups))

    def pack(self, tree: T) -> list[Any]:
        leaves = jax.tree.leaves(tree)
        vectors = [jnp.concatenate([jnp.ravel(leaves[i]) for i in group]) for group in self.groups]
        return [leaves[i] for i in self.others] + vectors

    def unpack(self, arrays: list[Any]) -> T:
        leaves = dict(zip(self.others, arrays, strict=False))
        for group, vector in zip(self.groups, arrays[len(self.others) :], strict=True):
            parts = jax.lax.split(vector, [self.types[i].size for i in group])
            leaves |= {i: a.reshape(self.types[i].shape) for i, a in zip(group, parts, strict=True)}
        return jax.tree.unflatten(self.structure, [leaves[i] for i in sorted(leaves)])
