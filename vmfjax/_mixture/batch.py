"""A mixture's formulas for any batch shape, where each row may have a mixture of its own."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax import _checks
from vmfjax._arrays import common_dtype, polar
from vmfjax._backend import is_traced
from vmfjax._backend.arrays import dot
from vmfjax._distribution import formulas
from vmfjax._distribution.parameters import Parameters, concentration_of
from vmfjax._em.assignment import log_weights, weighted_odds
from vmfjax._masking import aligned, nan_gradient, nan_unless, stand_in, with_value
from vmfjax._mixture.weights import Weights
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.base import Rows
from vmfjax._rows.checks import dense_rows
from vmfjax._rows.csr import is_sparse
from vmfjax._types import RowsLike


def checked_points(x: RowsLike, batch_shape: tuple[int, ...]) -> Array:
    if isinstance(x, Rows) or is_sparse(x):
        raise ValueError(
            f"A batch of mixtures, here of shape {batch_shape}, takes only a dense array. For "
            "other rows, pick one mixture with mixture[i]."
        )
    x = _checks.as_numbers("x", x)
    dim = _checks.vector_dim("x", x)
    _checks.broadcast("x", x.shape[:-1], batch_shape)
    return x if is_traced(x) or not x.size else dense_rows(x.reshape(-1, dim)).reshape(x.shape)


def _log_ratios(weights: Weights, q: Parameters, x: Array) -> tuple[Array, Weights, Array]:
    """Whether each row and its mixture are valid; and on stand-ins, weights and log densities."""
    ratios, valid = formulas.log_ratio(q, x[..., None, :])
    valid_weights, weights = jax.tree.map(
        lambda a: jnp.expand_dims(a, range(ratios.ndim - q.kappa.ndim)), weights.or_stand_in()
    )
    return valid.all(axis=-1) & valid_weights, weights, ratios


def _odds(weights: Weights, q: Parameters, x: Array) -> tuple[Array, Array, Array]:
    """Validity, each component's weight × density over exp(top), and `top`."""
    valid, weights, ratios = _log_ratios(weights, q, x)
    log, factors = weights.split(ratios.dtype)
    return valid, *weighted_odds(ratios + log, factors, axis=-1)


@jax.jit
def log_prob(weights: Weights, q: Parameters, x: Array) -> Array:
    valid, odds, top = _odds(weights, q, x)
    return nan_unless(valid, top[..., 0] + jnp.log(odds.sum(axis=-1)) - log_area(q.dim))


@jax.jit
def responsibilities(weights: Weights, q: Parameters, x: Array) -> Array:
    valid, odds, _ = _odds(weights, q, x)
    return nan_unless(valid, odds / odds.sum(axis=-1, keepdims=True))


@jax.jit
def log_responsibilities(weights: Weights, q: Parameters, x: Array) -> Array:
    valid, weights, ratios = _log_ratios(weights, q, x)
    log, factors = weights.split(ratios.dtype)
    odds, top = weighted_odds(ratios + log, factors, axis=-1)
    total = jnp.log(odds.sum(axis=-1, keepdims=True))
    return nan_unless(valid, ratios + log - top + log_weights(factors) - total)


@jax.jit
def predict(weights: Weights, q: Parameters, x: Array) -> Array:
    valid, weights, ratios = _log_ratios(weights, q, x)
    labels = (ratios + weights.log.astype(ratios.dtype)).argmax(axis=-1)
    return jnp.where(valid, labels.astype(np.int32), -1)


@jax.jit
def mean(weights: Weights, q: Parameters) -> Array:
    (valid_weights, weights), valid = weights.or_stand_in(), ~jnp.isnan(q.kappa)
    means = formulas.mean(q.or_stand_in(valid))
    total = jnp.sum(weights.plain[..., None] * means, axis=-2)
    return nan_unless(valid_weights & valid.all(axis=-1), total)


@jax.jit
def moment_matched(weights: Weights, q: Parameters) -> Parameters:
    """1 − r² is the variance within the components and that between them, so it does not cancel."""
    (valid_weights, (shares, _)), valid = weights.or_stand_in(), ~jnp.isnan(q.kappa)
    q = q.or_stand_in(valid)
    means = formulas.plain_mean(q)
    total = jnp.sum(shares[..., None] * means, axis=-2)
    apart, (direction, r) = means - total[..., None, :], polar(total)
    c = dot(shares, formulas.total_variance(q) + dot(apart, apart))
    matched = Parameters.of(direction, concentration_of(r, c, q.dim), q.dim * total)
    return matched.nan_unless(valid_weights & valid.all(axis=-1))


@jax.jit
def expectation(weights: Weights, values: Array) -> Array:
    """The weighted mean of `values`, whose axes are the draws, the components and the batch."""
    valid, (shares, _) = weights.or_stand_in()
    means = values.astype(common_dtype(values, shares)).mean(axis=0)
    shares, finite = aligned(jnp.moveaxis(shares, -1, 0), means), jnp.isfinite(means)
    total = jnp.sum(shares * stand_in(finite, means, 0), axis=0)
    # A value that is not finite counts only if its component has weight.
    rest = jnp.where(finite | (shares == 0), 0, jax.lax.stop_gradient(means)).sum(axis=0)
    return nan_unless(valid, with_value(rest != 0, rest, nan_unless(rest == 0, total)))


def _chosen(leaf: Array, labels: Array, rank: int) -> Array:
    """For each label, that component of its own mixture. A batch of mixtures has `rank` axes."""
    if not any(jax.typeof(leaf).sharding.spec):
        return leaf[(*jnp.indices(leaf.shape[:rank], sparse=True), labels)]
    # An explicitly sharded array cannot be indexed by arrays. So this sums a one-hot selection.
    axis, leaf = labels.ndim, jnp.expand_dims(leaf, range(labels.ndim - rank))
    hot = labels[..., None] == jnp.expand_dims(jnp.arange(leaf.shape[axis]), range(axis))
    return jnp.where(jnp.expand_dims(hot, range(hot.ndim, leaf.ndim)), leaf, 0).sum(axis=axis)


@partial(jax.jit, static_argnums=(3, 4))
def sample(
    weights: Weights, q: Parameters, key: Array, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[Array, Array]:
    """Draws, and the components that they came from."""
    (label_key, key), (*batch_shape, count) = jax.random.split(key), q.kappa.shape
    valid, weights = weights.or_stand_in()
    if batch_shape:
        labels = jax.random.categorical(label_key, weights.log, shape=(*shape, *batch_shape))
    else:  # This needs no number for each draw and component.
        labels = jax.random.choice(label_key, count, shape, p=weights.plain)
    chosen = jax.tree.map(lambda leaf: _chosen(leaf, labels, len(batch_shape)), q)
    x = formulas.sample(chosen, key, (), dtype)
    # The choice is discrete, so each draw's derivative in its own mixture's weights is NaN.
    of_mixture = nan_gradient(jnp.zeros_like(valid, dtype), weights, jnp.ones_like(valid))
    of_draw = jnp.expand_dims(of_mixture, range(len(shape))) + jnp.zeros_like(labels, dtype)
    x = nan_gradient(x, of_draw, jnp.ones_like(labels, bool))
    return nan_unless(jnp.expand_dims(valid, range(len(shape))), x), labels
