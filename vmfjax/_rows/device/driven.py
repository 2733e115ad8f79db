"""Concrete rows that stay on their devices while Python drives an algorithm.

Only the passes are compiled. Each sends K × D numbers to the devices, and gets as many back.
Values for each row are host arrays, with the rows of all processes in order.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from vmfjax._backend import standard_rules
from vmfjax._backend.placement import on_accelerator, to_device, to_host
from vmfjax._rows.base import Kind, Placement, RowKernel, Rows, SumKernel, round_up
from vmfjax._rows.host.rows import gathered
from vmfjax._types import FloatN, PyTree

# The multiplications in a pass over a sample above which the host would search it for longer
# than a device takes to compile.
LARGE_SAMPLE = 2**30


@partial(jax.jit, static_argnums=(0, 1, 2))
def _pass(method: str, kernel: Any, sizes: tuple[int, ...], rows: Rows, *args: Any) -> Any:
    with standard_rules():
        if method == "map_blocks":
            return rows.map_blocks(*kernel, args[0], *sizes, *args[1:])
        return getattr(rows, method)(*kernel, *args, *sizes)


def _call(rows: Rows, method: str, kernel: Any, args: Any, *sizes: int) -> Any:
    """The method of that name, compiled. It runs at once, even if the caller is being traced."""
    with jax.core.eval_context():
        return rows.placement.call(partial(_pass, method, kernel, sizes), rows, *args)


class _HostPlacement(Placement):
    def store(self, values: Any) -> np.ndarray:
        parts = self.from_every_process(np.resize(values, (max(self.counts), *values.shape[1:])))
        return np.concatenate([part[:n] for part, n in zip(parts, self.counts, strict=True)])

    def unstore(self, values: Any) -> np.ndarray:
        return values[self.own]


@dataclass(frozen=True, eq=False)
class DrivenRows(Rows):
    rows: Rows
    _sent: list[Any] = field(default_factory=lambda: [None, None])  # The weights, here and there.

    eager = remote = True

    @classmethod
    def of(cls, rows: Rows) -> Rows:
        return rows if rows.eager else cls(rows.scaled(_call(rows, "scales", (), ())))

    @property
    def kind(self) -> Kind:
        return self.rows.kind

    @property
    def placement(self) -> Placement:
        return _HostPlacement(self.rows.placement.counts)

    def rounded(self, count: int) -> int:
        return round_up(count, 3, 8)

    def broadcast_from_first_process(self, tree: PyTree) -> Any:
        if len(self.placement.counts) == 1:
            return tree
        from jax.experimental.multihost_utils import broadcast_one_to_all

        tree = to_host(tree)
        with jax.core.eval_context():  # As bytes, because JAX would narrow 64-bit numbers.
            sent = broadcast_one_to_all(jax.tree.map(lambda a: a.ravel().view(np.uint8), tree))
        return jax.tree.map(
            lambda a, b: b.astype(np.uint8).view(a.dtype).reshape(a.shape), tree, sent
        )

    def _send(self, per_row: PyTree) -> Any:
        placement = self.rows.placement
        stored = jax.tree.map(lambda a: placement.store(a[placement.own]), per_row)
        return to_device(stored, placement.home(self.rows))

    def sum_blocks(
        self, kernel: SumKernel, shared: PyTree, weight: Any, per_row: PyTree, width: int
    ) -> Any:
        if self._sent[0] is not weight:
            self._sent[:] = weight, self._send(weight)
        args = self.broadcast_from_first_process(shared), self._sent[1], self._send(per_row)
        sums = to_host(_call(self.rows, "sum_blocks", (kernel,), args, width))
        return jax.tree.map(np.array, sums)  # A view of a JAX array could not be overwritten.

    def map_blocks(self, kernel: RowKernel, shared: PyTree, width: int, *per_row: PyTree) -> Any:
        args = self.broadcast_from_first_process(shared), *self._send(per_row)
        values = _call(self.rows, "map_blocks", (kernel,), args, width)
        return jax.tree.map(lambda a: self.placement.store(self.rows.placement.fetch(a)), values)

    def take(self, weight: Any, most: int, width: int) -> tuple[Rows, FloatN]:
        if self.kind.sparse:
            return self, weight
        sample, kept = _call(self.rows, "take", (), [self._send(weight)], round_up(most, 3), 0)
        sample, kept = jax.tree.map(lambda a: a.addressable_data(0), sample), to_host(kept)
        if on_accelerator(sample) and most * self.shape[1] * width > LARGE_SAMPLE:
            return DrivenRows(sample), kept
        x, scale = (a[: np.count_nonzero(kept)] for a in to_host((sample.x, sample.scale)))
        return gathered([x * scale[:, None]]), kept[: len(x)]
