"""A part of a program that sees the whole batch of a `vmap`, and the platform, as it is lowered.

Under `jax.custom_batching.custom_vmap` it would be traced for every platform, for each of several
nested `vmap`s, and again in each round in which JAX finds out what a loop batches. So this is a
primitive, whose `vmap` only notes the batch. `slots` has the rules that then take it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from vmfjax._backend import standard_rules

T = TypeVar("T")
Leaves = list[Any]


class Traced(NamedTuple):
    """A function of two lists of arrays: those that it had closed over, and its arguments."""

    jaxpr: Any

    @classmethod
    def of(cls, f: Callable[..., Any], *args: Any) -> tuple["Traced", Leaves, Any]:
        """Also returns what `f` closes over, and the shapes of its result."""
        # With the `jit`, each later use is one call, which JAX does not trace again.
        traced, shapes = jax.make_jaxpr(jax.jit(f), return_shape=True)(*args)
        return cls(traced.jaxpr), list(traced.consts), shapes

    def __call__(self, closed: Leaves, args: Leaves) -> Leaves:
        return jax.core.eval_jaxpr(self.jaxpr, closed, *args)

    def size(self) -> int:
        """The entries of its largest array."""
        sizes = [1]
        for equation in self.jaxpr.eqns:
            sizes += [math.prod(v.aval.shape) for v in equation.outvars]
            for part in jax.tree.leaves(equation.params):
                if isinstance(part, Job) or hasattr(part, "eqns"):
                    sizes.append((part if isinstance(part, Job) else Traced(part)).size())
        return max(sizes)


class Batch(NamedTuple):
    """The members of any number of nested `vmap`s, in one row."""

    arrays: Leaves
    shape: tuple[int, ...]  # The size of each `vmap`, from the outermost in.
    levels: tuple[tuple[int, ...], ...]  # For each array, the `vmap`s that its leading axes are.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> list[int | None]:
        """For a `vmap` over some members."""
        return [0 if own else None for own in self.levels]

    @property
    def member_size(self) -> int:
        """The entries of the largest array that each member has for itself."""
        pairs = zip(self.arrays, self.levels, strict=True)
        return max((math.prod(a.shape[len(own) :]) for a, own in pairs if own), default=1)

    def at(self, members: Array | None) -> Leaves:
        """The arrays of these members, or of all. What they all share is not repeated."""

        def taken(array: Array, own: tuple[int, ...]) -> Array:
            if not own:
                return array
            index, sizes = members, array.shape[: len(own)]
            flat = array.reshape(math.prod(sizes), *array.shape[len(own) :])
            if len(own) < len(self.shape):
                index = jnp.arange(self.size) if index is None else index
                places = jnp.unravel_index(index.astype(np.int32), self.shape)
                index = jnp.ravel_multi_index([places[i] for i in own], sizes, mode="clip")
            return flat if index is None else flat.take(index, axis=0, mode="clip")

        return list(map(taken, self.arrays, self.levels))


class Job(ABC):
    """It takes some arrays and a state, and gives a new state of the same shapes."""

    effects: Any  # Such as a progress bar's callback.
    # If this is set, a derivative is a job too, which computes the values again.
    recomputed: Callable[[Callable[[], Any]], Any] | None = None

    @abstractmethod
    def alone(self, arrays: Leaves, state: Leaves) -> Leaves: ...

    @abstractmethod
    def batched(self, batch: Batch, states: Leaves, cpu: bool) -> Leaves:
        """The same for the stacked `states` of all the members."""

    @abstractmethod
    def size(self) -> int:
        """The entries of the largest array that a job around this one must allow for a member."""

    def __call__(self, arrays: Leaves, state: T) -> T:
        (leaves, structure), levels = jax.tree.flatten(state), ((),) * len(arrays)
        x64 = jax.config.values["jax_enable_x64"]  # It may have changed when the job is lowered.
        new = _job_p.bind(*arrays, *leaves, job=self, shape=(), levels=levels, x64=x64)
        return jax.tree.unflatten(structure, new)


def _expanded(*args: Any, job: Job, shape: Any, levels: Any, x64: bool, cpu: bool = False) -> Any:
    arrays, state = list(args[: len(levels)]), list(args[len(levels) :])
    with jax.enable_x64(x64), standard_rules():
        if not shape:
            return job.alone(arrays, state)
        if (batch := Batch(arrays, shape, levels)).size == 0:
            return state
        stacked = [a.reshape(batch.size, *a.shape[len(shape) :]) for a in state]
        new = job.batched(batch, stacked, cpu)
        return [a.reshape(old.shape) for a, old in zip(new, state, strict=True)]


def _note_batch(args: Sequence[Any], axes: Any, *, shape: Any, levels: Any, **rest: Any) -> Any:
    pairs, count = list(zip(args, axes, strict=True)), len(levels)
    if any(jax.typeof(a).sharding.spec[axis] for a, axis in pairs if axis is not None):
        # Such members cannot be gathered. JAX's own rule takes a pass, but fails in a fit's loops.
        if not rest["job"].recomputed:
            raise TypeError("A vmap of fits is explicitly sharded: put jax.shard_map around it.")
        new = jax.vmap(partial(_expanded, shape=shape, levels=levels, **rest), tuple(axes))(*args)
        return new, [0] * len(new)
    size = next(a.shape[axis] for a, axis in pairs if axis is not None)
    arrays = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs[:count]]
    state = jax.vmap(lambda *a: a, tuple(axes[count:]), axis_size=size)(*args[count:])
    levels = tuple(
        (0,) * (axis is not None) + tuple(i + 1 for i in own)
        for own, axis in zip(levels, axes[:count], strict=True)
    )
    new = _job_p.bind(*arrays, *state, shape=(size, *shape), levels=levels, **rest)
    return new, [0] * len(new)


def _of_some(args: Sequence[Any], params: dict[str, Any]) -> Callable[[dict[int, Any]], Leaves]:
    """The job as a function of those of its `args` that a dict replaces."""
    return lambda own: _expanded(*(own.get(i, a) for i, a in enumerate(args)), **params)


def _jvp(primals: Sequence[Any], tangents: Sequence[Any], **params: Any) -> tuple[Any, Any]:
    moving = {i: t for i, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    both = partial(jax.jvp, _of_some(primals, params), [{i: primals[i] for i in moving}], [moving])
    if params["shape"] or not params["job"].recomputed:
        return both()
    values = _job_p.bind(*primals, **params)
    real = params["job"].recomputed(
        lambda: {i: t for i, t in enumerate(both()[1]) if t.dtype != jax.dtypes.float0}
    )
    zeros = (ad.Zero(jax.typeof(a).to_tangent_aval()) for a in values)
    return values, [real.get(i, zero) for i, zero in enumerate(zeros)]


def _transpose(cotangents: Sequence[Any], *args: Any, **params: Any) -> Leaves:
    wanted = {i: ad.Zero(a.aval) for i, a in enumerate(args) if ad.is_undefined_primal(a)}

    def pulled_back() -> dict[int, Any]:
        origin = {i: ad.instantiate_zeros(zero) for i, zero in wanted.items()}
        pull = jax.vjp(_of_some(args, params), origin)[1]
        return pull(list(map(ad.instantiate_zeros, cotangents)))[0]

    found = pulled_back() if params["shape"] else params["job"].recomputed(pulled_back)
    return [found.get(i) for i in range(len(args))]


_job_p = Primitive("vmfjax_job")
_job_p.multiple_results = True
_job_p.def_impl(_expanded)
_job_p.def_effectful_abstract_eval(
    lambda *types, job, levels, **_: (types[len(levels) :], job.effects)
)
batching.primitive_batchers[_job_p] = _note_batch
ad.primitive_jvps[_job_p] = _jvp
ad.primitive_transposes[_job_p] = _transpose
mlir.register_lowering(_job_p, mlir.lower_fun(_expanded))
mlir.register_lowering(_job_p, mlir.lower_fun(partial(_expanded, cpu=True)), platform="cpu")
