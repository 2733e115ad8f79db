"""The log evidence of a finished fit, by which fits of different K are compared.

It integrates the weights and the directions out under uniform priors, and charges each free
concentration ½ log N. The formula is in docs/fitting.md, where g(κ) = φ(κ) − φ(0).
"""

import math
from dataclasses import replace

import numpy as np

from vmfjax._backend import scoped, stop_gradient
from vmfjax._backend.arrays import lgamma
from vmfjax._em.collapse import credible_concentrations, spurious_likelihood
from vmfjax._em.options import Options
from vmfjax._em.parameters import Params, fixed_concentrations, marginal_concentrations
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, FloatK, Scalar


def _directions_integrated(data: Data, stats: Statistics, kappa: FloatK) -> Array:
    """Σ g(κ‖S‖) − n g(κ), along the last axis of `kappa`."""
    counts, r = stats.weights * data.total_weight(), stats.lengths()
    # g(κ) = κ − the log density at the mode, and the terms in κ cancel by hand.
    own, posterior = log_density_at_mode(data.xp.stack([kappa, kappa * (counts * r)]), data.dim)
    return (counts * (own - kappa * stats.variances() / (1 + r)) - posterior).sum(axis=-1)


def _log_prior_of_labels(data: Data, stats: Statistics, options: Options) -> Scalar:
    total, count = data.total_weight(), options.n_components
    if options.equal_weights:
        return -math.log(count) * total
    factorials = lgamma(data.xp.append(stats.weights * total + 1, total + count))
    return factorials[:-1].sum() + math.lgamma(count) - factorials[-1]


@scoped("evidence")
def evidence(
    data: Data, params: Params, stats: Statistics, options: Options
) -> tuple[Count, Scalar, Array]:
    """The free parameters, the log evidence, and what it and the log-likelihood owe to collapse.

    `params` have their exact densities, and `stats` are of a soft E-step under them. Imagined
    rows have decided how the real ones are divided, and play no other part.
    """
    xp, total, alive = data.xp, data.total_weight(), params.weights > 0
    clusters = alive & ~options.is_background
    options = replace(options, prior=None, shrinkage=None, enough_rows=None)
    n_free = (
        0 if options.fixed else xp.minimum(clusters.sum(), 1) if options.tied else clusters.sum()
    )
    if options.fixed:
        kappa = credible = fixed_concentrations(stats, options)
    else:
        own = (
            stats.scaled(xp.asarray(~options.is_background, data.dtype))
            if options.background
            else stats
        )
        kappa = marginal_concentrations(own, options, data.summary())
        kappa = xp.where(options.is_background, 0, kappa) if options.background else kappa
        credible = credible_concentrations(data, stats.weights, kappa)
    claimed, believed = _directions_integrated(data, stats, xp.stack([kappa, credible]))
    value = claimed + _log_prior_of_labels(data, stats, options)
    value += total * (stats.entropy(params.scorer()) - log_area(data.dim))
    value -= xp.asarray(n_free, data.dtype) / 2 * xp.log(total)
    spurious = xp.stack(
        [total * spurious_likelihood(data, params, stats, options), claimed - believed]
    )
    # A component that is held uniform has no direction.
    n_directions = (clusters & (kappa > 0) if options.fixed else clusters).sum()
    n_weights = 0 if options.equal_weights else alive.sum() - 1
    n_parameters = n_directions * (data.dim - 1) + n_weights + n_free
    return n_parameters.astype(np.int32), value, stop_gradient(spurious)
