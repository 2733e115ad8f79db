"""Rows together with their weights: all that an algorithm is given."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from vmfjax._arrays import dot
from vmfjax._backend import (
    AnyArray,
    branch,
    if_needed,
    standard_rules,
    stop_gradient,
    to_host,
    vary_like,
    while_loop,
)
from vmfjax._rows.base import RowKernel, Rows, SumKernel
from vmfjax._rows.host.threads import cores

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Data:
    rows: Rows
    weight: AnyArray  # In storage order, and at most 1. None until `run` means all ones.
    unit: AnyArray  # The sample weight that 1 stands for.
    width: int = field(metadata={"static": True})  # See `Rows`.
    row_share: AnyArray = None  # A typical row's share of the weight; a sample keeps the whole's.

    @property
    def xp(self) -> Any:
        return np if self.rows.on_host else jnp

    @property
    def dim(self) -> int:
        return self.rows.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    def total_weight(self) -> AnyArray:
        return self.weight.sum() * self.unit

    def numbers(self) -> AnyArray:
        return self.rows.placement.numbers(self.xp)

    def total(self, kernel: SumKernel, shared: Any, per_row: Any = None) -> Any:
        return self.rows.total(kernel, shared, self.weight, per_row, self.width)

    def each(self, kernel: RowKernel, shared: Any) -> Any:
        return self.rows.each(kernel, shared, self.width)

    def take(self, weight: AnyArray, most: int) -> "Data":
        """See `Rows.take`."""
        rows, weight = self.rows.take(weight, most)
        return replace(self, rows=rows, weight=weight)

    def in_memory(self) -> "Data":
        """These rows, read once and for all if they are streamed."""
        return self.take(self.weight, len(self.weight)) if self.rows.streamed else self

    def with_width(self, width: int) -> "Data":
        return replace(self, width=width)

    def branch(self, condition: Any, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
        return branch(condition, if_true, if_false, self.weight)

    def loop(self, go: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
        return while_loop(go, step, state, self.weight)

    def if_needed(self, needed: Any, thorough: Callable[[], T], quick: Callable[[], T]) -> T:
        return if_needed(needed, thorough, quick, self.weight)

    def run(self, algorithm: Callable[..., T], *args: Any) -> T:
        """`algorithm(data, *args)`: in NumPy for rows on the host, else as one compiled program."""
        if not self.rows.on_host:
            return self.rows.placement.call(_compiled(algorithm), self, *args)
        weight = np.ones(self.rows.shape[0], self.dtype) if self.weight is None else self.weight
        with cores.held(), np.errstate(all="ignore"):
            return algorithm(_ready(self, weight), *to_host(args))


def _ready(data: Data, weight: AnyArray) -> Data:
    unit, share = data.xp.asarray(data.unit, data.dtype), dot(weight, weight) / weight.sum() ** 2
    return Data(data.rows.normalized(), weight, unit, data.width, stop_gradient(share))


@cache
def _compiled(algorithm: Callable[..., T]) -> Callable[..., T]:
    def program(data: Data, *args: Any) -> T:
        with standard_rules():
            weight = data.weight
            if weight is None:
                weight = data.numbers() >= 0
            # The barrier keeps XLA from working through N constant weights as it compiles.
            weight = lax.optimization_barrier(jnp.asarray(weight, data.dtype))
            weight, args = vary_like((weight, args), (data, args))
            return algorithm(_ready(data, weight), *args)

    program.__name__ = algorithm.__name__
    return jax.jit(program)
