"""How well each component fits each row, and what follows for a row: its posterior and label.

A score is log(weight × density / uniform density). The uniform density, whose logarithm is 10⁵
for text, is left out of every difference.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from vmfjax._backend import namespace, stop_gradient
from vmfjax._backend.arrays import transposed
from vmfjax._em.assignment import argmax_and_max, log_weights, softmax_terms
from vmfjax._em.distances import Centers, any_are_close
from vmfjax._masking import zero_valued
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import Flag, FloatDK, FloatK, FloatKD, FloatN, FloatNK, IntN

T = TypeVar("T")


class ByProduct(NamedTuple):
    """Scores as x @ natural + bias."""

    natural: FloatDK
    bias: FloatK
    factors: FloatK | None = None  # See `Scorer`.

    @property
    def origins(self) -> None:
        """Its sums are taken about 0."""

    def scores(self, block: Block) -> FloatNK:
        scores = block.matmul(self.natural)
        scores += self.bias[None]
        return scores


class ByDistance(NamedTuple):
    """Scores as at_mode − slope/2 · ‖x − m‖², for tight clusters."""

    centers: Centers
    slopes: FloatK
    at_mode: FloatK
    tilt: ByProduct | None
    factors: FloatK | None = None
    means: Centers | None = None  # The clusters' means, if an earlier pass has found them.

    @property
    def origins(self) -> FloatKD:
        """The points about which the sums are taken."""
        return (self.centers if self.means is None else self.means).points

    def scores_at(self, block: Block, distances: FloatNK) -> FloatNK:
        scores = self.at_mode[None] - self.slopes[None] / 2 * distances
        return scores if self.tilt is None else scores + zero_valued(self.tilt.scores(block))

    def scores(self, block: Block) -> FloatNK:
        return self.scores_at(block, self.centers.locate(block).distances)


Form = ByProduct | ByDistance


class Scorer(NamedTuple):
    """The scores at_mode − slope × (1 − m·x) of a row x, for each direction m.

    For a mixture, the slope is κ, and `at_mode` includes log w. `apply` picks the form in which to
    compute them: one matrix product, or exact distances if a cluster is tight.
    """

    directions: FloatKD
    slopes: FloatK
    at_mode: FloatK
    tight: Flag  # Whether products are too coarse.
    tilt: ByProduct | None = None  # Zero in value; it carries derivatives where κ = 0.
    # The weights that are at or near 0, and 1 for the others. Their logarithm is then left out of
    # `at_mode`. Only the soft kernels apply them.
    factors: FloatK | None = None

    @property
    def n_components(self) -> int:
        return len(self.slopes)

    @classmethod
    def of_distances(cls, directions: FloatKD, slope: Any, tight: Flag) -> "Scorer":
        """Scores −slope/2 · ‖x − m‖²."""
        slopes = namespace(directions).full(len(directions), slope, directions.dtype)
        return cls(directions, slopes, 0 * slopes, tight)

    @classmethod
    def of_centers(cls, data: Data, centers: FloatKD, tight: Flag | None = None) -> "Scorer":
        """For k-means. Unless `tight` is known, distances are exact if two centers are close."""
        if tight is None:
            tight = (
                any_are_close(centers) if data.rows.supports_centering else data.xp.asarray(False)
            )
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
            natural = natural + zero_valued(self.tilt.natural)
            bias = bias + zero_valued(self.tilt.bias)
        return ByProduct(natural, bias, self.factors)

    def by_distance(self, data: Data) -> ByDistance:
        centers = Centers.of(data, self.directions)
        return ByDistance(centers, self.slopes, self.at_mode, self.tilt, self.factors)

    def apply(self, data: Data, f: Callable[[Form, int], T]) -> T:
        """Call `f(form, width)` with the form that suits these scores and rows.

        `width` is how many numbers that form works with for each row. The form may have extra
        components at the end, which get no row.
        """
        padded = self._padded(data.rows.rounded(len(self.slopes)))

        def exact() -> T:
            form = padded.by_distance(data)
            return f(form, form.centers.width)

        def quick() -> T:
            return f(padded.by_product(), len(padded.slopes))

        return data.if_tight(self.tight, exact, quick) if data.rows.supports_centering else quick()

    def map_blocks(self, data: Data, kernel: Callable[[Block, Form], T]) -> T:
        """`kernel`'s result for every row. The kernels are below."""
        values: Any = self.apply(data, lambda form, width: data.map_blocks(kernel, form, width))
        return values[:, : len(self.slopes)] if getattr(values, "ndim", 1) == 2 else values


# Kernels for `Scorer.map_blocks`


def all_scores(block: Block, form: Form) -> FloatNK:
    return form.scores(block)


def log_density(block: Block, form: Form) -> FloatN:
    return softmax_terms(form.scores(block), form.factors, floored=True)[2]


def responsibilities(block: Block, form: Form) -> FloatNK:
    odds, total, _ = softmax_terms(form.scores(block), form.factors, floored=False)
    return odds * (1 / total)[:, None]


def log_responsibilities(block: Block, form: Form) -> FloatNK:
    scores = form.scores(block)
    logs = 0 if form.factors is None else log_weights(form.factors)[None]
    # With the best score at 0, the total is small and keeps its digits.
    scores -= stop_gradient(scores + logs).max(axis=1, keepdims=True)
    return scores + logs - softmax_terms(1 * scores, form.factors, floored=True)[2][:, None]


def best_with_score(block: Block, form: Form) -> tuple[IntN, FloatN]:
    return argmax_and_max(form.scores(block))


def row_losses(data: Data, scorer: Scorer) -> tuple[IntN, FloatN]:
    """Each row's best component, and minus its score there; −∞ for a row of weight 0."""
    labels, scores = scorer.map_blocks(data, best_with_score)
    return labels, data.xp.where(data.weight > 0, -scores, -np.inf)


def labels_of(data: Data, scorer: Scorer) -> IntN:
    """The best component of each row; −1 for a row that has no direction."""
    labels, top = scorer.map_blocks(data, best_with_score)
    return data.xp.where(data.xp.isnan(top), -1, labels.astype(np.int32))
