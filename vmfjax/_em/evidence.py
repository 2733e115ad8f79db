"""What a finished fit says of itself: its likelihood, and its evidence.

The evidence integrates the weights and the directions out under uniform priors, and charges
each free concentration ½ log N. With g(κ) = φ(κ) − φ(0), counts n and sums S, it is

    Σₖ [g(κₖ‖Sₖ‖) − nₖ g(κₖ) + log Γ(nₖ + 1)] + log Γ(K) − log Γ(N + K)
        + the entropy of the responsibilities − N log area − (p/2) log N.
"""

from typing import NamedTuple

import numpy as np

from vmfjax._backend import AnyArray, lgamma, stop_gradient
from vmfjax._em.collapse import credible_concentrations, spurious_likelihood
from vmfjax._em.options import Options
from vmfjax._em.statistics import Statistics, expect
from vmfjax._em.update import (
    Params,
    at_cap,
    fixed_concentrations,
    marginal_concentrations,
)
from vmfjax._radial.log_partition import log_density_at_mode, log_normalizer
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data


class Summary(NamedTuple):
    log_likelihood: AnyArray  # Per row, by surface area.
    log_evidence: AnyArray
    at_cap: AnyArray
    n_parameters: AnyArray
    # The parts of the total log-likelihood and log evidence that are owed to collapse.
    spurious: AnyArray


def _directions_integrated(data: Data, stats: Statistics, kappa: AnyArray) -> AnyArray:
    """Σ g(κ‖S‖) − n g(κ), along the last axis of `kappa`."""
    counts, r = stats.counts * data.total_weight(), stats.lengths()
    both = data.xp.stack([kappa, kappa * (counts * r)])
    plain, at_mode = log_normalizer(both, data.dim), log_density_at_mode(both, data.dim)
    # For tight clusters, the terms in κ cancel by hand: g(κ) = κ − log density at the mode.
    tight = counts * (at_mode[0] - kappa * stats.spreads() / (1 + r)) - at_mode[1]
    return data.xp.where(kappa > data.dim, tight, plain[1] - counts * plain[0]).sum(axis=-1)


def summarize(data: Data, params: Params, options: Options) -> Summary:
    """One pass with the exact densities and soft responsibilities, whatever found `params`."""
    xp, total = data.xp, data.total_weight()
    params = params.exact()
    stats = expect(data, params.scorer(), entropy=True)
    alive = params.weights > 0
    if options.fixed:
        kappa = credible = fixed_concentrations(data, options)
        n_free = 0
    else:
        # It maximizes the evidence, so its own derivative adds nothing.
        kappa = marginal_concentrations(*stop_gradient((data, stats, options)))
        credible = credible_concentrations(data, stats.counts, kappa)
        n_free = 1 if options.tied else alive.sum()
    claimed, believed = _directions_integrated(data, stats, xp.stack([kappa, credible]))
    count = xp.asarray(options.count, data.dtype)
    partition = lgamma(stats.counts * total + 1).sum() + lgamma(count) - lgamma(total + count)
    evidence = claimed + partition + total * (stats.entropy - log_area(data.dim))
    evidence -= xp.asarray(n_free, data.dtype) / 2 * xp.log(total)
    spurious = xp.stack([total * spurious_likelihood(data, params, options), claimed - believed])
    return Summary(
        stats.objective - log_area(data.dim),
        evidence,
        at_cap(data, params, options),
        (alive.sum() * data.dim - 1 + n_free).astype(np.int32),
        stop_gradient(spurious),
    )
