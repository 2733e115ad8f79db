"""L-BFGS's direction, in a diagonal metric that may change from step to step."""

from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import dot, matmul, set_at, solve_triangular
from vmfjax._backend.control import select
from vmfjax._types import Array, Count, Flag

MEMORY = 10  # The steps that it remembers.


class Memory(NamedTuple):
    """The last few steps, and how much the gradient fell in each. The oldest is replaced first."""

    pairs: Array  # Of shape (MEMORY, 2, parameters).
    n_pairs: Count  # Those that were added since it was last emptied.

    @classmethod
    def empty(cls, like: Array) -> "Memory":
        xp = namespace(like)
        return cls(xp.zeros((MEMORY, 2, like.size), like.dtype), xp.asarray(0, np.int32))

    def with_pair(self, wanted: Flag, step: Array, fall: Array) -> "Memory":
        """With one more pair, if that is `wanted`. This memory must not be used again."""
        place, new = self.n_pairs % MEMORY, namespace(step).stack([step, fall]).reshape(2, -1)
        pairs = set_at(self.pairs, place, select(wanted, new, self.pairs[place]))
        return Memory(pairs, self.n_pairs + wanted.astype(np.int32))

    def direction(self, gradient: Array, metric: Array) -> Array:
        """The step, with the inner product Σ metric × a × b. With no pairs it is the `gradient`.

        The two triangular solves do what the two loops of the usual recursion do (Byrd, Nocedal and
        Schnabel, 1994).
        """
        xp, vectors = namespace(gradient), self.pairs.reshape(2 * MEMORY, -1)
        weighted = xp.concatenate([self.pairs[:, 1], gradient.reshape(1, -1)])
        weighted *= metric.reshape(1, -1)
        ages = np.arange(MEMORY, 0, -1, dtype=np.int32)
        oldest_first = ((self.n_pairs - ages) % MEMORY).astype(np.uint32)
        products = matmul(vectors, weighted.T).reshape(MEMORY, 2, -1)[oldest_first]
        (steps, falls), (by_step, by_fall) = (
            products[..., oldest_first].swapaxes(0, 1),
            products[..., -1].T,
        )
        # The metric has changed since a pair was stored, so its curvature is checked again.
        identity, above = np.eye(MEMORY, dtype=gradient.dtype), ~np.tri(MEMORY, k=-1, dtype=bool)
        curvatures = dot(steps, identity)
        usable = (curvatures > 0) & (ages <= self.n_pairs)
        lower = xp.where(usable[:, None] & usable[None] & above, steps, identity).T
        alpha = solve_triangular(lower, usable * by_step, transpose=True)
        rest = by_fall - matmul(falls, alpha)
        beta = solve_triangular(lower, usable * (curvatures * alpha - rest), transpose=False)
        as_stored = ((np.arange(MEMORY, dtype=np.int32) - self.n_pairs) % MEMORY).astype(np.uint32)
        change = matmul(xp.stack([beta, -alpha], axis=1)[as_stored].ravel(), vectors)
        return gradient + change.reshape(gradient.shape)
