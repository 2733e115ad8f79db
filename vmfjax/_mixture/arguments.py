"""From a caller's key, rows and `init` to what `solve` takes."""

from dataclasses import is_dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmfjax import _checks
from vmfjax._arrays import normalize, unit_or_stand_in
from vmfjax._backend import is_traced
from vmfjax._backend.placement import to_host
from vmfjax._em.options import STARTS, Options
from vmfjax._masking import nan_unless
from vmfjax._mixture.model import Mixture, params_of
from vmfjax._mixture.precision import check_no_overflow
from vmfjax._rows.base import Rows
from vmfjax._rows.data import Input
from vmfjax._types import Array, IntN


def key_data(key: Any) -> Array:
    _checks.check_key(key)
    if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            key = jax.random.key_data(key)
    if key.ndim != 1:
        raise TypeError("key must be one JAX random key. For a batch of them, use jax.vmap.")
    return key


def _labels(labels: IntN, rows: Rows, count: int) -> IntN:
    placement = rows.placement
    labels = _checks.checked_labels("init labels", labels, placement.n_own, count)
    if not is_traced(labels):
        present = placement.from_every_process(np.isin(np.arange(count), labels)).any(axis=0)
        if not present.all():
            raise ValueError(f"init labels give component {present.argmin()} no row to start from.")
    return placement.store(labels)


def prepared(
    given: Input, key: Any, init: Any, options: Options
) -> tuple[Input, tuple[Array, Any, Options]]:
    """The rows, and the key, start and options that `solve` takes, from a caller's arguments."""
    check_no_overflow(given.rows, options)
    key, (init, options) = key_data(key), read_start(init, given.rows, options)
    if options.start == "labels" and is_traced(init):
        # Labels have no NaN. So traced ones that are out of range make the weights invalid.
        in_range = ((init >= -1) & (init < options.n_components)).all()
        given = replace(given, unit=jnp.where(in_range, given.unit, np.nan))
        init = jnp.clip(init, -1, options.n_components - 1)
    if given.weight is not None and is_traced(given.weight):  # So do too few rows with weight.
        enough = jnp.count_nonzero(given.weight) >= options.n_components
        given = replace(given, unit=jnp.where(enough, given.unit, np.nan))
    return given, (key, init, options)


def _check_given(arrays: Any, shape: tuple[int, ...], rows: Rows, count: int) -> None:
    if shape != (count, rows.shape[1]):
        raise ValueError(
            f"init has (components, dim) = {shape}, but this fit needs {(count, rows.shape[1])}."
        )
    if not is_traced(arrays) and not all(np.isfinite(a).all() for a in arrays):
        raise ValueError("init contains NaN or infinity, or a center that is all zero.")


def read_start(init: Any, rows: Rows, options: Options) -> tuple[Any, Options]:
    """The arrays that `init` gives, and the options with its kind of start."""
    if isinstance(init, str):
        init = "kmeans++" if init == "k-means++" else init  # scikit-learn's spelling.
        _checks.check_option("init", init, STARTS)
        return None, replace(options, start=init)
    if init is None or (is_dataclass(init) and not isinstance(init, Mixture)):
        raise ValueError(
            f"init must be the name of a start, a Mixture, centers or labels; got "
            f"{type(init).__name__}. To go on from a fit, pass its .mixture or .centers."
        )
    if isinstance(init, Mixture):
        arrays = params_of(init if is_traced(init) else to_host(init), rows.dtype)[:3]
        _check_given(arrays, arrays[1].shape, rows, options.n_components)
        kind, given = ("centers", arrays[1]) if options.kmeans else ("mixture", arrays)
    elif (given := _checks.as_numbers("init", init)).ndim == 2:
        given = given if is_traced(given) else to_host(given).astype(float)
        with np.errstate(all="ignore"):
            unit = (
                nan_unless(*unit_or_stand_in(1.0 * given)) if is_traced(given) else normalize(given)
            )
            kind, given = "centers", unit.astype(rows.dtype)
        _check_given([given], given.shape, rows, options.n_components)
    else:
        kind, given = "labels", _labels(given, rows, options.n_components)
    return given, replace(options, start=kind, n_init=1)
