"""Dense rows that share one distribution: reading them, their moments, and its estimate."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from vmfjax import _checks, _limits
from vmfjax._arrays import as_array, polar, unit_or_stand_in
from vmfjax._backend import is_traced, namespace
from vmfjax._backend.arrays import dot
from vmfjax._backend.placement import to_host
from vmfjax._distribution.concentration import Estimator, capped_dpsi, marginal
from vmfjax._distribution.parameters import Parameters
from vmfjax._masking import aligned, stand_in
from vmfjax._rows import checks
from vmfjax._rows.data import rows_in
from vmfjax._types import RowsLike


class WeightedRows(NamedTuple):
    """Rows along the first axis, each repeated `weight` × `unit` times.

    If the members of the batch have weights of their own, those two have its axes too.
    """

    x: Array
    weight: Array | None
    unit: Array

    def moments(self) -> tuple[Array, Array, Array, Array]:
        """Whether each member of the batch is valid; and the number of rows, their mean and 1 − r².

        The last is accurate even where r rounds to 1. An invalid member gets stand-ins.
        """
        has_direction, rows = unit_or_stand_in(self.x)
        weight = jnp.ones(rows.shape[0], rows.dtype) if self.weight is None else self.weight
        ignored = aligned(weight, has_direction) == 0
        valid = (has_direction | ignored).all(axis=0) & (self.unit > 0)
        count = rows_in(weight, jnp.where(self.unit > 0, self.unit, 1))
        weight = aligned(weight / weight.sum(axis=0, keepdims=True), rows)
        mean = jnp.sum(weight * rows, axis=0)
        centered = rows - mean[None]
        error = jnp.sum(weight * centered, axis=0)
        squares = jnp.sum(weight[..., 0] * dot(centered, centered), axis=0)
        return valid, count, mean, squares - dot(error, error)


def _weights(given: Any, n_rows: int, dtype: np.dtype) -> tuple[Any, Any]:
    weight, unit = checks.sample_weights(given, n_rows, dtype)
    if not is_traced(weight):
        checks.check_some_weight(np.count_nonzero(weight))
        _limits.check_weight(unit, dtype)
        unit = max(unit, float(np.finfo(dtype).tiny))  # A unit of 0 means no weight at all.
    return weight, unit


def _with_own_weights(x: RowsLike, given: Any, dtype: np.dtype) -> tuple[Array, Any, Any]:
    """The rows, weights and units of a batch in which each member has its own weights."""
    n_rows, dim = x.shape[0], x.shape[-1]
    if given.shape[0] != n_rows:
        raise ValueError(
            f"sample_weight must have the {n_rows} rows of x, got shape {given.shape}."
        )
    batch = _checks.broadcast("sample_weight", given.shape[1:], x.shape[1:-1])

    def spread(a: Any, last: tuple[int, ...]) -> Any:
        xp, missing = namespace(a), 1 + len(batch) + len(last) - a.ndim
        return xp.broadcast_to(
            xp.expand_dims(a, tuple(range(1, 1 + missing))), (n_rows, *batch, *last)
        )

    columns = spread(given if is_traced(given) else to_host(given), ()).reshape(n_rows, -1).T
    checked = partial(_weights, n_rows=n_rows, dtype=dtype)
    weight, unit = (
        jax.vmap(checked)(columns)
        if is_traced(given)
        else map(np.array, zip(*map(checked, columns), strict=True))
    )
    try:
        rows = checks.dense_rows(spread(x, (dim,)).reshape(-1, dim), weight.T.ravel())
    except checks.RowError as error:
        raise checks.RowError(error.row // len(columns), error.zero) from None
    return rows.reshape(n_rows, *batch, dim), weight.T.reshape(n_rows, *batch), unit.reshape(batch)


def read(x: RowsLike, sample_weight: ArrayLike | None) -> tuple[WeightedRows, np.dtype]:
    """Checked rows, and the dtype of a distribution of them."""
    if hasattr(x, "todense"):
        raise ValueError("x must be dense. For sparse rows, use fit_mixture(key, x, 1).")
    given = _checks.as_numbers("x", x)
    _checks.check_shape(given.shape[:1] + given.shape[1:][-1:])
    dtype = _checks.working_dtype(given.dtype)
    weight = None if sample_weight is None else _checks.as_numbers("sample_weight", sample_weight)
    if weight is not None and weight.ndim > 1:
        rows, weight, unit = _with_own_weights(given, weight, dtype)
    else:
        weight, unit = (None, 1.0) if weight is None else _weights(weight, given.shape[0], dtype)
        rows = checks.dense_rows(given, weight)
    put = partial(as_array, dtype=dtype, beside=[rows])
    half = jnp.issubdtype(given.dtype, jnp.floating) and given.dtype.itemsize < 4
    found = WeightedRows(rows, None if weight is None else put(weight), put(unit))
    return found, given.dtype if half else dtype


@partial(jax.jit, static_argnums=2)
def estimate(rows: WeightedRows, cap: Array, estimator: Estimator) -> Parameters:
    valid, count, mean, c = rows.moments()
    valid, cap = valid & (cap > 0), stand_in(cap > 0, cap, 1)
    dim, (direction, r) = mean.shape[-1], polar(mean)
    if estimator == "ml":
        kappa = capped_dpsi(r, c, dim, cap)
        return Parameters.of(direction, kappa, dim * mean).nan_unless(valid)
    counts = jnp.broadcast_to(count, r.shape)[..., None]
    kappa = marginal(counts, r[..., None], c[..., None], dim, cap)
    # This κ is 0 all around the origin, so there is no tangent for `tilt` to carry.
    return Parameters(direction, kappa, jnp.zeros_like(mean)).nan_unless(valid)
