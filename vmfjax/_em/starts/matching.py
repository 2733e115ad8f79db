"""Which cluster gets which of the concentrations that the caller has fixed.

Components with different κ are not interchangeable, and EM cannot swap two of them.
"""

import numpy as np

from vmfjax._backend.control import select, while_loop
from vmfjax._em.options import Options
from vmfjax._em.parameters import fixed_concentrations
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import Data
from vmfjax._types import Flag, IntK


def matched(data: Data, stats: Statistics, options: Options) -> Statistics:
    """The clusters, in the order in which the fixed concentrations suit them best.

    It gives the tighter of any two the larger κ, and then swaps pairs while the likelihood gains.
    """
    xp, kappa, count = data.xp, fixed_concentrations(stats, options), options.n_components
    index = np.arange(count, dtype=np.uint32)
    # The log-likelihood of each cluster (column) under each κ (row) is n (at_mode − κ (1 − r)).
    shortfalls = stats.variances() / (1 + stats.lengths())
    values = log_density_at_mode(kappa, data.dim)[:, None] - kappa[:, None] * shortfalls
    values *= stats.weights
    rounding = 16 * np.finfo(data.dtype).eps

    def swap(state: tuple[Flag, IntK]) -> tuple[Flag, IntK]:
        order = state[1]
        own = xp.diagonal(table := values[:, order])
        before, after = own[:, None] + own, table + table.T
        gains = (after - before - rounding * (abs(table) + abs(table.T))).ravel()
        i, j = xp.divmod(best := gains.argmax(), count)
        swapped = xp.where(index == i, order[j], xp.where(index == j, order[i], order))
        return gains[best] > 0, select(gains[best] > 0, swapped, order)

    by_rank = xp.argsort(-shortfalls)[xp.argsort(xp.argsort(kappa, stable=True))].astype(np.uint32)
    return stats.at(
        while_loop(lambda state: state[0], swap, (xp.asarray(True), by_rank), values)[1]
    )
