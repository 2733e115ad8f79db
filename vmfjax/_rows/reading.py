"""From whatever the caller passed to checked rows, on the host or on a device."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import NamedSharding
from jax.typing import ArrayLike

from vmfjax import _checks
from vmfjax._backend import is_traced
from vmfjax._backend.placement import device_arrays, on_accelerator, to_host
from vmfjax._rows import checks
from vmfjax._rows.base import Rows
from vmfjax._rows.csr import is_sparse, unit_csr
from vmfjax._rows.data import Input
from vmfjax._rows.device.dense import DenseRows
from vmfjax._rows.device.driven import DrivenRows
from vmfjax._rows.device.sharded import sharded
from vmfjax._rows.device.sparse import SparseRows, packed
from vmfjax._rows.host.rows import HostRows, SparseHostBlock, dense_host_rows
from vmfjax._types import RowsLike

# With fewer multiplications in a pass than this, the host finishes before an accelerator compiles.
SMALL = 2**26


def as_matrix(x: RowsLike) -> Any:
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


def host_rows(x: RowsLike, weight: Any) -> Rows:
    """Check a matrix and hold it on the host. Here and below, rows of `weight` 0 go unchecked."""
    if isinstance(x, Rows):
        return HostRows(SparseHostBlock(x.csr)) if isinstance(x, SparseRows) else x.opened(weight)
    ignored = checks.ignored_rows(weight)
    if is_sparse(x):
        return HostRows(SparseHostBlock(unit_csr(x, ignored)))
    return dense_host_rows(to_host(x), ignored)


def _mesh_of(x: RowsLike) -> Any:
    """The mesh over which a concrete array is split, if it is."""
    if not isinstance(x, Array) or is_traced(x) or not isinstance(x.sharding, NamedSharding):
        return None
    return x.sharding.mesh if any(x.sharding.spec) else None


def _device_rows(x: RowsLike, weight: Any) -> Rows:
    if isinstance(x, Rows):
        if x.eager:
            raise TypeError("Python reads a stream, so it cannot be used under jit, vmap or grad.")
        return x
    if mesh := _mesh_of(x):
        return sharded(x, mesh, None if is_traced(weight) else weight)
    if is_sparse(x):
        return packed(x, weight)
    if is_traced(x) and any(jax.typeof(x).sharding.spec):
        raise TypeError("x is explicitly sharded: pass vmfjax.shard(x, mesh) into jax.jit.")
    return DenseRows(checks.dense_rows(x, weight))


def placed(x: RowsLike, weight: Any, width: int, fetch: bool = True) -> Rows:
    """Put concrete rows on the host or on a device, whichever will be faster.

    Small rows that are on an accelerator leave it only if `fetch` is true.
    """
    if isinstance(x, Rows) and x.eager:
        return x.opened(weight)
    arrays = device_arrays(x)
    small = sum(getattr(a, "size", 0) for a in arrays or [x]) * max(width, 16) < SMALL
    stays = _mesh_of(x) or (on_accelerator(x) and (not small or (arrays and not fetch)))
    return _device_rows(x, weight) if stays else host_rows(x, weight)


def read(
    x: RowsLike,
    sample_weight: ArrayLike | None,
    count: int,
    *others: Any,
    fitting: bool = False,
    least: int | None = None,
    may_be_empty: bool = False,
) -> Input:
    """Checked rows and weights, for a model of `count` components.

    When `fitting`, there must be that many rows with weight, or `least` if that is given. Unless
    `may_be_empty`, there must be one.

    If they or any of `others` are traced, algorithms on them are compiled whole. So are those on
    concrete rows that stay on a device, except that Python drives a fit.
    """
    x, weight, unit = as_matrix(x), None, 1.0
    given = x
    if isinstance(x, Array) and not is_traced(x) and not x.is_fully_addressable:
        x = _device_rows(x, None)  # Its weights are for this process's rows.
    if sample_weight is not None:
        n_own = x.placement.n_own if isinstance(x, Rows) else x.shape[0]
        weight, unit = checks.sample_weights(sample_weight, n_own, _checks.working_dtype(x.dtype))
    traced = is_traced(x, weight, others)
    rows = _device_rows(x, weight) if traced else placed(x, weight, count, fitting)
    home = None if traced else rows.placement.home(given, others)
    rows = DrivenRows.of(rows) if fitting and not traced else rows
    n_weighted = rows.shape[0]
    if weight is not None:
        if not is_traced(weight):
            units, counts = rows.placement.from_every_process([unit, np.count_nonzero(weight)]).T
            n_weighted = int(counts.sum())
            checks.check_some_weight(n_weighted or may_be_empty)
            shared_unit = float(units[counts > 0].max()) if n_weighted else 1.0
            weight, unit = weight * min(unit / shared_unit, 1.0), shared_unit
            # A unit of 0 would mean that there is no weight at all.
            unit = max(unit, float(np.finfo(rows.dtype).tiny))
        weight = rows.placement.store(weight)
    if fitting:
        checks.check_count(min(count, max(n_weighted, least or count)), rows.shape, n_weighted)
    return Input(rows, weight, unit, home, n_weighted)


def with_a_row(x: RowsLike) -> tuple[Any, bool]:
    """`x`, and False; or for a matrix with no rows, one row that stands in for them, and True."""
    shape: Any = getattr(x, "shape", ())
    if len(shape) != 2 or not isinstance(shape[0], int) or shape[0]:
        return x, False
    return np.ones((1, shape[1]), getattr(x, "dtype", float)), True
