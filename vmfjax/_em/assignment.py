"""From the scores of each row to its assignment: a softmax, or an argmax.

Both take most of a pass when rows are short, so they choose the layout that vectorizes.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from vmfjax._backend import namespace, stop_gradient
from vmfjax._backend.arrays import FEW_COLUMNS, sum_along, transposed
from vmfjax._types import Array, FloatK, FloatN, FloatNK, IntN


def log_weights(weights: FloatK) -> FloatK:
    """The logarithms. That of 0 is −∞, with a derivative of 0."""
    xp, empty = namespace(weights), weights == 0
    return xp.where(empty, -np.inf, xp.log(xp.where(empty, 1, weights)))


def argmax_and_max(scores: FloatNK) -> tuple[IntN, FloatN]:
    """The first argmax and the maximum of each row. With a NaN, the maximum is NaN."""
    xp, count = namespace(scores), scores.shape[1]
    if isinstance(scores, np.ndarray) and (scores.flags.c_contiguous or count > 255):
        labels = scores.argmax(axis=1)
        return labels, scores[np.arange(len(labels)), labels]
    # Two plain reductions vectorize, and neither library's argmax does in this layout.
    top = scores.max(axis=1)
    countdown = xp.arange(count, 0, -1, dtype=np.uint8 if xp is np else np.int32)[None]
    first = ((scores == top[:, None]) * countdown).max(axis=1)
    if xp is np:
        return (count - np.maximum(first, 1)).astype(np.intp), top
    # The labels are unsigned, so that indexing by them need not provide for negative ones.
    return (count - xp.maximum(first, 1)).astype(np.uint32), xp.where(first > 0, top, np.nan)


def weighted_odds(scores: Array, factors: Array, axis: int, floor: Any = None) -> tuple[Any, Any]:
    """factors × exp(scores − top), and `top`, which is chosen so that the largest of them is 1.

    Unlike a logarithm added to the scores, a factor has the right derivatives at 0.
    """
    top = stop_gradient((scores + jnp.log(factors)).max(axis, keepdims=True))
    # Only the term of a zero factor is unbounded. The limit keeps it and its square finite.
    limit = jnp.where(factors > 0, np.inf, 0.4 * math.log(np.finfo(scores.dtype).max))
    return factors * jnp.exp(jnp.clip(scores - top, floor, limit.astype(scores.dtype))), top


def _softmax(
    scores: FloatNK, factors: FloatK | None, floored: bool
) -> tuple[Array, FloatN, FloatN, int]:
    """`softmax_terms`, but with the components along the axis that it returns last."""
    xp = namespace(scores)
    floor = 0.7 * math.log(np.finfo(scores.dtype).tiny) if floored else None
    # With too few columns to fill a vector register, it is faster to work on the transpose.
    turned = scores.shape[1] <= (FEW_COLUMNS if xp is np else 8)
    scores, axis = (transposed(scores), 0) if turned else (scores, 1)
    if factors is not None:
        odds, top = weighted_odds(scores, jnp.expand_dims(factors, 1 - axis), axis, floor)
    elif isinstance(scores, np.ndarray):
        # On short rows, NumPy's max is slower than its argmax.
        top = scores.max(0, keepdims=True) if turned else argmax_and_max(scores)[1][:, None]
        scores -= top
        odds = np.exp(np.clip(scores, floor, 1, out=scores) if floored else scores, out=scores)
    else:
        top = stop_gradient(scores.max(axis, keepdims=True))
        odds = xp.exp(xp.maximum(scores - top, floor) if floored else scores - top)
    total = sum_along(odds, axis)
    return odds, total, top.squeeze(axis) + xp.log(total), axis


def softmax_terms(
    scores: FloatNK, factors: FloatK | None, floored: bool
) -> tuple[FloatNK, FloatN, FloatN]:
    """The numerators and the denominator of each row's softmax, and its log-sum-exp.

    It may overwrite `scores`. If there are `factors`, they multiply the numerators of each column.
    `floored` numerators stop short of the subnormal numbers, which processors multiply slowly.
    """
    odds, total, log_density, axis = _softmax(scores, factors, floored)
    return odds if axis else odds.T, total, log_density


def weighted_softmax(
    scores: FloatNK, factors: FloatK | None, weight: FloatN
) -> tuple[FloatNK, FloatK, FloatN]:
    """Each row's softmax times its `weight`, their sum over the rows, and each log-sum-exp."""
    # Under `vmap`, summing after the transposition would make XLA copy all the shares.
    shares, total, log_density, axis = _softmax(scores, factors, floored=True)
    shares *= namespace(total).expand_dims(weight / total, axis)
    return shares if axis else shares.T, sum_along(shares, 1 - axis), log_density
