"""Components that have collapsed onto identical rows.

With a free κ, such a component makes the likelihood as large as the cap allows, and that says
nothing about the data. So wherever fits are compared, it counts as no tighter than the rest.
"""

from vmfjax._em.distances import is_collapsed
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import Data
from vmfjax._types import FloatK, Scalar


def credible_concentrations(data: Data, weights: FloatK, kappa: FloatK) -> FloatK:
    """`kappa`, with collapsed components held to the harmonic mean of all."""
    xp, variances = data.xp, (data.dim - 1) / data.xp.maximum(kappa, data.dim - 1)
    typical = (data.dim - 1) / xp.maximum((weights * variances).sum(), 1e-36)
    # Rounding in that mean must not count against components that are all alike.
    return xp.where(
        is_collapsed(data.summary(), variances) & (kappa > 1.01 * typical), typical, kappa
    )


def spurious_likelihood(data: Data, params: Params, stats: Statistics, model: Model) -> Scalar:
    """How much of the log-likelihood per row is owed to collapse."""
    xp, kappa = data.xp, params.kappa
    if not model.free:
        return xp.zeros((), data.dtype)
    credible = credible_concentrations(data, stats.weights, kappa)
    excess = xp.where(credible < kappa, params.at_mode - log_density_at_mode(credible, data.dim), 0)
    return (stats.weights * excess).sum()
