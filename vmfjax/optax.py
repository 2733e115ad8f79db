"""Natural gradients for vMF distributions and mixtures, as an Optax optimizer."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax._checks import check_number, check_option
from vmfjax._distribution import VonMisesFisher
from vmfjax._leaves import are_arrays
from vmfjax._mixture.model import Mixture
from vmfjax._natural import Coordinates, step_distribution, step_mixture

try:
    import optax
except ImportError as error:
    raise ImportError(
        "vmfjax.optax needs Optax: pip install optax, or vmfjax's extra [optax]."
    ) from error

__all__ = ["natural_gradient"]


class NaturalGradientState(NamedTuple):
    step: Array
    others: Any


def _is_node(node: Any) -> bool:
    """Whether it is ours to move. One that has been masked or filtered out is not."""
    if isinstance(node, Mixture):
        return are_arrays(node._leaves) and _is_node(node.components)
    return isinstance(node, VonMisesFisher) and are_arrays(node._leaves)


def _without_nodes(tree: Any) -> Any:
    return jax.tree.map(lambda a: None if _is_node(a) else a, tree, is_leaf=_is_node)


@partial(jax.jit, static_argnums=3)
def _update(node: Any, gradient: Any, rate: Any, coordinates: Coordinates, max_kl: Any) -> Any:
    step: Any = step_mixture if isinstance(node, Mixture) else step_distribution
    old, structure = jax.tree.flatten(node)
    new = jax.tree.leaves(step(node, gradient, rate, coordinates, max_kl))
    changes = [a.astype(b.dtype) - b for a, b in zip(new, old, strict=True)]
    return jax.tree.unflatten(structure, changes)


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
            rate 1 on the mean negative log-likelihood it is `em_step`. Take "natural" for ELBOs:
            at rate 1 in a conjugate model it gives the posterior. Both need `max_kl=None`.
        max_kl: The largest KL divergence, in either direction, between a distribution before
            and after a step. It holds for each member of a batch. None sets no limit.
        others: The optimizer of all other leaves; `optax.set_to_zero()` freezes them.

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
        return NaturalGradientState(jnp.zeros((), np.int32), rest.init(_without_nodes(params)))

    def update(updates: Any, state: Any, params: Any = None, **extra: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("natural_gradient needs the parameters: update(grads, state, params).")
        rate = learning_rate(state.step) if callable(learning_rate) else learning_rate
        theirs, others_state = rest.update(
            _without_nodes(updates), state.others, _without_nodes(params), **extra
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
