"""Warnings and errors for results that a cap or the precision decides, unless they are traced."""

import warnings
from typing import Any

import numpy as np

from vmfjax import _limits
from vmfjax._backend import is_traced
from vmfjax._backend.placement import to_host
from vmfjax._em.distances import finest_variance
from vmfjax._em.model import Model
from vmfjax._rows.base import Rows
from vmfjax._rows.data import RowSummary
from vmfjax._types import BoolK, Scalar


def check_no_overflow(rows: Rows, largest_weight: Any, model: Model) -> None:
    """Refuse weights, imagined rows and a fixed κ that would make the sums of a fit overflow."""
    if not is_traced(largest_weight):
        _limits.check_weight(largest_weight, rows.dtype)
        counts = None if model.prior is None else model.prior.counts
        for name, imagined in ("shrinkage", model.shrinkage), ("A prior's count", counts):
            if imagined is not None and not is_traced(imagined):
                ratio = float(np.max(imagined)) / largest_weight
                _limits.check(f"{name}, over the largest weight,", ratio, _limits.IMAGINED_ROWS)
    # Each row's log density may be as low as −2κ.
    kappa, n_rows = model.concentration, rows.shape[0]
    if kappa is None or is_traced(kappa) or not isinstance(n_rows, int):
        return
    if kappa.max() > (most := float(np.finfo(rows.dtype).max) / (2 * n_rows)):
        raise ValueError(
            f"concentration={kappa.max():g} makes the log-likelihood of {n_rows} rows overflow "
            f"{rows.dtype}. It must be at most {most:.1g}."
        )


def _finer(rows: Rows) -> str:
    """How rows that are distinct could be told apart."""
    ways = [] if rows.supports_centering else ["as a dense array"]
    if rows.dtype == np.float32:
        ways.append("in float64, with jax_enable_x64 on")
    return f" If the rows are distinct, pass them {' or '.join(ways)}." if ways else ""


def _warn_of_cap(
    at_cap: BoolK, rows: Rows | RowSummary, model: Model, advice: str, stacklevel: int
) -> None:
    if is_traced(at_cap) or not (at_cap := to_host(at_cap)).any():
        return
    dim = rows.dim if isinstance(rows, RowSummary) else rows.shape[1]
    limit, given = (dim - 1) / finest_variance(rows), model.max_concentration
    which = f"The concentration of components {np.flatnonzero(at_cap).tolist()} was held"
    if given is not None and given <= limit:
        value = "" if is_traced(given) else f"={given:g}"  # Under `grad` it cannot be printed.
        message = f"{which} at max_concentration{value}. Raise it, or leave it unset."
    elif model.prior is not None:
        message = (
            f"{which} at a cap, since a prior's sums cannot resolve so tight a cluster in "
            f"{rows.dtype}. Use float64, or give the labels as init."
        )
    else:
        message = (
            f"{which} at {limit:.2g}, the default max_concentration: each has one row, or rows "
            f"that {rows.dtype} cannot tell apart. {advice}"
        )
    warnings.warn(message, stacklevel=stacklevel + 1)


def warn_of_cap(at_cap: BoolK, rows: Rows, model: Model, stacklevel: int = 3) -> None:
    advice = "Ask for fewer components." if model.n_clusters > 1 else "Pass concentration."
    if model.may_collapse and model.n_components > 1 and model.least_variety is None:
        advice = "A fit with the default shrinkage and tol keeps a component from collapsing."
    _warn_of_cap(at_cap, rows, model, advice + _finer(rows), stacklevel)


def warn_of_cap_in_statistics(at_cap: BoolK, rows: RowSummary, model: Model) -> None:
    advice = "Add a prior, or use em_step or a fit, which resolve far tighter clusters."
    _warn_of_cap(at_cap, rows, model, advice, stacklevel=4)


def warn_of_blur(distance: Scalar | float, rows: Rows, stacklevel: int = 3) -> None:
    """For k-means, given the mean squared distance from a row to its center."""
    if rows.supports_centering or is_traced(distance):
        return
    if to_host(distance) < finest_variance(rows):
        message = f"These sparse rows lie closer to their centers than {rows.dtype} resolves."
        warnings.warn(message + _finer(rows), stacklevel=stacklevel)
