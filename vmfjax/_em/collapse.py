"""Components that have collapsed, onto a few rows or onto identical ones.

With a free κ, such a component can make the likelihood as large as the cap allows, and that
says nothing about the data. Wherever fits are compared, it counts as no tighter than the rest;
on one row or two, as uniform.
"""

from vmfjax._backend import AnyArray
from vmfjax._em.options import Options
from vmfjax._em.update import Params, finest_spread
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import Data


def is_tiny(data: Data, shares: AnyArray) -> AnyArray:
    """Whether these shares of the weight are one row or two."""
    return shares < 2.5 * data.row_share


def is_collapsed(data: Data, shares: AnyArray, spreads: AnyArray) -> AnyArray:
    # Three rows may lie close together by chance; four rarely do.
    return (shares < 3.5 * data.row_share) | (spreads <= 1.01 * finest_spread(data))


def credible_concentrations(data: Data, weights: AnyArray, kappa: AnyArray) -> AnyArray:
    """`kappa`, with collapsed components held to the harmonic mean of all but the tiny ones."""
    xp, spreads = data.xp, (data.dim - 1) / data.xp.maximum(kappa, 1e-15)
    witnesses = xp.where(is_tiny(data, weights), 0, weights)
    typical = (data.dim - 1) * witnesses.sum() / xp.maximum((witnesses * spreads).sum(), 1e-36)
    # Rounding in that mean must not count against components that are all alike.
    return xp.where(is_collapsed(data, weights, spreads) & (kappa > 1.01 * typical), typical, kappa)


def spurious_likelihood(data: Data, params: Params, options: Options) -> AnyArray:
    """How much of the log-likelihood per row is owed to collapse."""
    xp, (weights, _, kappa, *_) = data.xp, params
    if options.fixed:
        return 0 * weights[0]
    credible = credible_concentrations(data, weights, kappa)
    if not options.tied:
        credible = xp.where(is_tiny(data, weights), 0, credible)
    claimed, believed = log_density_at_mode(xp.stack([kappa, credible]), data.dim)
    return (weights * (claimed - believed)).sum()
