"""Natural gradients for vMF distributions and mixtures, as an Optax optimizer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from vmfjax._checks import check_number, check_option
from vmfjax._distribution import VonMisesFisher
from vmfjax._leaves import are_arrays
from vmfjax._masking import memberwise
from vmfjax._mixture.mixture import Mixture
from vmfjax._natural import Coordinates, step_distribution, step_mixture
from vmfjax._types import PyTree

__all__ = ["natural_gradient"]

T = TypeVar("T")


class NaturalGradientState(NamedTuple):
    step: Array
    others: Any


def _is_node(node: Any) -> bool:
    """Whether it is ours to move. One that has been masked or filtered out is not."""
    if isinstance(node, Mixture):
        return are_arrays(node._leaves) and _is_node(node.components)
    return isinstance(node, VonMisesFisher) and are_arrays(node._leaves)


def _without_nodes(tree: PyTree) -> Any:
    return jax.tree.map(lambda a: None if _is_node(a) else a, tree, is_leaf=_is_node)


def _with_empty_nodes(tree: PyTree) -> Any:
    def emptied(a: Any) -> Any:
        return jax.tree.map(lambda _: None, a) if _is_node(a) else a

    return jax.tree.map(emptied, tree, is_leaf=_is_node)


def _for_others(call: Callable[..., T], *trees: Any) -> T:
    """`call` on the `trees`, without the leaves of their distributions and mixtures."""
    try:
        return call(*map(_without_nodes, trees))  # Stored states have this structure.
    except ValueError:  # A mask with the structure of the parameters needs the nodes in place.
        return call(*map(_with_empty_nodes, trees))


def _reachable(old: VonMisesFisher, new: VonMisesFisher) -> VonMisesFisher:
    """`new`, with leaves that survive being written as the old ones plus an update.

    Adding to a large κ cannot give a small one accurately. So that leaf takes the nearest positive
    value that it can reach, and the length of the other leaf makes up the difference.
    """
    vector, kappa, shift = new._leaves
    start = jax.lax.stop_gradient(old._leaves[1]).astype(kappa.dtype)
    reached = start + (jax.lax.stop_gradient(kappa) - start)
    missed = jnp.abs(reached - kappa) > 16 * jnp.finfo(kappa.dtype).eps * kappa
    reached = jnp.where(missed, jnp.maximum(reached, jnp.spacing(jnp.abs(start))), 1)
    vector = vector * jnp.where(missed, kappa / reached, 1)[..., None]
    return new.tree_unflatten(new.dtype, (vector, jnp.where(missed, reached, kappa), shift))


@partial(jax.jit, static_argnums=3)
def _update(node: Any, gradient: Any, rate: Any, coordinates: Coordinates, max_kl: Any) -> Any:
    def changes(node: Any, gradient: Any, rate: Array) -> Any:
        if isinstance(node, Mixture):
            new = step_mixture(node, gradient, rate[..., None], coordinates, max_kl)
            leaves = new._leaves, _reachable(node.components, new.components)
        else:
            leaves = (
                (),
                _reachable(node, step_distribution(node, gradient, rate, coordinates, max_kl)),
            )
        old, structure = jax.tree.flatten(node)
        pairs = zip(jax.tree.leaves(leaves), old, strict=True)
        return jax.tree.unflatten(structure, [a.astype(b.dtype) - b for a, b in pairs])

    rank = len(node.batch_shape)
    finite = [jnp.isfinite(a).all(range(rank, a.ndim)) for a in jax.tree.leaves((node, gradient))]
    rate = jnp.broadcast_to(rate, node.batch_shape)
    return memberwise(jnp.stack(finite).all(axis=0), changes, node, gradient, rate)


def natural_gradient(
    learning_rate: ArrayLike | Callable[[Any], ArrayLike],
    *,
    coordinates: Coordinates = "mean",
    max_kl: float | None = 10.0,
    others: optax.GradientTransformation | None = None,
) -> optax.GradientTransformation:
    """Natural-gradient descent for every `VonMisesFisher` and `Mixture` in a pytree.

    Its `update` needs `params`. A step that would leave the unit ball or the simplex is shortened,
    so every rate gives a valid distribution.

    Args:
        learning_rate: A number or a schedule. It has no unit; 1 is a full step.
        coordinates: The parameter in which the step is straight. Take "mean" for likelihoods: at
            rate 1 on the mean negative log-likelihood it is plain EM. Take "natural" for ELBOs:
            at rate 1 in a conjugate model it gives the posterior. Both need `max_kl=None`.
        max_kl: The largest KL divergence, in either direction, between a distribution before
            and after a step. It holds for each member of a batch. None sets no limit.
        others: The optimizer of all other leaves; `optax.set_to_zero()` freezes them.

    Returns:
        An Optax `GradientTransformation`.

    References:
        Khan and Rue (2023), "The Bayesian learning rule".
    """
    check_option("coordinates", coordinates, ("mean", "natural"))
    if not callable(learning_rate):
        wanted = "a schedule, or a number that is not negative"
        check_number("learning_rate", learning_rate, lambda v: v >= 0, wanted)
    if max_kl is not None:
        check_number("max_kl", max_kl, lambda v: v > 0, "a positive number or None")
    if others is not None and not (hasattr(others, "init") and hasattr(others, "update")):
        raise TypeError(f"others must be an optimizer, such as optax.adam(1e-3); got {others!r}.")
    rest = optax.with_extra_args_support(optax.set_to_zero() if others is None else others)

    def init(params: Any) -> NaturalGradientState:
        unowned = jax.tree.leaves_with_path(_without_nodes(params))
        if unowned and others is None:
            raise ValueError(
                f"params{jax.tree_util.keystr(unowned[0][0])} is not part of a VonMisesFisher or "
                "a Mixture. Give such leaves an optimizer, as in others=optax.adam(1e-3), or "
                "freeze them with others=optax.set_to_zero()."
            )
        return NaturalGradientState(jnp.zeros((), np.int32), _for_others(rest.init, params))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("natural_gradient needs the parameters: update(grads, state, params).")
        rate = learning_rate(state.step) if callable(learning_rate) else learning_rate
        theirs, others_state = _for_others(
            lambda updates, params: rest.update(updates, state.others, params, **extra),
            updates,
            params,
        )

        def one(gradient: Any, node: Any, other: Any) -> Any:
            return (
                _update(node, gradient, rate, coordinates, max_kl) if _is_node(gradient) else other
            )

        updates = jax.tree.map(
            one, updates, params, theirs, is_leaf=lambda a: a is None or _is_node(a)
        )
        return updates, NaturalGradientState(optax.safe_increment(state.step), others_state)

    return optax.GradientTransformationExtraArgs(init, update)
