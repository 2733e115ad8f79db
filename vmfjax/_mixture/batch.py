"""A mixture's formulas for any batch shape, where each row may have a mixture of its own."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax import _checks
from vmfjax._arrays import nan_gradient
from vmfjax._backend import is_traced
from vmfjax._distribution import formulas
from vmfjax._distribution.parameters import Parameters
from vmfjax._mixture.weights import Weights
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.base import Rows
from vmfjax._rows.checks import dense_rows
from vmfjax._rows.csr import is_sparse


def checked_points(x: Any, batch_shape: tuple[int, ...]) -> Array:
    if isinstance(x, Rows) or is_sparse(x):
        raise ValueError(
            f"A batch of mixtures, here of shape {batch_shape}, takes only a dense array. For "
            "other rows, pick one mixture with mixture[i]."
        )
    x = _checks.as_numbers("x", x)
    dim = _checks.vector_dim("x", x)
    _checks.broadcast("x", x.shape[:-1], batch_shape)
    return x if is_traced(x) or not x.size else dense_rows(x.reshape(-1, dim)).reshape(x.shape)


def _scores(log_weights: Array, q: Parameters, x: Array) -> Array:
    ratios = formulas.log_ratio(q, x[..., None, :])
    return ratios + jnp.broadcast_to(log_weights, ratios.shape).astype(ratios.dtype)


@jax.jit
def log_prob(log_weights: Array, q: Parameters, x: Array) -> Array:
    return jax.nn.logsumexp(_scores(log_weights, q, x), axis=-1) - log_area(q.dim)


@jax.jit
def responsibilities(log_weights: Array, q: Parameters, x: Array) -> Array:
    return jax.nn.softmax(_scores(log_weights, q, x))


@jax.jit
def predict(log_weights: Array, q: Parameters, x: Array) -> Array:
    scores = _scores(log_weights, q, x)
    return jnp.where(jnp.isnan(scores).any(axis=-1), -1, scores.argmax(axis=-1).astype(np.int32))


@jax.jit
def mean(weights: Array, q: Parameters) -> Array:
    return jnp.sum(weights[..., None] * formulas.mean(q), axis=-2)


@partial(jax.jit, static_argnums=(3, 4))
def sample(
    weights: Weights, q: Parameters, key: Array, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Array, Array]:
    """Draws, and the components that they came from."""
    (label_key, key), (*batch_shape, count) = jax.random.split(key), q.kappa.shape
    if batch_shape:
        labels = jax.random.categorical(label_key, weights.log, shape=(*shape, *batch_shape))
    else:  # This needs no number for each draw and component.
        labels = jax.random.choice(label_key, count, shape, p=weights.plain)
    members = (*jnp.indices(batch_shape, sparse=True), labels)
    x = formulas.sample(jax.tree.map(lambda a: a[members], q), key, (), dtype)
    return jnp.asarray(nan_gradient(x, weights.log)), labels
