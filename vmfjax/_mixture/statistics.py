"""The E-step: from a model and rows to sufficient statistics, which add over blocks."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vmfjax._rows.base import Block, Data


class Scorer(NamedTuple):
    """log(weight × density / uniform density) = x @ natural + bias.

    The uniform density, whose logarithm is 10⁵ for text, is left out of every difference.
    """

    natural: Array  # (D, K)
    bias: Array  # (K,)

    @classmethod
    def of(cls, weights: Array, natural: Array, log_normalizer: Array) -> "Scorer":
        """From K weights, (K, D) natural parameters and their Φ(η) − Φ(0)."""
        empty = weights == 0
        log_weights = jnp.where(empty, -jnp.inf, jnp.log(jnp.where(empty, 1, weights)))
        return cls(natural.T, log_weights - log_normalizer)


class Statistics(NamedTuple):
    """Weighted means over rows, once `per_weight` has been applied."""

    counts: Array  # (K,) responsibilities
    sums: Array  # (K, D) responsibilities × rows
    objective: Array  # () log-likelihood over the uniform law; of the best component if hard

    def per_weight(self) -> "Statistics":
        scale = 1 / self.counts.sum()
        return jax.tree.map(lambda a: a * scale, self)


def logits(block: Block, scorer: Scorer) -> Array:
    return block.project(scorer.natural) + scorer.bias[None]


def soften(scores: Array) -> tuple[Array, Array]:
    """The softmax and the log-sum-exp of each row."""
    few = scores.shape[1] <= 8  # Too few to fill a vector register: work along the rows.
    scores, axis = (scores.T, 0) if few else (scores, 1)
    top = jax.lax.stop_gradient(scores.max(axis, keepdims=True))
    odds = jnp.exp(scores - top)
    total = odds.sum(axis, keepdims=True)
    shares = odds * (1 / total)
    return shares.T if few else shares, (top + jnp.log(total)).squeeze(axis)


def harden(scores: Array) -> tuple[Array, Array]:
    """The first argmax (−1 for NaN) and the maximum of each row.

    Two plain reductions vectorize, and XLA's argmax does not.
    """
    top, count = scores.max(axis=1), scores.shape[1]
    countdown = jnp.arange(count, 0, -1, dtype=scores.dtype)[None]
    first = jnp.where(scores == top[:, None], countdown, 0).max(axis=1)
    return jnp.where(first > 0, count - first.astype(jnp.int32), -1), top


def _soft(block: Block, weight: Array, _: None, scorer: Scorer) -> Statistics:
    shares, log_density = soften(logits(block, scorer))
    shares *= weight[:, None]
    return Statistics(shares.sum(axis=0), block.combine(shares), jnp.sum(weight * log_density))


def _labelled(block: Block, weight: Array, labels: Array, like: Array) -> Statistics:
    counts = jax.ops.segment_sum(weight, labels, len(like))
    sums = block.scaled(weight).group(labels, len(like))
    return Statistics(counts, sums, jnp.zeros((), weight.dtype))


def _hard(block: Block, weight: Array, _: None, scorer: Scorer) -> Statistics:
    # Weighting a row does not change its best component, so one scaled copy serves both uses.
    bias = jnp.where(weight[:, None] > 0, scorer.bias[None], 0) * weight[:, None]
    labels, top = harden(block.scaled(weight).project(scorer.natural) + bias)
    return _labelled(block, weight, labels, scorer.bias)._replace(objective=top.sum())


def expect(data: Data, scorer: Scorer, hard: bool) -> Statistics:
    return data.total(_hard if hard else _soft, scorer).per_weight()


def of_labels(data: Data, labels: Array, count: int) -> Statistics:
    """The statistics of a partition. Rows labelled −1 are left out."""
    return data.total(_labelled, jnp.zeros(count), labels).per_weight()


def log_density(block: Block, scorer: Scorer) -> Array:
    return soften(logits(block, scorer))[1]


def responsibilities(block: Block, scorer: Scorer) -> Array:
    return soften(logits(block, scorer))[0]


def best_component(block: Block, scorer: Scorer) -> Array:
    return harden(logits(block, scorer))[0]


def _summed_log_density(block: Block, weight: Array, _: None, scorer: Scorer) -> Array:
    return jnp.stack([jnp.sum(weight * log_density(block, scorer)), jnp.sum(weight)])


def mean_log_density(data: Data, scorer: Scorer) -> Array:
    total, weight = data.total(_summed_log_density, scorer)
    return total / weight
