"""The log evidence of a finished fit, by which fits of different K are compared.

It integrates the weights and the directions out under uniform priors, and charges each free
concentration ½ log N. The formula is in docs/fitting.md, where g(κ) = φ(κ) − φ(0).
"""

from vmfjax._backend import scoped
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, FloatK, Scalar


def _directions_integrated(data: Data, stats: Statistics, kappa: FloatK) -> Array:
    """Σ g(κ‖S‖) − n g(κ)."""
    counts, r = stats.weights / data.row_share, stats.lengths()
    # g(κ) = κ − the log density at the mode, and the terms in κ cancel by hand.
    own, posterior = log_density_at_mode(data.xp.stack([kappa, kappa * (counts * r)]), data.dim)
    return (counts * (own - kappa * stats.variances() / (1 + r)) - posterior).sum(axis=-1)


@scoped("evidence")
def evidence(data: Data, params: Params, stats: Statistics, model: Model) -> tuple[Count, Scalar]:
    """The number of free parameters, and the log evidence.

    `params` have their exact densities, and `stats` are of a soft E-step under them. Imagined
    rows have decided how the real ones are divided, and play no other part. Each κ has its floor.
    """
    xp, rows, model = data.xp, data.summary(), model.without_imagined_rows()
    (n_parameters, n_free), total = model.n_parameters(params, data.dim), rows.n_rows
    spread = model.floored(stats, stats.spread(), rows)[0]
    kappa = model.marginal_concentrations(stats.weights, spread, rows)
    value = _directions_integrated(data, stats, kappa)
    value += model.log_prior_of_labels(stats.weights * total, total)
    value += total * (stats.entropy(params.scorer()) - log_area(data.dim))
    return n_parameters, value - xp.asarray(n_free, data.dtype) / 2 * xp.log(total)
