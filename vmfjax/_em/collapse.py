"""Components that have collapsed, onto a few rows or onto identical ones.

With a free κ, such a component can make the likelihood as large as the cap allows, and that
says nothing about the data. Wherever fits are compared, it counts as no tighter than the rest;
on one row or two, as uniform. So does one that is `collapsing`, and was stopped on its way there.
"""

from dataclasses import replace

from vmfjax._em.distances import finest_variance
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, FloatK, Scalar

# A component on fewer rows than this says nothing about κ.
TINY_ROWS = 2.5
# One on fewer rows than this may be tight by chance.
COLLAPSED_ROWS = 3.5


def with_room_for(data: Data, count: int) -> Data:
    """Where most of `count` components must be tiny, only far tinier ones count as collapsed."""
    return replace(data, row_share=data.xp.minimum(data.row_share, 0.25 / count))


def _is_tiny(data: Data, weights: FloatK) -> BoolK:
    return weights < TINY_ROWS * data.row_share


def is_collapsed(data: Data, weights: FloatK, variances: FloatK) -> BoolK:
    few = weights < COLLAPSED_ROWS * data.row_share
    return few | (variances <= 1.01 * finest_variance(data.rows))


def credible_concentrations(
    data: Data, weights: FloatK, kappa: FloatK, collapsing: BoolK | bool
) -> FloatK:
    """`kappa`, with collapsed components held to the harmonic mean of all but the tiny ones."""
    xp, variances = data.xp, (data.dim - 1) / data.xp.maximum(kappa, 1e-15)
    counted = xp.where(_is_tiny(data, weights), 0, weights)
    typical = (data.dim - 1) * counted.sum() / xp.maximum((counted * variances).sum(), 1e-36)
    collapsed = is_collapsed(data, weights, variances) | collapsing
    # Rounding in that mean must not count against components that are all alike.
    return xp.where(collapsed & (kappa > 1.01 * typical), typical, kappa)


def spurious_likelihood(
    data: Data,
    params: Params,
    stats: Statistics,
    options: Options,
    collapsing: BoolK | bool = False,
) -> Scalar:
    """How much of the log-likelihood per row is owed to collapse."""
    xp, kappa, at_mode = data.xp, params.kappa, params.at_mode
    weights = stats.weights if options.equal_weights else params.weights
    if options.fixed:
        return xp.zeros((), data.dtype)
    credible = credible_concentrations(data, weights, kappa, collapsing)
    if not options.tied:
        credible = xp.where(_is_tiny(data, weights), 0, credible)
    excess = xp.where(credible < kappa, at_mode - log_density_at_mode(credible, data.dim), 0)
    return (weights * excess).sum()
