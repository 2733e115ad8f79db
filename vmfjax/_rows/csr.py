"""Reading sparse matrices. SciPy's and JAX's sparse modules are imported only when needed."""

import sys
from typing import Any

import jax
import numpy as np

from vmfjax import _checks, _limits
from vmfjax._backend.placement import to_host
from vmfjax._rows import checks
from vmfjax._types import RowsLike


def _is_instance(x: RowsLike, module: str, *names: str) -> bool:
    loaded = sys.modules.get(module)
    return any(isinstance(x, getattr(loaded, name, ())) for name in names)


def _is_scipy(x: RowsLike) -> bool:
    return _is_instance(x, "scipy.sparse", "sparray", "spmatrix")


def is_sparse(x: RowsLike) -> bool:
    return _is_scipy(x) or _is_instance(x, "jax.experimental.sparse", "BCOO", "BCSR")


def coordinates(x: RowsLike) -> Any:
    """A BCOO or BCSR as a plain BCOO."""
    x = x.to_bcoo() if hasattr(x, "to_bcoo") else x
    return x.update_layout(n_batch=0, n_dense=0) if x.n_batch or x.n_dense else x


def as_scipy(x: RowsLike) -> Any:
    """A concrete sparse matrix as one of SciPy's, which converts to CSR without loss."""
    import scipy.sparse

    if not _is_scipy(x):
        with jax.ensure_compile_time_eval():
            x = coordinates(x)
        index, value = to_host((x.indices, x.data))
        value = value.astype(np.float64)
        real = (index < x.shape).all(axis=1)  # JAX pads with indices out of range.
        x = scipy.sparse.coo_array((value[real], tuple(index[real].T)), x.shape)
    elif x.format == "coo":  # Widen first: duplicates of a small integer type may overflow.
        x = scipy.sparse.coo_array((x.data.astype(np.float64), (x.row, x.col)), x.shape)
    return x


def unit_csr(x: RowsLike, ignored: Any = None, dtype: Any = None) -> Any:
    """A checked copy of a concrete sparse matrix, with unit rows in the working dtype.

    A row that is `ignored` and has no direction is given one.
    """
    import scipy.sparse

    _checks.check_shape(x.shape)
    dtype = dtype or _checks.working_dtype(x.dtype)
    n_entries = x.nnz if _is_scipy(x) else x.nse
    if n_entries > _limits.INDEX:
        raise ValueError(
            f"x has {n_entries} entries, but 32-bit indices allow at most {_limits.INDEX}. "
            "Use vmfjax.stream."
        )
    x = as_scipy(x).tocsr()
    csr = scipy.sparse.csr_array(
        (x.data.astype(np.float64), x.indices.copy(), x.indptr.copy()), x.shape
    )
    csr.check_format(full_check=True)
    csr.sum_duplicates()
    csr.eliminate_zeros()
    counts, starts = np.diff(csr.indptr), csr.indptr[:-1]
    largest = np.zeros(len(counts))
    largest[counts > 0] = np.maximum.reduceat(np.abs(csr.data), starts[counts > 0])
    if (bad := checks.check_rows(largest, ignored)).any():
        csr.data[bad.repeat(counts)] = 0
        stand_ins = np.ones(bad.sum()), (np.flatnonzero(bad), np.zeros(bad.sum(), int))
        return unit_csr(csr + scipy.sparse.csr_array(stand_ins, csr.shape), None, dtype)
    csr.data /= np.repeat(largest, counts)
    csr.data /= np.repeat(np.sqrt(np.add.reduceat(csr.data**2, starts)), counts)
    csr.data = csr.data.astype(dtype)
    return csr
