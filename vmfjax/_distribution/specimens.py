"""Dense rows that share one distribution: reading them, their moments, and its estimate."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax import _checks
from vmfjax._arrays import as_array, dot, normalize, polar
from vmfjax._backend import is_traced
from vmfjax._distribution.concentration import Estimator, marginal, maximum_likelihood
from vmfjax._distribution.parameters import Parameters
from vmfjax._rows import checks


class Specimens(NamedTuple):
    """Rows along the first axis, each repeated `weight` × `unit` times."""

    x: Array
    weight: Array | None
    unit: Array

    def moments(self) -> tuple[Array, Array, Array]:
        """Their number, their mean, and 1 − r², which is accurate even where r rounds to 1."""
        rows = normalize(self.x)
        weight = jnp.ones(rows.shape[0], rows.dtype) if self.weight is None else self.weight
        count = jnp.sum(weight) * self.unit
        weight = jnp.expand_dims(weight / jnp.sum(weight), range(1, rows.ndim))
        mean = jnp.sum(weight * rows, axis=0)
        centered = rows - mean[None]
        error = jnp.sum(weight * centered, axis=0)
        squares = jnp.sum(weight[..., 0] * dot(centered, centered), axis=0)
        return count, mean, squares - dot(error, error)


def read(x: Any, sample_weight: Any) -> tuple[Specimens, np.dtype]:
    """Checked rows, and the dtype of a distribution of them."""
    if hasattr(x, "todense"):
        raise ValueError("x must be dense. For sparse rows, use fit_mixture(key, x, 1).")
    given = _checks.as_numbers("x", x)
    _checks.check_shape(given.shape[:1] + given.shape[1:][-1:])
    dtype = _checks.working_dtype(given.dtype)
    weight, unit = None, 1.0
    if sample_weight is not None:
        weight, unit = checks.sample_weights(sample_weight, given.shape[0], dtype)
        if not is_traced(weight):
            checks.check_some_weight(np.count_nonzero(weight))
    rows = checks.dense_rows(given, weight)
    put = partial(as_array, dtype=dtype, beside=[rows])
    half = jnp.issubdtype(given.dtype, jnp.floating) and given.dtype.itemsize < 4
    found = Specimens(rows, None if weight is None else put(weight), put(unit))
    return found, given.dtype if half else dtype


@partial(jax.jit, static_argnums=2)
def estimate(rows: Specimens, cap: Array, estimator: Estimator) -> Parameters:
    count, mean, c = rows.moments()
    dim, (direction, r) = mean.shape[-1], polar(mean)
    if estimator == "ml":
        return Parameters.of(direction, maximum_likelihood(r, c, dim, cap), dim * mean)
    counts = jnp.broadcast_to(count, (*r.shape, 1))
    kappa = marginal(counts, r[..., None], c[..., None], dim, cap)
    return Parameters(direction, kappa, jnp.zeros_like(mean))  # Its κ is 0 all around the origin.
