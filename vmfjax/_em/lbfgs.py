"""The direction of limited-memory BFGS, with the inner product Σ metric × a × b.

References:
    Byrd, Nocedal and Schnabel (1994), "Representations of quasi-Newton matrices and their use in
    limited memory methods".
"""

from vmfjax._backend import namespace
from vmfjax._backend.arrays import matmul, solve_triangular
from vmfjax._types import Array


def empty(size: int, like: Array) -> Array:
    """A memory for `size` pairs, oldest first: a step, and how much the gradient fell in it."""
    return namespace(like).zeros((size, 2, like.size), like.dtype)


def added(memory: Array, step: Array, fall: Array) -> Array:
    xp = namespace(step)
    return xp.concatenate([memory[1:], xp.stack([step, fall]).reshape(1, 2, -1)])


def direction(memory: Array, gradient: Array, metric: Array) -> Array:
    """The step to the top of the quadratic model. With an empty memory, it is the `gradient`.

    The two triangular solves do what the two loops of the usual recursion do.
    """
    xp, size = namespace(gradient), len(memory)
    vectors = xp.concatenate([memory.reshape(2 * size, -1), gradient.reshape(1, -1)])
    products = matmul(vectors * metric.reshape(1, -1), vectors.T)
    steps, falls = products[:-1:2], products[1::2]
    # The metric has changed since a pair was stored, so its curvature is checked again.
    curvatures = xp.diagonal(steps[:, 1::2])
    usable = curvatures > 0
    upper = xp.where(
        usable[:, None] & usable[None], xp.triu(steps[:, 1::2]), xp.eye(size, dtype=memory.dtype)
    )
    alpha = solve_triangular(upper, usable * steps[:, -1], lower=False)
    rest = falls[:, -1] - matmul(falls[:, 1::2], alpha)
    beta = solve_triangular(upper.T, usable * (curvatures * alpha - rest), lower=True)
    change = matmul(xp.stack([beta, -alpha], axis=1).ravel(), vectors[:-1])
    return gradient + change.reshape(gradient.shape)
