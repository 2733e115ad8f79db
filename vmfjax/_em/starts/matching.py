"""The order of the clusters that a search has found.

EM cannot swap two components. So if the components differ, by their fixed κ or by their prior, each
cluster has to begin in the place that suits it.
"""

import jax
import jax.numpy as jnp
import numpy as np

from vmfjax._backend import on_host
from vmfjax._backend.arrays import dot, matmul
from vmfjax._backend.control import hidden_from_shard_map
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.randomness import centered
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import Data
from vmfjax._types import FloatKK, IntK


def _cheapest_order(costs: jax.Array) -> jax.Array:
    from optax.assignment import hungarian_algorithm

    rows, columns = hungarian_algorithm(jnp.nan_to_num(costs))
    return columns[rows.argsort()]


def _best_order(values: FloatKK) -> IntK:
    """A column for each row of `values`, so that their sum is greatest. Ties keep their order."""
    places = np.linspace(0, 1, len(values), dtype=values.dtype)
    values = values - values.max(axis=1, keepdims=True)
    values += 4 * np.finfo(values.dtype).eps * abs(values).mean() * places[:, None] * places[None]
    if on_host(values):
        from scipy.optimize import linear_sum_assignment

        return linear_sum_assignment(values, maximize=True)[1]
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return (hidden_from_shard_map(_cheapest_order) if manual else _cheapest_order)(-values)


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
    if model.priors_differ:
        tables.append(_prior_values(data, stats, model))
    if tables:
        order = order[_best_order(sum(tables[1:], tables[0])[:count, order])]
    return stats.at(xp.append(order, np.arange(count, model.n_components)).astype(np.uint32))
