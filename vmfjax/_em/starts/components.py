"""EM for the components of many mixtures at once, on a small sample of short rows.

The sample is one dense array, and all the components share one product with it. In a compiled
program that costs little more than one mixture's would. Arrays with a value for each component and
row have the rows along their last axis, which vectorizes.
"""

from dataclasses import dataclass
from functools import reduce
from operator import iadd, ipow
from typing import Any, NamedTuple

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import dot, matmul, transposed
from vmfjax._backend.control import if_needed
from vmfjax._em.distances import finest_variance, is_tight
from vmfjax._em.model import Model
from vmfjax._em.randomness import centered
from vmfjax._em.repeats import with_copies
from vmfjax._em.scores import Scorer
from vmfjax._em.starts.annealing import unit
from vmfjax._em.statistics import Spread, Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import Array, BoolK, FloatK, FloatKD, FloatN, FloatND, IntK, Seed

# A search only ranks its mixtures. So it keeps to products up to this many times a fit's κ.
_ROUGHNESS = 32


class Components(NamedTuple):
    weights: FloatK
    directions: FloatKD
    gaps: FloatK  # 1 − r, which keeps its digits for a tight cluster.

    def at(self, index: Any) -> "Components":
        return Components(*(a[index] for a in self))

    def replaced(self, chosen: BoolK, others: "Components") -> "Components":
        xp, masks = namespace(*self), (chosen, chosen[:, None], chosen)
        return Components(*map(xp.where, masks, others, self))


class Scored(NamedTuple):
    """Components, and how well each of them fits each row."""

    scorer: Scorer
    scores: Array


def _dense(block: Block, _: None) -> FloatND:
    return block.dense()


@dataclass(frozen=True)
class Sample:
    """Unit rows, sorted along a random axis. So neither their order nor repeats change a draw."""

    data: Data
    model: Model
    columns: Array  # The rows, transposed.
    weight: FloatN  # They sum to 1.
    # A column for each row: its weight times itself, its weight, and that times its value's.
    features: Array

    @classmethod
    def of(cls, data: Data, seed: Seed, model: Model) -> "Sample":
        xp, x = data.xp, data.map_blocks(_dense, None, data.dim)
        heights = dot(x, centered(seed, (1, data.dim), data.dtype))
        order = xp.argsort(xp.where(data.weight > 0, heights, np.inf))[: data.size]
        columns = transposed(x).take(order, axis=1, mode="clip")
        weight = data.weight[order] / data.mass
        copies = with_copies(data).copies if model.free else None
        squares = weight**2 * (1 if copies is None else xp.maximum(copies[order], 1))
        features = xp.concatenate([weight[None] * columns, weight[None], squares[None]])
        return cls(data, model, columns, weight, features)

    @property
    def rows(self) -> FloatND:
        return self.columns.T

    def draw(self, chances: FloatN, uniforms: FloatK) -> IntK:
        """A row for each uniform number. The margin keeps rounding from passing the last."""
        totals = self.data.xp.cumsum(chances)
        return (totals[None] < 0.9999 * totals[-1] * uniforms[:, None]).sum(axis=1, dtype=np.uint32)

    def odds(self, margins: Any) -> Array:
        """exp(`margins`), kept far from overflow and from subnormal numbers. It may overwrite."""
        if isinstance(margins, np.ndarray):
            return np.exp(np.clip(margins, -40, 40, out=margins), out=margins)
        return self.data.xp.exp(self.data.xp.clip(margins, -40, 40))

    def scored(self, parts: Components, model: Model) -> Scored:
        """`parts` are those of one mixture of the `model` after another."""
        data, xp = self.data, self.data.xp
        gaps = xp.reshape(parts.gaps, (-1, model.n_components))
        kappa = xp.ravel(model.concentrations(Spread.of_gaps(gaps), data.summary()))
        at_mode = log_density_at_mode(kappa, data.dim) + model.log_weights(parts.weights)
        slopes, at_mode = (xp.ones_like(kappa), 0 * kappa) if model.kmeans else (kappa, at_mode)

        def exact() -> Array:
            return at_mode[:, None] - slopes[:, None] / 2 * self._distances(parts.directions)

        def by_product() -> Array:
            scores = matmul(slopes[:, None] * parts.directions, self.columns)
            scores += (at_mode - slopes)[:, None]
            return scores

        tight = is_tight(kappa / _ROUGHNESS, data.dim)
        scorer = Scorer(parts.directions, slopes, at_mode, tight)
        return Scored(scorer, if_needed(tight, exact, by_product, self.weight))

    def _distances(self, points: FloatKD) -> Array:
        """The squared distance from each point to each row, by subtraction."""
        pairs = zip(points.T, self.columns, strict=True)
        return reduce(iadd, (ipow(point[:, None] - x[None], 2) for point, x in pairs))

    def averaged(self, scored: Scored, shares: Array) -> tuple[Components, FloatK]:
        """The M-step for these responsibilities, and each component's effective number of rows.

        That is Kish's (Σw)² / Σw², in which identical rows are one row with all their weight.
        """
        xp, old, eps = self.data.xp, scored.scorer.directions, float(np.finfo(self.data.dtype).eps)
        sums = matmul(shares, self.features.T)
        weights = sums[:, -2] + 1e-20
        means = sums[:, :-2] / weights[:, None]
        squares = dot(means, means)

        def exact() -> FloatK:
            # This is the mean squared distance from the old direction, less the mean's own.
            around = matmul(shares * self._distances(old), self.weight) / weights
            least = 64 * eps * around + finest_variance(self.data.rows)
            return xp.maximum(around - dot(means - old, means - old), least)

        variances = if_needed(
            scored.scorer.tight, exact, lambda: xp.maximum(1 - squares, 16 * eps), weights
        )
        n_rows = weights * (weights / (sums[:, -1] + 1e-30))
        if self.model.prior is not None:
            own, rows = (
                Statistics.of(weights, sums[:, :-2], weights, weights * variances),
                self.data.summary(),
            )
            both = self.model.with_prior(own, rows)
            n_rows += (both.weights - weights) / rows.row_share
            weights, means, variances = both.weights, both.means(), both.variances()
            weights, squares = (
                weights / (1 + self.model.prior_counts(rows).sum()),
                dot(means, means),
            )
        gaps = xp.minimum(variances / (1 + xp.sqrt(squares)), 1)
        return Components(weights, unit(means + 1e-12 * old), gaps), n_rows

    def pooled(
        self, parts: Components, n_rows: FloatK, model: Model, pool: Spread | None = None
    ) -> Components:
        """With the spreads that the `model` gives them, so that none gains by collapsing."""
        weights, gaps, n_rows = (
            a.reshape(-1, model.n_components) for a in (parts.weights, parts.gaps, n_rows)
        )
        rows = self.data.summary()._replace(row_share=weights / (n_rows + 1e-10))
        return parts._replace(
            gaps=model.spreads(weights, Spread.of_gaps(gaps), rows, pool).gap.ravel()
        )
