"""From the engine's parameters to a `Mixture`, and back."""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike

from vmfjax._backend import namespace, standard_rules
from vmfjax._distribution.parameters import Parameters
from vmfjax._distribution.von_mises_fisher import VonMisesFisher
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.statistics import Statistics
from vmfjax._mixture.mixture import Mixture, constrained
from vmfjax._mixture.weights import (
    Weights,
)
from vmfjax._types import FloatK, FloatKD


def assemble(
    weights: FloatK | Weights,
    directions: FloatKD,
    kappa: FloatK,
    tilt: FloatKD | None = None,
    dtype: Any = None,
) -> Mixture:
    """A mixture from values that are already valid, bit for bit."""
    tilt = namespace(directions).zeros_like(directions) if tilt is None else tilt
    leaves: Any = directions, kappa, tilt
    dtype = jax.dtypes.canonicalize_dtype(kappa.dtype if dtype is None else dtype)
    q = VonMisesFisher.tree_unflatten(dtype, Parameters(*leaves))
    known = weights if isinstance(weights, Weights) else Weights.of_shares(weights)
    return object.__new__(Mixture)._fill(known.leaves(), known, q)


def mixture_of(
    params: Params, stats: Statistics, model: Model, old: Mixture | None = None
) -> Mixture:
    """The mixture of an M-step. It keeps an `old` one's half precision, as `scan` needs."""
    dtype = params.kappa.dtype
    if old is not None and old.components.dtype.itemsize < dtype.itemsize == 4:
        dtype = old.components.dtype
    tilt = model.tilt(params, stats)
    return assemble(params.weights, params.directions, params.kappa, tilt, dtype)


@standard_rules()
def params_of(mixture: Mixture, dtype: DTypeLike) -> Params:
    """The inverse of `mixture_of`. A weight that is too small for `dtype` does not become 0."""
    (plain, log), q = constrained(mixture)
    plain, directions, kappa = (a.astype(dtype) for a in (plain, q.direction, q.kappa))
    tiny = float(np.finfo(dtype).tiny)
    weights = namespace(plain).where((plain < tiny) & (log > -np.inf), tiny, plain)
    return Params.of(weights, directions, kappa)
