"""A single mixture's values for each row, by the E-step's kernels."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from vmfjax import _checks
from vmfjax._backend import is_traced, namespace
from vmfjax._checks import check_same_dim, vector_dim
from vmfjax._distribution.formulas import tilt_energy
from vmfjax._distribution.parameters import Parameters
from vmfjax._em import scores
from vmfjax._em.parameters import Params
from vmfjax._em.scores import ByProduct, Scorer
from vmfjax._mixture.validity import nan_for_bad_rows
from vmfjax._mixture.weights import Weights
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.data import Data
from vmfjax._rows.reading import read
from vmfjax._types import FloatK, FloatKD, FloatN, FloatNK, IntN


class Constrained(NamedTuple):
    """The valid parameters that the leaves of a `Mixture` stand for."""

    weights: Weights
    components: Parameters


def for_each_row(
    algorithm: Callable[..., Any], model: Any, shape: Any, x: Any, deliver: bool = True
) -> Any:
    """`algorithm(data, model)` for a model of (K, D) `shape`. Dense `x` may have leading axes."""
    leading = None
    if isinstance(x, Array | np.ndarray | list | tuple):
        x = _checks.as_numbers("x", x)
        dim = vector_dim("x", x)
        if x.ndim != 2:
            leading, x = x.shape[:-1], x.reshape(-1, dim)
    given = read(x, None, shape[0], model)
    check_same_dim("x", given.rows.shape[1], shape[1])
    values = jax.tree.map(given.rows.placement.unstore, given.run(algorithm, model))
    if leading is not None:
        values = jax.tree.map(lambda a: a.reshape(leading + a.shape[1:]), values)
    return given.deliver(values) if deliver else values


def parameters(mixture: Constrained, dtype: Any) -> tuple[FloatK, FloatKD, FloatK]:
    """Weights, directions and κ. A weight that is too small for `dtype` does not become 0."""
    (plain, log), q = mixture
    plain, directions, kappa = (a.astype(dtype) for a in (plain, q.direction, q.kappa))
    tiny = float(np.finfo(dtype).tiny)
    return namespace(plain).where((plain < tiny) & (log > -np.inf), tiny, plain), directions, kappa


def scorer(
    mixture: Constrained, dtype: Any, hard: bool, posterior_kappa: FloatK | None = None
) -> Scorer:
    """The scores under `mixture`, for hard assignments or for soft ones."""
    weights, q = mixture
    q = jax.tree.map(lambda a: a.astype(dtype), q)
    present = (weights.log > -np.inf).astype(dtype)
    params = Params.of(present, q.direction, q.kappa)._replace(posterior_kappa=posterior_kappa)
    if hard or not is_traced(q):
        return params.scorer(weights.log.astype(dtype))
    # These two carry the derivatives at κ = 0 and at a weight of 0.
    (log, factors), tilt = weights.split(dtype), ByProduct(q.tilt.T, -tilt_energy(q))
    return params.scorer(log)._replace(tilt=tilt, factors=factors)


def _scorer_for(data: Data, mixture: Constrained, hard: bool = False) -> Scorer:
    return scorer(mixture, np.promote_types(data.dtype, mixture.weights.plain.dtype), hard)


@nan_for_bad_rows
def log_prob(data: Data, mixture: Constrained) -> FloatN:
    return _scorer_for(data, mixture).map_blocks(data, scores.log_density) - log_area(data.dim)


@nan_for_bad_rows
def responsibilities(data: Data, mixture: Constrained) -> FloatNK:
    return _scorer_for(data, mixture).map_blocks(data, scores.responsibilities)


@nan_for_bad_rows
def predict(data: Data, mixture: Constrained) -> IntN:
    return scores.labels_of(data, _scorer_for(data, mixture, hard=True))
