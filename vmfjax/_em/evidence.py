"""What a finished fit says of itself: its likelihood, and its evidence.

The evidence integrates the weights and the directions out under uniform priors, and charges
each free concentration ½ log N. With g(κ) = φ(κ) − φ(0), counts n and sums S, it is

    Σₖ [g(κₖ‖Sₖ‖) − nₖ g(κₖ) + log Γ(nₖ + 1)] + log Γ(K) − log Γ(N + K)
        + the entropy of the responsibilities − N log area − (p/2) log N.
"""

import math
from typing import NamedTuple

import numpy as np

from vmfjax._backend import lgamma, stop_gradient
from vmfjax._em.collapse import credible_concentrations, spurious_likelihood
from vmfjax._em.options import Options
from vmfjax._em.statistics import Statistics
from vmfjax._em.update import Params, fixed_concentrations, marginal_concentrations
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, FloatK, Scalar


class Summary(NamedTuple):
    log_likelihood: Scalar  # Per row, by surface area.
    log_evidence: Scalar
    n_parameters: Count
    spurious: Array  # The parts of the total log-likelihood and log evidence owed to collapse.


def _directions_integrated(data: Data, stats: Statistics, kappa: FloatK) -> Array:
    """Σ g(κ‖S‖) − n g(κ), along the last axis of `kappa`."""
    counts, r = stats.counts * data.total_weight(), stats.lengths()
    # g(κ) = κ − the log density at the mode, and the terms in κ cancel by hand.
    own, posterior = log_density_at_mode(data.xp.stack([kappa, kappa * (counts * r)]), data.dim)
    return (counts * (own - kappa * stats.spreads() / (1 + r)) - posterior).sum(axis=-1)


def summarize(data: Data, params: Params, stats: Statistics, options: Options) -> Summary:
    """From `params` with their exact densities, and the statistics of a soft E-step under them."""
    xp, total, n_alive = data.xp, data.total_weight(), (params.weights > 0).sum()
    n_free = 0 if options.fixed else 1 if options.tied else n_alive
    if options.fixed:
        kappa = credible = fixed_concentrations(data, options)
    else:
        # It maximizes the evidence, so its own derivative adds nothing.
        kappa = marginal_concentrations(*stop_gradient((data, stats, options)))
        credible = credible_concentrations(data, stats.counts, kappa)
    claimed, believed = _directions_integrated(data, stats, xp.stack([kappa, credible]))
    factorials = lgamma(xp.append(stats.counts * total + 1, total + options.count))
    partition = factorials[:-1].sum() + math.lgamma(options.count) - factorials[-1]
    evidence = claimed + partition + total * (stats.entropy(params.scorer()) - log_area(data.dim))
    evidence -= xp.asarray(n_free, data.dtype) / 2 * xp.log(total)
    spurious = xp.stack([total * spurious_likelihood(data, params, options), claimed - believed])
    return Summary(
        stats.objective - log_area(data.dim),
        evidence,
        (n_alive * data.dim - 1 + n_free).astype(np.int32),
        stop_gradient(spurious),
    )
