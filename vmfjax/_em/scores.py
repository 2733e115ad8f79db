"""How well each component fits each row, and what follows for a row: its posterior and label.

A score is log(weight × density / uniform density). The uniform density, whose logarithm is 10⁵
for text, is left out of every difference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from vmfjax._backend import AnyArray, in_place, namespace, on_host, stop_gradient, sum_along
from vmfjax._em.distances import Centers, any_are_close, harden
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._rows.host.blocks import FEW_COLUMNS

T = TypeVar("T")


class ByProduct(NamedTuple):
    """Scores as x @ natural + bias."""

    natural: AnyArray  # (D, K)
    bias: AnyArray  # (K,)

    def scores(self, block: Block) -> AnyArray:
        return in_place("add", block.project(self.natural), self.bias[None])


class ByDistance(NamedTuple):
    """Scores as at_mode − slope/2 · ‖x − m‖², for tight clusters."""

    centers: Centers
    slopes: AnyArray  # (K,)
    at_mode: AnyArray  # (K,)
    tilt: ByProduct | None

    def at(self, block: Block, distances: AnyArray) -> AnyArray:
        scores = self.at_mode[None] - self.slopes[None] / 2 * distances
        return scores if self.tilt is None else scores + self.tilt.scores(block)

    def scores(self, block: Block) -> AnyArray:
        return self.at(block, self.centers.locate(block).distances)


Form = ByProduct | ByDistance


class Scorer(NamedTuple):
    """Scores slope · m·x + bias, in whichever form is accurate."""

    directions: AnyArray  # (K, D)
    slopes: AnyArray  # (K,)
    bias: AnyArray  # (K,)
    at_mode: Callable[[], AnyArray]  # slope + bias, without their cancellation
    tight: AnyArray  # Whether products are too coarse.
    tilt: ByProduct | None = None  # Zero in value; it carries derivatives where κ = 0.

    @classmethod
    def of_distances(cls, directions: AnyArray, slope: Any, tight: AnyArray) -> "Scorer":
        """Scores −slope/2 · ‖x − m‖²."""
        slopes = namespace(directions).full(len(directions), slope, directions.dtype)
        return cls(directions, slopes, -slopes, lambda: 0 * slopes, tight)

    @classmethod
    def of_centers(cls, data: Data, centers: AnyArray, tight: AnyArray = None) -> "Scorer":
        """For k-means. Unless `tight` is known, distances are exact if two centers are close."""
        if tight is None:
            tight = data.rows.has_differences and any_are_close(centers)
        return cls.of_distances(centers, 1, tight)

    def by_product(self) -> ByProduct:
        natural, bias = (self.slopes[:, None] * self.directions).T, self.bias
        if self.tilt is not None:
            natural, bias = natural + self.tilt.natural, bias + self.tilt.bias
        return ByProduct(natural, bias)

    def by_distance(self) -> ByDistance:
        return ByDistance(Centers.of(self.directions), self.slopes, self.at_mode(), self.tilt)

    def apply(self, data: Data, f: Callable[[Form], T]) -> T:
        """`f` of the form that suits these scores and rows."""

        def quick() -> T:
            form = self.by_product()
            if on_host(form.natural):  # Once here, and not again for each block.
                form = form._replace(natural=np.ascontiguousarray(form.natural))
            return f(form)

        if not data.rows.has_differences:
            return quick()
        return data.if_needed(self.tight, lambda: f(self.by_distance()), quick)

    def each(self, data: Data, kernel: Callable[[Block, Form], Any]) -> Any:
        return self.apply(data, lambda form: data.each(kernel, form))


def log_weights(weights: AnyArray) -> AnyArray:
    xp, empty = namespace(weights), weights == 0
    return xp.where(empty, -np.inf, xp.log(xp.where(empty, 1, weights)))


class Odds(NamedTuple):
    """A softmax that is not yet normalized."""

    odds: AnyArray  # (n, K), at most 1
    total: AnyArray  # (n,)
    log_density: AnyArray  # (n,), the log-sum-exp
    entropy: AnyArray | None  # (n,)


def soften(scores: AnyArray, floored: bool = False, with_entropy: bool = False) -> Odds:
    """The odds of the components, from scores that may be overwritten.

    `floored` odds stop short of the subnormal numbers, which many processors multiply slowly.
    """
    xp = namespace(scores)
    # With too few columns to fill a vector register, work along the rows.
    turned = scores.shape[1] <= (FEW_COLUMNS if xp is np else 8)
    scores, axis = (scores.T, 0) if turned else (scores, 1)
    scores = np.ascontiguousarray(scores) if xp is np else scores
    by_argmax = xp is np and not turned  # NumPy's max is slower than that on short rows.
    top = (
        harden(scores)[1][:, None] if by_argmax else stop_gradient(scores.max(axis, keepdims=True))
    )
    scores = in_place("subtract", scores, top)
    if floored or with_entropy:
        floor = 0.7 * float(np.log(np.finfo(scores.dtype).tiny))
        scores = in_place("clip", scores, floor, 1)
    odds = xp.exp(scores) if with_entropy else in_place("exp", scores)
    total = sum_along(odds, axis)
    entropy = None
    if with_entropy:
        entropy = xp.log(total) - sum_along(in_place("multiply", scores, odds), axis) / total
    return Odds(odds.T if turned else odds, total, top.squeeze(axis) + xp.log(total), entropy)


# Kernels for `Scorer.each`


def all_scores(block: Block, form: Form) -> AnyArray:
    return form.scores(block)


def log_density(block: Block, form: Form) -> AnyArray:
    return soften(form.scores(block), floored=True).log_density


def responsibilities(block: Block, form: Form) -> AnyArray:
    odds, total, *_ = soften(form.scores(block))
    return odds * (1 / total)[:, None]


def best_with_score(block: Block, form: Form) -> tuple[AnyArray, AnyArray]:
    return harden(form.scores(block))


def best_score(block: Block, form: Form) -> AnyArray:
    return best_with_score(block, form)[1]


def best_component(block: Block, form: Form) -> AnyArray:
    """−1 for a row that has no direction."""
    labels, top = best_with_score(block, form)
    xp = namespace(top)
    return xp.where(xp.isnan(top), -1, labels).astype(np.int32)
