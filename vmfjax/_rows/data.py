"""Rows together with their weights: all that an algorithm is given."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Sharding

from vmfjax import _backend
from vmfjax._backend import namespace, stop_gradient, to_device, to_host
from vmfjax._rows.base import RowKernel, Rows, SumKernel
from vmfjax._rows.host.threads import cores
from vmfjax._types import Flag, FloatN, IntN, Scalar

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Data:
    rows: Rows
    weight: FloatN  # In storage order, and at most 1.
    mass: Scalar  # Its sum.
    unit: Scalar  # The sample weight that 1 stands for; 0 or NaN for bad traced weights.
    row_share: Scalar  # The share of the weight that counts as one row; a sample keeps the whole's.
    size: int = field(metadata={"static": True})  # The rows; of a sample, those asked for.

    @property
    def xp(self) -> Any:
        return namespace(self.weight)

    @property
    def dim(self) -> int:
        return self.rows.shape[1]

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    def total_weight(self) -> Scalar:
        return self.mass * self.unit

    def numbers(self) -> IntN:
        """The rows that have weight, counted from 0. Padding and masks do not change them."""
        return self.xp.cumsum(self.weight > 0, dtype=np.int32) - 1

    def total(self, kernel: SumKernel, shared: Any, width: int, per_row: Any = None) -> Any:
        return self.rows.total(kernel, shared, self.weight, per_row, width)

    def each(self, kernel: RowKernel, shared: Any, width: int) -> Any:
        return self.rows.each(kernel, shared, width)

    def take(self, weight: FloatN, size: int, most: int, width: int) -> "Data":
        """The sample with these weights, of which about `size` are positive. See `Rows.take`."""
        rows, weight = self.rows.take(weight, min(most, len(weight)), width)
        return replace(self, rows=rows, weight=weight, mass=weight.sum(), size=size)

    def in_memory(self, width: int) -> "Data":
        """These rows, fetched once and for all if a pass over them is dear."""
        return self.take(self.weight, self.size, self.size, width) if self.rows.remote else self

    # Processes may round differently, but must take the same passes. So the first decides.

    def loop(self, go: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
        return _backend.while_loop(
            lambda state: self.rows.agreed(go(state)), step, state, self.weight
        )

    def if_needed(self, needed: Flag, thorough: Callable[[], T], quick: Callable[[], T]) -> T:
        return _backend.if_needed(self.rows.agreed(needed), thorough, quick, self.weight)


@dataclass(frozen=True, eq=False)
class Input:
    """Rows and weights that have been read and checked."""

    rows: Rows
    weight: FloatN | None
    unit: Scalar | float
    home: Sharding | None  # Where results belong.

    def run(self, algorithm: Callable[..., T], *args: Any) -> T:
        """`algorithm(data, *args)`: driven by Python for eager rows, else as one program."""
        rows = self.rows
        if not rows.eager:
            return rows.placement.call(_compiled(algorithm), rows, self.weight, self.unit, args)
        with nullcontext() if rows.calls_user else cores.held(), np.errstate(all="ignore"):
            return rows.agreed(algorithm(_ready(rows, self.weight, self.unit), *to_host(args)))

    def deliver(self, result: T) -> T:
        """As JAX arrays, where the rows are."""
        return to_device(result, self.home)


def _ready(rows: Rows, given: FloatN | None, unit: Any, like: Any = None) -> Data:
    weight = _backend.opaque(
        (rows.ones() if given is None else given).astype(rows.dtype, copy=False), like
    )
    xp, size = namespace(weight), rows.shape[0]
    mass = xp.asarray(size, rows.dtype) if given is None else weight.sum()
    unit, n_rows = xp.asarray(unit, rows.dtype), mass
    if given is not None:
        # Weights are repeats. Where they are too small for that, the rows that matter are counted.
        distinct = xp.sqrt(stop_gradient(weight)).sum() ** 2 / mass
        n_rows = stop_gradient(xp.fmax(mass * unit, distinct))
    return Data(rows.scaled(rows.scales()), weight, mass, unit, 1 / n_rows, size)


@cache
def _compiled(algorithm: Callable[..., T]) -> Callable[..., T]:
    def program(rows: Rows, weight: FloatN | None, unit: Any, args: tuple[Any, ...]) -> T:
        with _backend.standard_rules():
            like = rows, weight, unit, args
            return algorithm(_ready(rows, weight, unit, like), *_backend.opaque(args, like))

    program.__name__ = algorithm.__name__
    return jax.jit(program)
