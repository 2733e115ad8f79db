"""From a caller's options, key, rows and `init` to what the engine takes."""

from dataclasses import is_dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from vmfjax import _checks
from vmfjax._arrays import normalize, unit_or_stand_in
from vmfjax._backend import is_traced, namespace, standard_rules, stop_gradient
from vmfjax._backend.placement import to_host
from vmfjax._em.options import STARTS, Options, checked_options
from vmfjax._em.starts import gives_directions
from vmfjax._masking import nan_unless, stand_in
from vmfjax._mixture import summing
from vmfjax._mixture.model import Mixture, SufficientStatistics, params_of
from vmfjax._mixture.precision import check_no_overflow
from vmfjax._rows.base import Rows
from vmfjax._rows.checks import check_entries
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


def _checked_prior(prior: Any, count: int) -> tuple[Array, Array]:
    """The counts and the sums for each component. A bad traced count becomes NaN."""
    if not isinstance(prior, SufficientStatistics):
        raise TypeError(f"prior must be SufficientStatistics, got {type(prior).__name__}.")
    if prior.counts.shape not in ((), (1,), (count,)):
        raise ValueError(
            f"prior must have one count, or one for each of the {count} components; got counts of "
            f"shape {prior.counts.shape}."
        )
    counts, sums = (
        (prior.counts, prior.sums) if is_traced(prior) else to_host((prior.counts, prior.sums))
    )
    with standard_rules():
        xp, valid = namespace(counts, sums), summing.are_valid(*stop_gradient((counts, sums)))
    if is_traced(valid):
        counts, sums = nan_unless(valid, counts), stand_in(valid, sums, 0)
    else:
        summing.check_valid(counts, sums, to_host(valid), " of the prior")
    check_entries(count, dim := sums.shape[-1])
    return xp.broadcast_to(xp.array(counts), (count,)), xp.broadcast_to(
        xp.array(sums), (count, dim)
    )


def mixture_options(
    n_components: Any, prior: Any = None, shrinkage: Any = None, **arguments: Any
) -> Options:
    """The options of a mixture's fit."""
    count = _checks.check_components("n_components", n_components)
    options = checked_options(count, shrinkage=shrinkage, **arguments)
    if prior is None:
        return options
    own = count > 1 and np.shape(getattr(prior, "counts", ())) == (count,)
    options = replace(options, prior=_checked_prior(prior, count))
    # `read_start` keeps this kind of start unless the caller has asked for another.
    if own and is_traced(options.prior):
        return replace(options, start="prior or search")
    return replace(options, start="prior") if own and gives_directions(options) else options


def fewest_rows(init: Any, options: Options) -> int:
    """How many rows with weight a fit needs. A start at the prior needs only one."""
    at_prior = options.start == "prior" and isinstance(init, str) and init == "anneal"
    return 1 if at_prior else options.n_components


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
    """The rows, and the key, start and options that the engine takes, from a caller's arguments."""
    check_no_overflow(given.rows, given.unit, options)
    least = fewest_rows(init, options)
    key, (init, options) = key_data(key), read_start(init, given.rows, options)
    if given.weight is None and options.start != "labels" and not options.kmeans:
        given = replace(given, rows=given.rows.in_any_order())
    if options.start == "labels" and is_traced(init):
        # Labels have no NaN. So traced ones that are out of range make the weights invalid.
        in_range = ((init >= -1) & (init < options.n_components)).all()
        given = replace(given, unit=jnp.where(in_range, given.unit, np.nan))
        init = jnp.clip(init, -1, options.n_components - 1)
    if given.weight is not None and is_traced(given.weight):  # So do too few rows with weight.
        enough = jnp.count_nonzero(given.weight) >= least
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
    if options.prior is not None:
        _checks.check_same_dim("prior", options.prior[1].shape[1], rows.shape[1])
    if isinstance(init, str):
        init = "kmeans++" if init == "k-means++" else init  # scikit-learn's spelling.
        _checks.check_option("init", init, STARTS)
        return None, options if init == "anneal" else replace(options, start=init)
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
