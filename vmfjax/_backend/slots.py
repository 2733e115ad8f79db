"""How `vmap` takes a batch of fits, whose loops end at different times.

JAX's own rule steps all the members until the slowest has ended, and needs memory for all. Here a
fixed number of *slots* step in lockstep, and a slot whose member has ended takes the next one. What
comes before and after the loops is done for a *chunk* of members at a time.

How many members fit follows from the largest array that one of them needs. One that fills the
device by itself is taken alone, just as without `vmap`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad

from vmfjax._backend import control, on_host
from vmfjax._backend.batching import Batch, Job, Leaves, Traced
from vmfjax._backend.packing import Packing
from vmfjax._types import Flag, PyTree

T = TypeVar("T")

# No array of a chunk, or of the slots, has more entries than this, unless one member's has.
BUDGET = 2**24
# On a CPU, the slots' arrays must stay in cache. With fewer slots than this, moving the members
# costs more than it saves, and more slots would mostly wait for the last members.
CACHED, FEWEST_SLOTS, MOST_SLOTS = 2**19, 16, 64


def _in_turn(f: Callable[[Leaves, Leaves], Leaves], batch: Batch, states: Leaves) -> Leaves:
    members = jnp.arange(batch.size, dtype=np.uint32)
    return lax.map(lambda own: f(batch.at(own[0]), own[1]), (members, states))


class _Slots(NamedTuple):
    members: Array  # The member in each slot. A slot is idle if that lies beyond the batch.
    n_ended: Array
    states: Leaves  # Of all the members, packed.


def _room(f: Traced, batch: Batch, entries: int) -> int:
    """How many members `f` could take at once; 1 if it calls back, or has symbolic shapes."""
    shapes = [n for a in batch.arrays for n in a.shape]
    if f.jaxpr.effects or any(map(jax.export.is_symbolic_dim, [batch.size, *shapes])):
        return 1
    return max(entries // max(f.size(), batch.member_size), 1)


class _Loop(Job):
    def __init__(self, go: Traced, step: Traced, n_arrays_of_go: int) -> None:
        self.go = lambda arrays, state: go(arrays[:n_arrays_of_go], state)[0]
        self.step = lambda arrays, state: step(arrays[n_arrays_of_go:], state)
        self.traced, self.effects = step, step.jaxpr.effects

    def size(self) -> int:
        return 1  # The slots have a budget of their own.

    def alone(self, arrays: Leaves, state: Leaves) -> Leaves:
        packing = Packing(state)
        last = lax.while_loop(
            lambda state: self.go(arrays, packing.unpack(state)),
            lambda state: packing.pack(self.step(arrays, packing.unpack(state))),
            packing.pack(state),
        )
        return packing.unpack(last)

    def batched(self, batch: Batch, states: Leaves, cpu: bool) -> Leaves:
        n_slots = _room(self.traced, batch, CACHED if cpu else BUDGET)
        if cpu:
            n_slots = 1 if n_slots < FEWEST_SLOTS else min(n_slots, MOST_SLOTS)
        if n_slots == 1:
            return _in_turn(self.alone, batch, states)
        if n_slots >= batch.size:
            return jax.vmap(self.alone, (batch.axes, 0))(batch.at(None), states)
        return self._in_slots(batch, states, n_slots)

    def _in_slots(self, batch: Batch, states: Leaves, n_slots: int) -> Leaves:
        go, step = jax.vmap(self.go, (batch.axes, 0)), jax.vmap(self.step, (batch.axes, 0))
        packing = Packing([a[0] for a in states])
        pack, unpack = jax.vmap(packing.pack), jax.vmap(packing.unpack)
        count, order = np.uint32(batch.size), np.arange(n_slots, dtype=np.uint32)

        def trip(slots: _Slots) -> _Slots:
            arrays = batch.at(slots.members)
            old = unpack([a.take(slots.members, axis=0, mode="clip") for a in slots.states])
            new, wanted = step(arrays, old), go(arrays, old) & (slots.members < count)
            places = jnp.where(wanted, slots.members, count + order)  # Those beyond are dropped.
            states = [
                whole.at[places].set(part, mode="drop", unique_indices=True)
                for whole, part in zip(slots.states, pack(new), strict=True)
            ]
            # The slots whose members have ended take the next ones, in order.
            free = (slots.members < count) & ~(wanted & go(arrays, new))
            turns = (free & (order <= order[:, None])).sum(axis=1, dtype=np.uint32)
            members = jnp.where(free, n_slots + slots.n_ended + turns - 1, slots.members)
            return _Slots(members, slots.n_ended + turns[-1], states)

        first = _Slots(jnp.asarray(order), jnp.uint32(0), pack(states))
        last = control.while_loop(lambda slots: slots.n_ended < count, trip, first, states)
        return unpack(last.states)


def loop(go: Callable[[T], Flag], step: Callable[[T], T], state: T, like: PyTree) -> T:
    """`control.while_loop`, whose `vmap` takes the members in slots."""
    if on_host(like):
        return control.while_loop(go, step, state, like)
    goes, of_go, _ = Traced.of(go, state := control.vary_like(state, like))
    steps, of_step, _ = Traced.of(lambda state: control.vary_like(step(state), like), state)
    return _Loop(goes, steps, len(of_go))(of_go + of_step, state)


class _Chunks(Job):
    """Its state is only a place for the results."""

    def __init__(self, traced: Traced, recompute: bool) -> None:
        self.traced, self.effects = traced, traced.jaxpr.effects
        self.recomputed = partial(in_chunks, recompute=True) if recompute else None

    def size(self) -> int:
        return self.traced.size()

    def alone(self, arrays: Leaves, _: Leaves) -> Leaves:
        return self.traced(arrays, [])

    def batched(self, batch: Batch, results: Leaves, cpu: bool) -> Leaves:
        if (most := _room(self.traced, batch, BUDGET)) == 1:
            return _in_turn(self.alone, batch, results)
        of_chunk = jax.vmap(lambda arrays: self.traced(arrays, []), (batch.axes,))
        if most >= batch.size:
            return of_chunk(batch.at(None))
        n_chunks = -(-batch.size // most)
        size = -(-batch.size // n_chunks)

        def add(i: Array, results: Leaves) -> Leaves:
            first = jnp.minimum(i * size, batch.size - size)  # The last overlaps the one before.
            parts = of_chunk(batch.at(first + np.arange(size, dtype=np.int32)))
            write = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
            return list(map(write, results, parts))

        return lax.fori_loop(0, n_chunks, add, results)


def in_chunks(f: Callable[[], T], recompute: bool = False) -> T:
    """`f()`, whose `vmap` takes as many members at a time as the budget allows.

    A `vmap` of its derivative does so only if that may `recompute` the values of `f`.
    """
    traced, arrays, shapes = Traced.of(f)
    blank = jax.tree.unflatten(
        jax.tree.structure(shapes),
        [ad.zeros_like_aval(v.aval) for v in traced.jaxpr.outvars],
    )
    return _Chunks(traced, recompute)(arrays, blank)
