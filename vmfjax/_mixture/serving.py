"""Applying a model to rows: any rows by the general path, and a few dense ones by a short path.

Reading rows, sharing them among threads and preparing a mixture's scores take many times as long
as the product of one row. The short path does none of that, and calls the same kernels.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from vmfjax import _checks
from vmfjax._backend import is_traced
from vmfjax._backend.placement import (
    device_arrays,
    is_writable,
    on_accelerator,
    place_beside,
    to_device,
    to_host,
)
from vmfjax._checks import check_same_dim, vector_dim
from vmfjax._em.scores import Form
from vmfjax._mixture.nearest import (
    Query,
    first_copies,
    nearest,
    nearest_by_product,
    nearest_centers,
    without_direction,
)
from vmfjax._mixture.scoring import Constrained, scorer_for
from vmfjax._rows import checks
from vmfjax._rows.base import Rows
from vmfjax._rows.data import Data, Input
from vmfjax._rows.host.rows import DenseHostBlock, HostRows
from vmfjax._rows.reading import read, with_a_row
from vmfjax._types import Flag, FloatK, FloatKD, RowsLike

_FEW_PRODUCTS, _FEW_ROWS = 2**23, 1024  # Up to these, the general path would start no thread.


def for_each_row(
    algorithm: Callable[..., Any], model: Any, shape: Any, x: RowsLike, deliver: bool = True
) -> Any:
    """`algorithm(data, model)` for a model of (K, D) `shape`. Dense `x` may have leading axes."""
    leading = None
    if isinstance(x, Array | np.ndarray | list | tuple):
        x = _checks.as_numbers("x", x)
        dim = vector_dim("x", x)
        if x.ndim != 2:
            leading, x = x.shape[:-1], x.reshape(math.prod(x.shape[:-1]), dim)
    x, empty = with_a_row(x)
    given = read(x, None, shape[0], model)
    check_same_dim("x", given.rows.shape[1], shape[1])
    values = jax.tree.map(given.rows.placement.unstore, given.run(algorithm, model))
    if empty:
        values = jax.tree.map(lambda a: a[:0], values)
    if leading is not None:
        values = jax.tree.map(lambda a: a.reshape(leading + a.shape[1:]), values)
    return given.deliver(values) if deliver else values


def is_kmeans(log_weights: FloatK, kappa: FloatK) -> Flag:
    """Whether a mixture's weights are equal and its κ tied, so that the nearest center wins."""
    alike = (log_weights == log_weights[0]).all() & (kappa == kappa[0]).all()
    return alike & (kappa[0] > 0) & (kappa[0] < np.inf)


class Prepared:
    """What the short path keeps of a concrete model. It is safe to share among threads."""

    def __init__(self, model: Constrained | FloatKD, leaves: list[Any]) -> None:
        self.home, self.model = place_beside(model), to_host(model)
        is_mixture = isinstance(model, Constrained)
        self.centers = self.model.components.direction if is_mixture else self.model
        self.absent = without_direction(self.model.components.kappa) if is_mixture else None
        self._forms: dict[Any, Any] = {}
        self._watched = [(leaf, leaf.copy()) for leaf in leaves if is_writable(leaf)]

    def is_current(self) -> bool:
        """Whether the model's NumPy leaves, if it has any, still hold what they did."""
        return all(np.array_equal(now, then) for now, then in self._watched)

    @cached_property
    def is_kmeans(self) -> bool:
        return bool(is_kmeans(self.model.weights.log, self.model.components.kappa))

    @cached_property
    def originals(self) -> Any:
        return first_copies(self.centers)

    def rows(self, x: RowsLike) -> Any:
        """`x` as a block of checked unit rows, if they are few, dense and on the host; or None."""
        if isinstance(x, list | tuple):
            x = _checks.as_numbers("x", x)
        # The result for committed rows would have to go to their device.
        plain = type(x) is np.ndarray or (
            isinstance(x, Array) and not is_traced(x) and not x.committed and not on_accelerator(x)
        )
        if not plain:
            return None
        count, dim = self.centers.shape
        if x.shape[-1:] != (dim,) or x.ndim > 2 or x.dtype.kind not in "fiu":
            return None
        if not 0 < x.size <= min(_FEW_PRODUCTS // count, _FEW_ROWS * dim):
            return None
        rows = np.asarray(x).reshape(-1, dim)
        return DenseHostBlock(checks.unit_rows(rows, _checks.working_dtype(rows.dtype)))

    def form(self, block: DenseHostBlock) -> Form:
        if (dtype := block.x.dtype) not in self._forms:

            def prepare(data: Data) -> Form:
                return scorer_for(data, self.model).apply(data, lambda form, _: form)

            self._forms[dtype] = Input(HostRows(block), None, 1, None).run(prepare)
        return self._forms[dtype]

    def deliver(self, values: Any, x: RowsLike) -> Any:
        return to_device(
            values if np.ndim(x) == 2 else jax.tree.map(lambda a: a[0], values), self.home
        )


def _is_on_device(x: RowsLike) -> bool:
    """Whether these are concrete rows on an accelerator, or on several devices."""
    arrays = device_arrays(x)
    return bool(arrays) and (on_accelerator(arrays) or len(arrays[0].devices()) > 1)


def prepared_for(
    owner: Any, model: Callable[[], Constrained | FloatKD], x: RowsLike
) -> Prepared | None:
    """The `model` of `owner`, prepared on first use. It is None if traced, or for device rows.

    The owner keeps it as `_serving`, which is no leaf and is left out of its pickles.
    """
    if isinstance(x, Array | Rows) and _is_on_device(x):
        return None
    if (found := vars(owner).get("_serving")) is not None and found.is_current():
        return found
    if is_traced(owner) or not all(a.is_fully_addressable for a in device_arrays(owner)):
        return None
    prepared = Prepared(model(), jax.tree.leaves(owner))
    # Only the general path deals with a model that is not finite.
    if not all((a < np.inf).all() for a in jax.tree.leaves(prepared.model)):
        return None
    vars(owner)["_serving"] = prepared
    return prepared


def few_scores(prepared: Prepared | None, kernel: Callable[..., Any], x: RowsLike) -> Array | None:
    """`kernel(block, form)` by the short path; or None if that does not apply."""
    if prepared is None or (block := prepared.rows(x)) is None:
        return None
    with np.errstate(all="ignore"):
        return prepared.deliver(kernel(block, prepared.form(block)), x)


def nearest_to(
    prepared: Prepared | None, model: Callable[[], tuple[FloatKD, Any]], x: RowsLike, n: int | None
) -> Any:
    """The indices and cosines of each row's `n` nearest centers. For None, only the best index.

    `model` gives the centers, and which of them are absent.
    """
    centers, absent = model() if prepared is None else (prepared.centers, prepared.absent)
    if n is not None and n > len(centers):
        raise ValueError(f"n must be at most the number of centers, {len(centers)}; got {n}.")
    query = Query(np.zeros(n or 1, np.int32), absent)
    if prepared is not None:
        if (block := prepared.rows(x)) is not None:
            shared = centers.T, query._replace(originals=prepared.originals)
            with np.errstate(all="ignore"):
                index, cosines, blurred = nearest_by_product(block, shared)
            if not blurred.any():
                return prepared.deliver(index[:, 0] if n is None else (index, cosines), x)
        centers = model()[0]  # Their place decides that of the result.
    if n is None:
        return for_each_row(nearest, centers, centers.shape, x)
    return for_each_row(nearest_centers, (centers, query), centers.shape, x)
