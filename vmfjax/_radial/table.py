"""The residual h at Chebyshev nodes, as Diffrax solved it. `make table` solves it again.

The table is shipped because importing Diffrax and compiling its solve would cost every process
three seconds. It has a row for each D up to 64. Above that, h is so smooth in 1/D that 16 more
rows, at Chebyshev nodes in 1/D, give it to rounding.
"""

from functools import cache
from pathlib import Path

import jax
import numpy as np

PATH = Path(__file__).with_name("table.npy")

_ANGLES = np.pi * (np.arange(128) + 0.5) / 128
NODES, COMPLEMENTS = np.cos(_ANGLES / 2) ** 2, np.sin(_ANGLES / 2) ** 2  # u and 1 − u

_LAST_OWN_ROW = 64
_DIM_ANGLES = np.pi * (np.arange(16) + 0.5) / 16
_RECIPROCALS = np.cos(_DIM_ANGLES / 2) ** 2 / _LAST_OWN_ROW
DIMS = np.concatenate([np.arange(2, _LAST_OWN_ROW + 1), 1 / _RECIPROCALS])


@cache
def _table() -> np.ndarray:
    return np.load(PATH)


def residual_at_nodes(dim: int) -> np.ndarray:
    if dim <= _LAST_OWN_ROW:
        return _table()[dim - 2]
    # The barycentric formula, about the nearest row so that only small differences are rounded.
    rows, gaps = _table()[-len(_RECIPROCALS) :], 1 / dim - _RECIPROCALS
    weights = (-1) ** np.arange(len(gaps)) * np.sin(_DIM_ANGLES) / gaps
    nearest = rows[np.abs(gaps).argmin()]
    return nearest + weights / weights.sum() @ (rows - nearest)


def solve_at_nodes(dim: float) -> np.ndarray:
    from vmfjax._radial.residual import solve

    with jax.enable_x64(True):
        return np.asarray(solve(NODES, COMPLEMENTS, float(dim)))


def rebuild() -> None:
    np.save(PATH, np.stack([solve_at_nodes(dim) for dim in DIMS]))
