"""The direction of limited-memory BFGS, with the inner product Σ metric × a × b.

References:
    Byrd, Nocedal and Schnabel (1994), "Representations of quasi-Newton matrices and their use in
    limited memory methods".
"""

from typing import NamedTuple

from vmfjax._backend import dot, matmul, namespace, solve_triangular
from vmfjax._types import Array


class Memory(NamedTuple):
    """The last few steps, oldest first, and how much the gradient fell in each. Zeros are none."""

    steps: Array
    falls: Array

    @classmethod
    def empty(cls, size: int, like: Array) -> "Memory":
        zeros = namespace(like).zeros((size, like.size), like.dtype)
        return cls(zeros, zeros)

    def added(self, step: Array, fall: Array) -> "Memory":
        join = namespace(step).concatenate
        steps, falls = step.reshape(1, -1), fall.reshape(1, -1)
        return Memory(join([self.steps[1:], steps]), join([self.falls[1:], falls]))

    def direction(self, gradient: Array, metric: Array) -> Array:
        """The step to the top of the quadratic model. With no memory, it is the `gradient`.

        The two triangular solves do what the two loops of the usual recursion do.
        """
        xp, flat, metric = namespace(gradient), gradient.ravel(), metric.ravel()
        # The metric has changed since a pair was stored, so its curvature is checked again.
        curvatures = dot(self.steps * metric, self.falls)
        usable = curvatures > 0
        steps, falls = self.steps * usable[:, None], self.falls * usable[:, None]
        upper = xp.triu(matmul(steps * metric, falls.T), 1)
        upper += xp.diag(xp.where(usable, curvatures, 1))
        alpha = solve_triangular(upper, matmul(steps, metric * flat), lower=False)
        rest = flat - matmul(alpha, falls)
        beta = solve_triangular(upper.T, curvatures * alpha - matmul(falls, metric * rest), True)
        return (rest + matmul(beta, steps)).reshape(gradient.shape)
