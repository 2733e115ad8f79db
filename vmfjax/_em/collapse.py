"""Components that have collapsed, onto a few rows or onto identical ones.

With a free κ, such a component can make the likelihood as large as the cap allows, and that
says nothing about the data. Wherever fits are compared, it counts as no tighter than the rest;
on one row or two, as uniform.
"""

from vmfjax._em import tuning
from vmfjax._em.distances import finest_spread
from vmfjax._em.options import Options
from vmfjax._em.update import Params
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, FloatK, Scalar


def _is_tiny(data: Data, shares: FloatK) -> BoolK:
    return shares < tuning.TINY_ROWS * data.row_share


def is_collapsed(data: Data, shares: FloatK, spreads: FloatK) -> BoolK:
    few = shares < tuning.COLLAPSED_ROWS * data.row_share
    return few | (spreads <= 1.01 * finest_spread(data.rows))


def credible_concentrations(data: Data, weights: FloatK, kappa: FloatK) -> FloatK:
    """`kappa`, with collapsed components held to the harmonic mean of all but the tiny ones."""
    xp, spreads = data.xp, (data.dim - 1) / data.xp.maximum(kappa, 1e-15)
    witnesses = xp.where(_is_tiny(data, weights), 0, weights)
    typical = (data.dim - 1) * witnesses.sum() / xp.maximum((witnesses * spreads).sum(), 1e-36)
    # Rounding in that mean must not count against components that are all alike.
    return xp.where(is_collapsed(data, weights, spreads) & (kappa > 1.01 * typical), typical, kappa)


def spurious_likelihood(data: Data, params: Params, options: Options) -> Scalar:
    """How much of the log-likelihood per row is owed to collapse."""
    xp, (weights, _, kappa, at_mode, _) = data.xp, params
    if options.fixed:
        return xp.zeros((), data.dtype)
    credible = credible_concentrations(data, weights, kappa)
    if not options.tied:
        credible = xp.where(_is_tiny(data, weights), 0, credible)
    excess = xp.where(credible < kappa, at_mode - log_density_at_mode(credible, data.dim), 0)
    return (weights * excess).sum()
