"""The order of the clusters that a search has found.

EM cannot swap two components. So if the components differ, by their fixed κ or by their prior, each
cluster has to begin in the place that suits it.
"""

import numpy as np

from vmfjax._backend.arrays import dot, matmul
from vmfjax._backend.control import select, while_loop
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.starts.randomness import centered
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import Data
from vmfjax._types import Flag, FloatKK, IntK


def _best_order(data: Data, values: FloatKK, first: IntK) -> IntK:
    """A column for each row of `values`. From the `first` order, pairs swap while that gains."""
    xp, index = data.xp, np.arange(len(values), dtype=np.uint32)
    rounding = 16 * np.finfo(data.dtype).eps

    def swap(state: tuple[Flag, IntK]) -> tuple[Flag, IntK]:
        order = state[1]
        own = xp.diagonal(table := values[:, order])
        before, after = own[:, None] + own[None], table + table.T
        gains = (after - before - rounding * (xp.abs(table) + xp.abs(table.T))).ravel()
        i, j = xp.divmod(best := gains.argmax(), len(index))
        swapped = xp.where(index == i, order[j], xp.where(index == j, order[i], order))
        return gains[best] > 0, select(gains[best] > 0, swapped, order)

    return while_loop(lambda state: state[0], swap, (xp.asarray(True), first), values)[1]


def _prior_values(data: Data, stats: Statistics, model: Model) -> FloatKK:
    """The log density of each component's prior (row) under each cluster (column)."""
    assert model.prior is not None
    blank, rows = Params.blank(data, model.n_components), data.summary()
    params = model.for_search().m_step(stats, blank, rows)
    counts, sums = model.prior.over(rows)
    at_mode = data.xp.log(data.xp.maximum(params.weights, data.row_share)) + params.at_mode
    shortfalls = counts[:, None] - matmul(sums, params.directions.T)
    return counts[:, None] * at_mode[None] - params.kappa[None] * shortfalls


def in_order(data: Data, stats: Statistics, model: Model) -> Statistics:
    """Components that are alike are sorted along a fixed axis, so that rounding does not decide."""
    xp, axis = data.xp, centered(np.zeros(1, np.uint32), (1, data.dim), data.dtype)
    count = model.n_clusters  # The background stays last.
    order, tables = xp.argsort(dot(stats.sums, axis)[:count]), []
    if model.concentrations_differ:
        # The log-likelihood of each cluster under each κ is n (at_mode − κ (1 − r)).
        kappa, gaps = model.allowed(stats.weights, data.summary()), stats.gaps()
        at_mode = log_density_at_mode(kappa, data.dim)
        tables.append(stats.weights[None] * (at_mode[:, None] - kappa[:, None] * gaps[None]))
        order = xp.argsort(-gaps[:count])[xp.argsort(xp.argsort(kappa[:count], stable=True))]
    if model.priors_differ:
        tables.append(_prior_values(data, stats, model))
    order = order.astype(np.uint32)
    if tables:
        order = _best_order(data, sum(tables[1:], tables[0])[:count, :count], order)
    return stats.at(xp.append(order, np.uint32(count)) if model.background else order)
