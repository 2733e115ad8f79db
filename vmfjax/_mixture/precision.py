"""Warnings for results that a cap or the precision decided. Traced results cannot be seen."""

import warnings

import numpy as np

from vmfjax._backend import is_traced, to_host
from vmfjax._em.distances import finest_spread
from vmfjax._em.options import Options
from vmfjax._rows.base import Rows
from vmfjax._types import BoolK, Scalar


def _finer(rows: Rows) -> str:
    """How rows that are distinct could be told apart."""
    ways = [] if rows.has_differences else ["as a dense array"]
    if rows.dtype == np.float32:
        ways.append("in float64, with jax_enable_x64 on")
    return f" If the rows are distinct, pass them {' or '.join(ways)}." if ways else ""


def warn_of_cap(at_cap: BoolK, rows: Rows, options: Options, stacklevel: int = 3) -> None:
    if is_traced(at_cap) or not (at_cap := to_host(at_cap)).any():
        return
    limit, given = (rows.shape[1] - 1) / finest_spread(rows), options.max_concentration
    which = f"The concentration of components {np.flatnonzero(at_cap).tolist()} was held"
    if given is not None and given <= limit:
        message = f"{which} at max_concentration={given:g}. Raise it, or leave it unset."
    else:
        message = (
            f"{which} at {limit:.2g}, the default max_concentration: each has one row, or rows "
            f"that {rows.dtype} cannot tell apart. Ask for fewer components, drop duplicates, "
            f"or pass tied=True.{_finer(rows)}"
        )
    warnings.warn(message, stacklevel=stacklevel)


def warn_of_blur(distance: Scalar | float, rows: Rows, stacklevel: int = 3) -> None:
    """For k-means, given the mean squared distance from a row to its center."""
    if rows.has_differences or is_traced(distance):
        return
    if to_host(distance) < finest_spread(rows):
        message = f"These sparse rows lie closer to their centers than {rows.dtype} resolves."
        warnings.warn(message + _finer(rows), stacklevel=stacklevel)
