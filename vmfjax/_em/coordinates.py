"""Coordinates in which a mixture can be moved along a straight line, and their metric.

A change of the parameters is a matrix with a row for each component. Its columns are the changes
in √w, in log(D + κ), and in the direction. These keep their digits for tight clusters, and are
smooth at w = 0 and κ = 0. The marginal estimator has one more column, for its posterior's κ.
"""

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import dot
from vmfjax._em.iterate import Run
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.priors import Imagined
from vmfjax._radial.log_partition import variance
from vmfjax._rows.data import Data
from vmfjax._types import Array, FloatK, Scalar

# Beyond EM's own step, √w may change by this share, and log(D + κ) by this much. So neither a
# weight nor a variance is more than halved.
_MOST_BY_WEIGHT, _MOST_BY_KAPPA = 0.3, 0.7


def _concentrations(params: Params) -> Array:
    kinds = [a for a in (params.kappa, params.posterior_kappa) if a is not None]
    return namespace(*kinds).stack(kinds, axis=1)


def difference(new: Params, old: Params) -> Array:
    xp, dim = namespace(new.kappa, old.kappa), new.directions.shape[1]
    by_weight = xp.sqrt(new.weights) - xp.sqrt(old.weights)
    by_kappa = xp.log((dim + _concentrations(new)) / (dim + _concentrations(old)))
    return xp.concatenate([by_weight[:, None], by_kappa, new.directions - old.directions], axis=1)


def moved(data: Data, params: Params, change: Array, model: Model) -> Params:
    """`params` after that change, as far as the limits allow. A κ that is held stays as it is."""
    xp, root, kappa = data.xp, data.xp.sqrt(params.weights), _concentrations(params)
    most = _MOST_BY_WEIGHT * root
    weights = (root + xp.clip(change[:, 0], -most, most)) ** 2
    directions = params.directions + change[:, -data.dim :]
    directions *= xp.where(root > 0, dot(directions, directions) ** -0.5, 1)[:, None]
    growth = xp.expm1(xp.clip(change[:, 1 : -data.dim], -_MOST_BY_KAPPA, _MOST_BY_KAPPA))
    kappa = xp.maximum(kappa + (data.dim + kappa) * growth, kappa / 2)
    rows = data.summary()
    own = xp.where(model.is_movable(params.kappa, rows), kappa[:, 0], params.kappa)
    new = model.project(weights / weights.sum(), directions, own, rows)
    return new if params.posterior_kappa is None else new._replace(posterior_kappa=kappa[:, 1])


def fisher_metric(data: Data, run: Run, imagined: Imagined, model: Model) -> Array:
    """The Fisher information of the rows with their labels, real and imagined, for each real row.

    It is diagonal in these coordinates.
    """
    xp, params, kappa, rows = data.xp, run.params, _concentrations(run.params), data.summary()
    stats = model.with_prior(run.stats, rows)
    total = 1 + model.prior_counts(rows).sum()
    shares = total * params.weights
    shares = (shares + xp.sign(shares) * imagined.weights)[:, None]
    if params.posterior_kappa is not None:  # A direction's posterior counts as one row.
        shares = xp.concatenate([shares, xp.sign(shares) * data.row_share], axis=1)
    along = shares * variance(kappa, data.dim) * (data.dim + kappa) * (data.dim + kappa)
    across = xp.broadcast_to((params.kappa * stats.norms())[:, None], params.directions.shape)
    return xp.concatenate([xp.full_like(shares[:, :1], 4 * total), along, across], axis=1)


def _score_errors(data: Data, params: Params, if_tight: FloatK) -> FloatK:
    """For each component, how far rounding moves a score. A plain product loses κ × eps."""
    tight = params.scorer().tight & data.rows.supports_centering
    sizes = data.xp.where(tight, if_tight, params.kappa) + abs(params.at_mode) + 4
    return float(np.finfo(data.dtype).eps) * sizes


def objective_error(data: Data, params: Params, model: Model) -> Scalar:
    """How far rounding moves the objective. At an optimum, a direction's error counts squared."""
    eps = float(np.finfo(data.dtype).eps)
    error = dot(params.weights, _score_errors(data, params, data.dim + eps * params.kappa))
    imagined = dot(
        model.prior_counts(data.summary()), params.kappa + data.xp.abs(params.at_mode) + 4
    )
    return 2 * (error + eps * imagined)


def residual(data: Data, params: Params, target: Params, metric: Array) -> Array:
    """EM's step from `params` to `target`, with zeros for what moves only by rounding.

    A tight cluster's direction is rounded by eps √κ standard deviations. Only the part of that
    along one axis moves the weights and κ, so these are judged apart.
    """
    xp, change = data.xp, difference(target, params)
    is_direction = np.arange(change.shape[1]) >= change.shape[1] - data.dim
    squares, rows = change * metric * change, params.weights * metric[:, 0] / 4

    def is_rounding(part: Array, if_tight: FloatK) -> Array:
        return (dot(squares, part[None]) <= rows * _score_errors(data, params, if_tight) ** 2)[
            :, None
        ]

    turn = is_rounding(is_direction.astype(data.dtype), params.kappa**0.5)
    rest = is_rounding((~is_direction).astype(data.dtype), (params.kappa / data.dim) ** 0.5 / 4)
    return xp.where(xp.where(is_direction[None], turn, rest), 0, change)
