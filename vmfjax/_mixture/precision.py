"""Warnings for results that a cap or the precision decided. Traced results cannot be seen."""

import warnings

import numpy as np

from vmfjax._backend import AnyArray, is_traced, to_host
from vmfjax._em.options import Options
from vmfjax._em.update import finest_spread
from vmfjax._rows.data import Data


def _finer(data: Data) -> str:
    """How rows that are distinct could be told apart."""
    ways = [] if data.rows.has_differences else ["as a dense array"]
    if data.dtype == np.float32:
        ways.append("in float64, with jax_enable_x64 on")
    return f" If the rows are distinct, pass them {' or '.join(ways)}." if ways else ""


def warn_of_cap(at_cap: AnyArray, data: Data, options: Options, stacklevel: int = 3) -> None:
    if is_traced(at_cap) or not (at_cap := to_host(at_cap)).any():
        return
    limit, given = (data.dim - 1) / finest_spread(data), options.max_concentration
    which = f"The concentration of components {np.flatnonzero(at_cap).tolist()} was held"
    if given is not None and given <= limit:
        message = f"{which} at max_concentration={given:g}. Raise it, or leave it unset."
    else:
        message = (
            f"{which} at {limit:.2g}, the default max_concentration: each has one row, or rows "
            f"that {data.dtype} cannot tell apart. Ask for fewer components, drop duplicates, "
            f"or pass tied=True.{_finer(data)}"
        )
    warnings.warn(message, stacklevel=stacklevel)


def warn_of_blur(distance: AnyArray, data: Data, stacklevel: int = 3) -> None:
    """For k-means, given the mean squared distance from a row to its center."""
    if data.rows.has_differences or is_traced(distance):
        return
    if to_host(distance) < finest_spread(data):
        message = f"These sparse rows lie closer to their centers than {data.dtype} resolves."
        warnings.warn(message + _finer(data), stacklevel=stacklevel)
