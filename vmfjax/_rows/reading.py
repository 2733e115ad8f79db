"""From whatever the caller passed to `Data`, on the host or on a device."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding

from vmfjax import _checks
from vmfjax._backend import default_platform, is_traced, to_host
from vmfjax._rows import checks
from vmfjax._rows.base import Rows
from vmfjax._rows.csr import is_sparse, unit_csr
from vmfjax._rows.data import Data
from vmfjax._rows.device.dense import DenseRows
from vmfjax._rows.device.sharded import sharded
from vmfjax._rows.device.sparse import SparseRows, packed
from vmfjax._rows.host.rows import dense_host_rows, sparse_host_rows

_SMALL = 2**22  # With fewer entries, the host is done before a program for a device has compiled.


def _suits_host(x: Any) -> bool:
    arrays = [a for a in jax.tree.leaves(x) if isinstance(a, Array)]
    if sum(a.size for a in arrays or [x]) < _SMALL:
        return True
    return (next(iter(arrays[0].devices())).platform if arrays else default_platform()) == "cpu"


def _as_matrix(x: Any) -> Any:
    """`Rows`, a sparse matrix, or an array of a shape that rows can have."""
    if isinstance(x, Rows):
        return x
    if hasattr(x, "sparse") and hasattr(x.sparse, "to_coo") and x.ndim == 2:  # A sparse frame.
        if any(dtype.fill_value != 0 for dtype in x.dtypes):
            raise ValueError("The columns of a sparse data frame must have fill_value 0.")
        x = x.sparse.to_coo()
    if callable(x) or hasattr(x, "__next__"):
        raise TypeError("x must be an array or a sparse matrix. For batches, use vmfjax.stream.")
    x = x if is_sparse(x) else _checks.as_numbers("x", x)
    _checks.check_shape(x.shape)
    return x


def _mesh_of(x: Any) -> Any:
    """The mesh over which a concrete array is split, if it is."""
    if not isinstance(x, Array) or is_traced(x) or not isinstance(x.sharding, NamedSharding):
        return None
    return x.sharding.mesh if any(x.sharding.spec) else None


def as_rows(x: Any, where: str = "auto", weight: Any = None) -> Rows:
    """Checked rows, on the "host", on a "device", or wherever suits them.

    Rows of `weight` 0 need have no direction.
    """
    x = _as_matrix(x)
    traced = where == "device" or is_traced(x)
    if isinstance(x, Rows) and x.on_host:
        if traced:
            raise TypeError(
                "A stream is read by Python: it cannot be used under jit, vmap or grad."
            )
        return x.weighted(weight)
    if isinstance(x, Rows) and not isinstance(x, SparseRows):
        return x
    if where != "host" and (mesh := _mesh_of(x)):
        return sharded(x, mesh, None if is_traced(weight) else weight)
    on_host = not traced and (where == "host" or _suits_host(x))
    if isinstance(x, SparseRows):
        return sparse_host_rows(x.csr) if on_host else x
    ignored = checks.ignored_rows(weight)
    if is_sparse(x):
        return sparse_host_rows(unit_csr(x, ignored)) if on_host else packed(x, weight)
    if is_traced(x) and any(jax.typeof(x).sharding.spec):
        raise TypeError("x is explicitly sharded: pass vmfjax.shard(x, mesh) into jax.jit.")
    return (
        dense_host_rows(to_host(x), ignored) if on_host else DenseRows(checks.dense_rows(x, weight))
    )


def read(x: Any, sample_weight: Any, width: int, *others: Any) -> Data:
    """Checked rows and weights. They go to a device if they, or any of `others`, are traced."""
    x, weight, unit = _as_matrix(x), None, 1.0
    if isinstance(x, Array) and not is_traced(x) and not x.is_fully_addressable:
        x = as_rows(x)  # Its weights are for this process's rows.
    if sample_weight is not None:
        n_own = x.placement.n_own if isinstance(x, Rows) else x.shape[0]
        weight, unit = checks.sample_weights(sample_weight, n_own, _checks.working_dtype(x.dtype))
    rows = as_rows(x, "device" if is_traced(weight, others) else "auto", weight)
    if weight is not None:
        if not is_traced(weight):
            units, counts = rows.placement.from_every_process([unit, np.count_nonzero(weight)]).T
            checks.check_some_weight(counts.sum())
            shared_unit = float(units[counts > 0].max())
            weight, unit = weight * min(unit / shared_unit, 1.0), shared_unit
        weight = rows.placement.store(weight)
    return Data(rows, weight, unit, width)


def count_weighted(data: Data) -> float:
    """The number of rows of positive weight; infinity if the weights are traced."""
    if data.weight is None:
        return data.rows.shape[0]
    if is_traced(data.weight):
        return math.inf
    placement = data.rows.placement
    own = np.count_nonzero(to_host(placement.unstore(data.weight)))
    return int(placement.from_every_process(own).sum())
