"""A single mixture's values for each row, by the E-step's kernels."""

from typing import NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from vmfjax._arrays import normalize
from vmfjax._backend import is_traced
from vmfjax._distribution.formulas import tilt_energy
from vmfjax._distribution.parameters import Parameters
from vmfjax._em import scores
from vmfjax._em.parameters import Params
from vmfjax._em.scores import ByProduct, Form, Scorer
from vmfjax._mixture.validity import nan_for_bad_rows
from vmfjax._mixture.weights import Weights
from vmfjax._radial.negative_entropy import log_area
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data
from vmfjax._types import FloatK, FloatN, FloatNK, IntN


class Constrained(NamedTuple):
    """The valid parameters that the leaves of a `Mixture` stand for."""

    weights: Weights
    components: Parameters


def scorer(
    mixture: Constrained, dtype: DTypeLike, hard: bool, posterior_kappa: FloatK | None = None
) -> Scorer:
    """The scores under `mixture`, for hard assignments or for soft ones."""
    weights, q = mixture
    widened, q = (
        np.dtype(dtype).itemsize > q.kappa.dtype.itemsize,
        jax.tree.map(lambda a: a.astype(dtype), q),
    )
    if widened:  # κ would magnify the rounding in the directions' lengths.
        q = q._replace(direction=normalize(q.direction))
    present = (weights.log > -np.inf).astype(dtype)
    params = Params.of(present, q.direction, q.kappa)._replace(posterior_kappa=posterior_kappa)
    if hard or not is_traced(q):
        return params.scorer(weights.log.astype(dtype))
    # These two carry the derivatives at κ = 0 and at a weight of 0.
    (log, factors), tilt = weights.split(dtype), ByProduct(q.tilt.T, -tilt_energy(q))
    return params.scorer(log)._replace(tilt=tilt, factors=factors)


def scorer_for(data: Data, mixture: Constrained, hard: bool = False) -> Scorer:
    return scorer(mixture, np.promote_types(data.dtype, mixture.weights.plain.dtype), hard)


@nan_for_bad_rows
def log_prob(data: Data, mixture: Constrained) -> FloatN:
    return scorer_for(data, mixture).map_blocks(data, scores.log_density) - log_area(data.dim)


@nan_for_bad_rows
def responsibilities(data: Data, mixture: Constrained) -> FloatNK:
    return scorer_for(data, mixture).map_blocks(data, scores.responsibilities)


@nan_for_bad_rows
def log_responsibilities(data: Data, mixture: Constrained) -> FloatNK:
    return scorer_for(data, mixture).map_blocks(data, scores.log_responsibilities)


@nan_for_bad_rows
def predict(data: Data, mixture: Constrained) -> IntN:
    return scores.labels_of(data, scorer_for(data, mixture, hard=True))


# The same for one block of rows on the host


def block_log_prob(block: Block, form: Form) -> FloatN:
    return scores.log_density(block, form) - log_area(block.dense().shape[1])


def block_predict(block: Block, form: Form) -> IntN:
    return scores.best_with_score(block, form)[0].astype(np.int32)
