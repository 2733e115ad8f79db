"""A mixture's weights, and the two leaves that hold them.

The first leaf holds logits, which decide the weights. They are finite, so that weight decay makes
no NaN of them, and a component of weight 0 has a very low one.

The second leaf remembers the weights that the logits came from, and has three uses:

- While the two leaves agree to rounding, it gives the weights bit for bit.
- It carries the derivative of a weight at or near 0, which a logarithm cannot.
- In an average of two mixtures' leaves, it keeps a component that only one of them has lost.
"""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from vmfjax._arrays import widen
from vmfjax._backend import is_traced, namespace, stop_gradient
from vmfjax._em.assignment import log_weights
from vmfjax._masking import nan_unless, stand_in, with_value, zero_valued
from vmfjax._types import BoolK, FloatK

_LOWEST = -1e9  # The logit of weight 0. So is any that is a tenth of this below the largest.
_AVERAGED_GAP = -1e3  # Even a millionth of `_LOWEST` takes a logit this far below the largest.


def _is_small(weights: FloatK) -> BoolK:
    """Below this size, second derivatives that pass through the logarithm lose all their digits."""
    return weights < float(np.finfo(weights.dtype).eps) ** 0.5


class Weights(NamedTuple):
    """Weights that sum to 1, and their logarithms. For invalid weights both are NaN.

    Where `is_linear`, only `plain` has the right derivatives, and formulas must multiply by it.
    """

    plain: Any
    log: Any

    @classmethod
    def of_shares(cls, shares: FloatK) -> "Weights":
        """From weights that sum to 1."""
        if not is_traced(shares):
            return cls(shares, log_weights(shares))
        detached = namespace(shares).where(_is_small(shares), stop_gradient(shares), shares)
        return cls(shares, log_weights(detached))

    def is_linear(self) -> BoolK:
        """Which weights are 0 or small. One that has underflowed is known only by its logarithm."""
        normal = self.plain >= float(np.finfo(self.plain.dtype).tiny)
        return (self.log == -np.inf) | (normal & _is_small(self.plain))

    def split(self, dtype: DTypeLike) -> tuple[FloatK, FloatK]:
        """A logarithm and a factor in `dtype`, such that each weight is exp(logarithm) × factor."""
        xp = namespace(self.log)
        linear = self.is_linear() & ((self.plain == 0) | (self.plain >= np.finfo(dtype).tiny))
        log, factors = xp.where(linear, 0, self.log), xp.where(linear, self.plain, 1)
        return log.astype(dtype), factors.astype(dtype)

    def differentiable_log(self) -> Any:
        """`log`, with its derivatives also for the weights that are small."""
        if not is_traced(self):
            return self.log
        xp, small = namespace(self.log), self.is_linear() & (self.plain > 0)
        change = zero_valued(xp.log(xp.where(small, self.plain, 1)))
        return xp.where(small, stop_gradient(self.log) + change, self.log)

    def nan_unless(self, valid: Any) -> "Weights":
        return Weights(*(nan_unless(valid, a) for a in self))

    def or_stand_in(self) -> tuple[Any, "Weights"]:
        """Which members of a batch have valid weights, and equal weights for the others."""
        count, valid = self.log.shape[-1], ~namespace(self.log).isnan(self.log).any(axis=-1)
        log = stand_in(valid, self.log, -float(np.log(count)))
        return valid, Weights(stand_in(valid, self.plain, 1 / count), log)

    def leaves(self) -> tuple[FloatK, FloatK]:
        xp, (plain, log) = namespace(self.log), self
        if is_traced(self):  # Each derivative travels in one of the two leaves.
            linear = self.is_linear()
            plain = xp.where(linear, plain, stop_gradient(plain))
            log = xp.where(linear, stop_gradient(log), log)
        return xp.where(log < _LOWEST, _LOWEST, log), plain


def _softmax(logits: FloatK) -> Weights:
    xp = namespace(logits)
    gaps = logits - stop_gradient(logits.max(axis=-1, keepdims=True))
    gaps = xp.where(gaps < _LOWEST / 10, -np.inf, gaps)
    log = gaps - xp.log(xp.exp(gaps).sum(axis=-1, keepdims=True))
    return Weights(xp.exp(log), log)


def _checked_logits(logits: FloatK) -> tuple[Any, FloatK]:
    """Which members of a batch have valid logits, and the logits with stand-ins for the others."""
    valid = (logits < np.inf).all(axis=-1) & (logits > -np.inf).any(axis=-1)
    return valid, stand_in(valid, logits, 0)


def of_leaves(logits: Any, remembered: Any) -> Weights:
    """The weights that any two leaves stand for."""
    xp, (valid, logits) = namespace(logits, remembered), _checked_logits(widen(logits))
    plain, log = softmax = _softmax(logits)
    remembered = remembered.astype(plain.dtype)
    rounding = (32 - 4 * xp.maximum(log, -1e3)) * float(np.finfo(plain.dtype).eps) * plain
    agrees = abs(remembered - plain) <= rounding

    # A moving average, such as `optax.incremental_update`, mixes `_LOWEST` into a logit, which
    # would end that component. The average of the remembered weights still has it.
    is_average = (abs(remembered.sum(axis=-1) - 1) < 1e-4) & (remembered >= 0).all(axis=-1)
    restored = is_average[..., None] & (log < _AVERAGED_GAP) & (remembered > 0) & (remembered < 1)

    # Those components, and the derivatives of the small weights, take their share from the rest.
    carried = agrees & softmax._replace(plain=remembered).is_linear()
    extra = xp.where(restored, remembered, xp.where(carried, zero_valued(remembered), 0))
    rest = xp.maximum(1 - extra.sum(axis=-1, keepdims=True), 1e-4)
    plain = with_value(agrees & (rest == 1), remembered, plain * rest + extra)
    log = xp.where(restored, xp.log(xp.where(restored, remembered, 1)), log + xp.log(rest))
    return Weights(plain, log).nan_unless(valid)


def from_logits(logits: FloatK) -> tuple[tuple[FloatK, FloatK], Weights]:
    """The leaves, and their meaning."""
    valid, logits = _checked_logits(logits)
    weights = _softmax(logits).nan_unless(valid)
    return weights.leaves(), weights


def from_weights(given: FloatK) -> tuple[tuple[FloatK, FloatK], Weights]:
    """The leaves, and their meaning."""
    total = given.sum(axis=-1)
    valid = (given >= 0).all(axis=-1) & (total > 0) & (total < np.inf)
    given = stand_in(valid, given, 1)
    weights = Weights.of_shares(given / given.sum(axis=-1, keepdims=True)).nan_unless(valid)
    return weights.leaves(), weights
