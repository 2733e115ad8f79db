"""From whatever the caller passed to `Rows` and weights."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from vmfjax import _checks
from vmfjax._backend import is_traced
from vmfjax._rows import sparse
from vmfjax._rows.base import Data, Rows
from vmfjax._rows.dense import DenseRows
from vmfjax._rows.sharded import shard


def as_rows(x: Any) -> Rows:
    if isinstance(x, Rows):
        return x
    if sparse.is_sparse(x):
        return sparse.pack(x)
    if hasattr(x, "sparse") and hasattr(x.sparse, "to_coo"):  # A sparse data frame.
        if any(dtype.fill_value != 0 for dtype in x.dtypes):
            raise ValueError("The columns of a sparse data frame must have fill_value 0.")
        return sparse.pack(x.sparse.to_coo())
    if callable(x) or hasattr(x, "__next__"):
        raise TypeError("x must be an array or a sparse matrix. For batches, use vmfjax.stream.")
    x = _checks.as_numbers("x", x)
    _checks.check_shape(x.shape)
    if is_traced(x):
        if any(jax.typeof(x).sharding.spec):
            raise TypeError("x is explicitly sharded: pass vmfjax.shard(x, mesh) into jax.jit.")
    elif isinstance(x, Array) and isinstance(x.sharding, NamedSharding) and any(x.sharding.spec):
        assert isinstance(x.sharding.mesh, jax.sharding.Mesh)
        return shard(x, x.sharding.mesh)
    return DenseRows(_checks.dense_rows(x))


class WeightedRows(NamedTuple):
    """Checked input, ready to pass into a compiled function."""

    rows: Rows
    weight: Any  # In storage order and at most 1, or None.
    unit: Any  # The sample weight that 1 stands for.

    def mass(self) -> Array:
        """The total sample weight."""
        if self.weight is None:
            return jnp.asarray(self.rows.shape[0], self.rows.dtype)
        return jnp.sum(self.weight) * jnp.asarray(self.unit, self.rows.dtype)

    def data(self) -> Data:
        weight = self.rows.numbers() >= 0 if self.weight is None else self.weight
        return Data(self.rows.normalized(), jnp.asarray(weight, self.rows.dtype))


def read(x: Any, sample_weight: Any, n_components: int = 1) -> WeightedRows:
    """Check rows and weights, and that enough rows count for `n_components`."""
    rows, weight, unit = as_rows(x), None, 1.0
    n_rows, what = rows.shape[0], "rows"
    if sample_weight is not None:
        weight, unit = _checks.sample_weights(sample_weight, rows.n_own, rows.dtype)
        if not is_traced(weight):
            units, counts = rows.from_every_process([unit, np.count_nonzero(weight)]).T
            n_rows, what = int(counts.sum()), "rows of positive sample_weight"
            _checks.check_some_weight(n_rows)
            shared_unit = float(units[counts > 0].max())
            weight, unit = weight * min(unit / shared_unit, 1.0), shared_unit
        weight = rows.store(weight)
    if n_components > n_rows:
        raise ValueError(
            f"There are more components ({n_components}) than {what} ({n_rows}). Ask for fewer."
        )
    if n_components * rows.shape[1] > _checks.MAX_INDEX:
        raise ValueError(
            f"{n_components} components of dim {rows.shape[1]} have more entries than 32-bit "
            f"indices allow ({_checks.MAX_INDEX})."
        )
    return WeightedRows(rows, weight, unit)
