"""How well each component fits each row, and what follows for a row: its posterior and label.

A score is log(weight × density / uniform density). The uniform density, whose logarithm is 10⁵
for text, is left out of every difference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from vmfjax._backend import harden, namespace, soften, transposed
from vmfjax._em.distances import Centers, any_are_close
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import Flag, FloatDK, FloatK, FloatKD, FloatN, FloatNK, IntN

T = TypeVar("T")


class ByProduct(NamedTuple):
    """Scores as x @ natural + bias."""

    natural: FloatDK
    bias: FloatK
    factors: FloatK | None = None  # See `Scorer`.

    def scores(self, block: Block) -> FloatNK:
        scores = block.project(self.natural)
        scores += self.bias[None]
        return scores


class ByDistance(NamedTuple):
    """Scores as at_mode − slope/2 · ‖x − m‖², for tight clusters."""

    centers: Centers
    slopes: FloatK
    at_mode: FloatK
    tilt: ByProduct | None
    factors: FloatK | None

    def at(self, block: Block, distances: FloatNK) -> FloatNK:
        scores = self.at_mode[None] - self.slopes[None] / 2 * distances
        return scores if self.tilt is None else scores + self.tilt.scores(block)

    def scores(self, block: Block) -> FloatNK:
        return self.at(block, self.centers.locate(block).distances)


Form = ByProduct | ByDistance


class Scorer(NamedTuple):
    """Scores at_mode − slope · (1 − m·x), in whichever form is accurate."""

    directions: FloatKD
    slopes: FloatK
    at_mode: FloatK
    tight: Flag  # Whether products are too coarse.
    tilt: ByProduct | None = None  # Zero in value; it carries derivatives where κ = 0.
    # The weights that are at or near 0, and 1 for the others. Their logarithm is then left out of
    # `at_mode`. Only the soft kernels apply them.
    factors: FloatK | None = None

    @classmethod
    def of_distances(cls, directions: FloatKD, slope: Any, tight: Flag) -> "Scorer":
        """Scores −slope/2 · ‖x − m‖²."""
        slopes = namespace(directions).full(len(directions), slope, directions.dtype)
        return cls(directions, slopes, 0 * slopes, tight)

    @classmethod
    def of_centers(cls, data: Data, centers: FloatKD, tight: Flag | None = None) -> "Scorer":
        """For k-means. Unless `tight` is known, distances are exact if two centers are close."""
        if tight is None:
            tight = any_are_close(centers) if data.rows.has_differences else data.xp.asarray(False)
        return cls.of_distances(centers, 1, tight)

    def _padded(self, count: int) -> "Scorer":
        """With `count` components, the last of which get no row."""
        if count == len(self.slopes):
            return self
        index = np.minimum(np.arange(count), len(self.slopes) - 1)
        at_mode = np.where(index == np.arange(count), self.at_mode[index], -np.inf)
        return Scorer(self.directions[index], self.slopes[index], at_mode, self.tight)

    def by_product(self) -> ByProduct:
        natural = transposed(self.slopes[:, None] * self.directions)
        bias = self.at_mode - self.slopes
        if self.tilt is not None:
            natural, bias = natural + self.tilt.natural, bias + self.tilt.bias
        return ByProduct(natural, bias, self.factors)

    def by_distance(self, data: Data) -> ByDistance:
        centers = Centers.of(data, self.directions)
        return ByDistance(centers, self.slopes, self.at_mode, self.tilt, self.factors)

    def apply(self, data: Data, f: Callable[[Form, int], T]) -> T:
        """`f` of the form that suits these scores and rows, and of its width. It may be padded."""
        padded = self._padded(data.rows.rounded(len(self.slopes)))

        def exact() -> T:
            form = padded.by_distance(data)
            return f(form, form.centers.width)

        def quick() -> T:
            return f(padded.by_product(), len(padded.slopes))

        return data.if_needed(self.tight, exact, quick) if data.rows.has_differences else quick()

    def each(self, data: Data, kernel: Callable[[Block, Form], T]) -> T:
        values: Any = self.apply(data, lambda form, width: data.each(kernel, form, width))
        return values[:, : len(self.slopes)] if getattr(values, "ndim", 1) == 2 else values


# Kernels for `Scorer.each`


def all_scores(block: Block, form: Form) -> FloatNK:
    return form.scores(block)


def log_density(block: Block, form: Form) -> FloatN:
    return soften(form.scores(block), floored=True, factors=form.factors)[2]


def responsibilities(block: Block, form: Form) -> FloatNK:
    odds, total, _ = soften(form.scores(block), floored=False, factors=form.factors)
    return odds * (1 / total)[:, None]


def best_with_score(block: Block, form: Form) -> tuple[IntN, FloatN]:
    return harden(form.scores(block))


def misfits(data: Data, scorer: Scorer) -> tuple[IntN, FloatN]:
    """Each row's best component, and minus its score there; −∞ for a row of weight 0."""
    labels, scores = scorer.each(data, best_with_score)
    return labels, data.xp.where(data.weight > 0, -scores, -np.inf)


def labels_of(data: Data, scorer: Scorer) -> IntN:
    """The best component of each row; −1 for a row that has no direction."""
    labels, top = scorer.each(data, best_with_score)
    return data.xp.where(data.xp.isnan(top), -1, labels.astype(np.int32))
