"""A mixture's weights, and the two leaves that hold them.

The logits decide. They are finite, so that weight decay makes no NaN of them, and a component of
weight 0 has a very low one. The second leaf remembers the weights that the logits came from. It
counts only while the two agree to rounding, and so lets weights be stored bit for bit.
"""

from typing import Any, NamedTuple

import numpy as np

from vmfjax._arrays import nan_unless, widen, with_value
from vmfjax._backend import namespace, stop_gradient
from vmfjax._em.update import log_weights
from vmfjax._types import FloatK

_LOWEST = -1e9  # The logit of weight 0. So is any that is a tenth of this below the largest.


class Weights(NamedTuple):
    plain: Any
    log: Any

    @classmethod
    def of_shares(cls, shares: FloatK) -> "Weights":
        """From weights that sum to 1."""
        return cls(shares, log_weights(shares))

    def leaves(self) -> tuple[FloatK, FloatK]:
        return namespace(self.log).maximum(self.log, _LOWEST), self.plain


def _normalized(logits: FloatK) -> Weights:
    xp = namespace(logits)
    gaps = logits - stop_gradient(logits.max(axis=-1, keepdims=True))
    gaps = xp.where(gaps < _LOWEST / 10, -np.inf, gaps)
    log = gaps - xp.log(xp.exp(gaps).sum(axis=-1, keepdims=True))
    return Weights(xp.exp(log), log)


def of_leaves(logits: Any, remembered: Any) -> Weights:
    xp, (plain, log) = namespace(logits), _normalized(widen(logits))
    remembered = remembered.astype(plain.dtype)
    rounding = (32 - 4 * xp.maximum(log, -1e3)) * float(np.finfo(plain.dtype).eps) * plain
    return Weights(with_value(abs(remembered - plain) <= rounding, remembered, plain), log)


def from_logits(logits: FloatK) -> tuple[tuple[FloatK, FloatK], Weights]:
    """The leaves, and their meaning."""
    return (weights := _normalized(logits)).leaves(), weights


def from_weights(given: FloatK) -> tuple[tuple[FloatK, FloatK], Weights]:
    valid = given.min(axis=-1, keepdims=True) >= 0
    weights = Weights.of_shares(nan_unless(valid, given / given.sum(axis=-1, keepdims=True)))
    return weights.leaves(), weights
