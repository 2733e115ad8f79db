"""Rows together with their weights: all that an algorithm is given."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Sharding

from vmfjax._backend import control, namespace, slots, standard_rules
from vmfjax._backend.placement import snapshot, to_device, to_host
from vmfjax._rows.base import RowKernel, Rows, SumKernel
from vmfjax._rows.host.threads import cores
from vmfjax._types import Flag, FloatN, IntN, PyTree, Scalar

T = TypeVar("T")


class RowSummary(NamedTuple):
    """All that an M-step needs to know of the rows, beyond their statistics."""

    total_weight: Scalar
    row_share: Scalar  # See `Data`.
    dim: int
    dtype: np.dtype
    supports_centering: bool  # See `Rows`.

    @property
    def n_rows(self) -> Scalar:
        """How many rows the weights stand for."""
        return 1 / self.row_share


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Data:
    """Rows and their weights. Under a trace it is a pytree of tracers."""

    rows: Rows
    weight: FloatN  # The sample weights over their largest, in storage order.
    mass: Scalar  # The sum of `weight`.
    unit: Scalar  # The sample weight that 1 stands for; 0 or NaN for bad traced weights.
    row_share: Scalar  # The share of the weight that counts as one row.
    size: int = field(metadata={"static": True})  # N; or the size of a sample.
    # For each row, the weight of all rows that are identical to it, over its own; if that is known.
    copies: FloatN | None = None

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

    def summary(self) -> RowSummary:
        centers = self.rows.supports_centering
        return RowSummary(self.total_weight(), self.row_share, self.dim, self.dtype, centers)

    def numbers(self) -> IntN:
        """Number the rows that have weight from 0, so that padding does not change the numbers."""
        return self.xp.cumsum(self.weight > 0, dtype=np.int32) - 1

    def sum_blocks(
        self, kernel: SumKernel, shared: PyTree, width: int, per_row: PyTree = None
    ) -> Any:
        return self.rows.sum_blocks(kernel, shared, self.weight, per_row, width)

    def map_blocks(self, kernel: RowKernel, shared: PyTree, width: int, *per_row: PyTree) -> Any:
        return self.rows.map_blocks(kernel, shared, width, *per_row)

    def by_label(self) -> "Data":
        """See `Rows.by_label`."""
        return replace(self, rows=self.rows.by_label())

    def take(self, weight: FloatN, size: int, width: int) -> "Data":
        """The sample with these weights, of which at most `size` are positive. See `Rows.take`."""
        rows, weight = self.rows.take(weight, min(size, len(weight)), width)
        return replace(self, rows=rows, weight=weight, mass=weight.sum(), size=size, copies=None)

    def take_with_index(self, weight: FloatN, most: int, width: int) -> tuple["Data", IntN]:
        """`take`, and where each of its rows came from. Padding has the index N."""
        sample, n_rows = self.take(weight, most, width), len(weight)
        if not self.rows.gathers:
            return sample, self.xp.where(weight > 0, np.arange(n_rows, dtype=np.int32), n_rows)
        if self.xp is not np:
            return sample, self.xp.flatnonzero(weight, size=len(sample.weight), fill_value=n_rows)
        index = np.flatnonzero(weight)
        return sample, np.pad(index, (0, len(sample.weight) - len(index)), constant_values=n_rows)

    def in_memory(self, width: int) -> "Data":
        """These rows, fetched into memory if they come from a stream or a device."""
        return self.take(self.weight, self.size, width) if self.rows.remote else self

    # Processes may round differently, but they must take the same passes. So in these two, the
    # first process decides for all.

    def loop(self, go: Callable[[T], Flag], step: Callable[[T], T], state: T) -> T:
        return slots.loop(
            lambda state: self.rows.broadcast_from_first_process(go(state)),
            step,
            state,
            self.weight,
        )

    def in_chunks(self, f: Callable[[], T]) -> T:
        """`f()`, of which a `vmap` takes only so many members at a time."""
        return f() if self.xp is np else slots.in_chunks(f)

    def if_needed(self, needed: Flag, thorough: Callable[[], T], quick: Callable[[], T]) -> T:
        return control.if_needed(
            self.rows.broadcast_from_first_process(needed), thorough, quick, self.weight
        )

    def if_tight(self, tight: Flag, exact: Callable[[], T], quick: Callable[[], T]) -> T:
        """`if_needed`, for a pass that may be differentiated.

        Reverse mode would store the large arrays of `exact`, as zeros, also when it is not taken.
        """
        lean = partial(control.recomputed, like=self.weight)
        return lean(lambda: self.if_needed(tight, lean(exact), quick))()


@dataclass(frozen=True, eq=False)
class Input:
    """Rows and weights that have been read and checked."""

    rows: Rows
    weight: FloatN | None
    unit: Scalar | float
    home: Sharding | None  # Where results belong.
    n_weighted: int = 0  # The rows that may have weight. Only `read` counts them.

    def run(self, algorithm: Callable[..., T], *args: Any, fitting: bool = False) -> T:
        """Call `algorithm(data, *args)`: in NumPy for eager rows, or else as a compiled program.

        If it is `fitting`, it takes many passes, and a `vmap` takes it in chunks.
        """
        rows = self.rows
        if not rows.eager:
            program = _compiled(algorithm, fitting)
            return rows.placement.call(program, rows, self.weight, self.unit, snapshot(args))
        with nullcontext() if rows.calls_user else cores.held(), np.errstate(all="ignore"):
            return rows.broadcast_from_first_process(
                algorithm(_ready(rows, self.weight, self.unit), *to_host(args))
            )

    def deliver(self, result: T) -> T:
        """Turn a result into JAX arrays on the devices that hold the rows."""
        return to_device(result, self.home)


def rows_in(weight: Any, unit: Any) -> Any:
    """How many rows the weights `weight` × `unit` stand for, along the first axis.

    That is their sum, or the effective number of rows (Σ √w)² / Σ w if that is larger.
    """
    xp, present, mass = namespace(weight, unit), weight > 0, weight.sum(axis=0)
    effective = xp.where(present, xp.sqrt(xp.where(present, weight, 1)), 0).sum(axis=0) ** 2 / mass
    total = mass * xp.where(unit > 0, unit, 0)  # A NaN would spoil the other's derivative.
    return xp.where(total >= (1 - 1e-5) * effective, total, effective)


def _ready(rows: Rows, given: FloatN | None, unit: Any, like: PyTree = None) -> Data:
    weight = control.optimization_barrier(
        (rows.ones() if given is None else given).astype(rows.dtype, copy=False), like
    )
    xp, size = namespace(weight), rows.shape[0]
    mass = xp.asarray(size, rows.dtype) if given is None else weight.sum()
    unit = xp.asarray(unit, rows.dtype)
    n_rows = mass * xp.where(unit > 1, unit, 1) if given is None else rows_in(weight, unit)
    return Data(rows.scaled(rows.scales()), weight, mass, unit, 1 / n_rows, size)


@cache
def _compiled(algorithm: Callable[..., T], fitting: bool) -> Callable[..., T]:
    def program(rows: Rows, weight: FloatN | None, unit: Any, args: tuple[Any, ...]) -> T:
        like = rows, weight, unit, args

        def whole() -> T:
            data = _ready(rows, weight, unit, like)
            data = replace(data, rows=data.rows.for_many_passes()) if fitting else data
            return algorithm(data, *control.optimization_barrier(args, like))

        with standard_rules():
            return slots.in_chunks(whole) if fitting else whole()

    program.__name__ = algorithm.__name__
    return jax.jit(program)
