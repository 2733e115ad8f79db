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
from vmfjax._em.model import Model
from vmfjax._em.options import Options, checked_options
from vmfjax._em.priors import Prior
from vmfjax._em.starts import Start
from vmfjax._em.starts.given import (
    AtCenters,
    AtPrior,
    AtPriorIfDirected,
    FromCenters,
    FromLabels,
    FromMixture,
    prior_gives_directions,
)
from vmfjax._masking import nan_unless, stand_in
from vmfjax._mixture import summing
from vmfjax._mixture.conversions import params_of
from vmfjax._mixture.mixture import Mixture
from vmfjax._mixture.precision import check_no_overflow
from vmfjax._mixture.sufficient import SufficientStatistics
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


def _checked_prior(prior: Any, count: int) -> Prior:
    """A copy, since the caller may overwrite its own. A bad traced count becomes NaN."""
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
    return Prior(xp.array(counts).reshape(-1), xp.array(sums).reshape(-1, dim))


def mixture_options(
    n_components: Any, prior: Any = None, shrinkage: Any = None, **arguments: Any
) -> Options:
    """The options of a mixture's fit."""
    count = _checks.check_components("n_components", n_components)
    options = checked_options(count, shrinkage=shrinkage, **arguments)
    if prior is None:
        return options
    return replace(options, model=replace(options.model, prior=_checked_prior(prior, count)))


def _start_at_prior(init: Any, model: Model) -> Start | None:
    """The default start is at the prior, if that gives every cluster its own direction."""
    if not (isinstance(init, str) and init == "anneal" and model.priors_differ):
        return None
    if is_traced(model.prior):
        return AtPriorIfDirected()
    return AtPrior() if prior_gives_directions(model) else None


def fewest_rows(init: Any, model: Model) -> int:
    """How many rows with weight a fit needs. A start at the prior needs only one."""
    return 1 if isinstance(_start_at_prior(init, model), AtPrior) else model.n_components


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
) -> tuple[Input, tuple[Array, Start | None, Options]]:
    """The rows, and the key, start and options that the engine takes, from a caller's arguments."""
    model, least = options.model, fewest_rows(init, options.model)
    check_no_overflow(given.rows, given.unit, model)
    key, (start, options) = key_data(key), read_start(init, given.rows, options)
    if given.weight is None and not isinstance(start, FromLabels) and not model.kmeans:
        given = replace(given, rows=given.rows.in_any_order())
    if isinstance(start, FromLabels) and is_traced(start):
        # Labels have no NaN. So traced ones that are out of range make the weights invalid.
        in_range = ((start.labels >= -1) & (start.labels < model.n_components)).all()
        given = replace(given, unit=jnp.where(in_range, given.unit, np.nan))
        start = FromLabels(jnp.clip(start.labels, -1, model.n_components - 1))
    if given.weight is not None and is_traced(given.weight):  # So do too few rows with weight.
        enough = jnp.count_nonzero(given.weight) >= least
        given = replace(given, unit=jnp.where(enough, given.unit, np.nan))
    return given, (key, start, options)


def _check_given(arrays: Any, shape: tuple[int, ...], rows: Rows, count: int) -> None:
    if shape != (count, rows.shape[1]):
        raise ValueError(
            f"init has (components, dim) = {shape}, but this fit needs {(count, rows.shape[1])}."
        )
    if not is_traced(arrays) and not all(np.isfinite(a).all() for a in arrays):
        raise ValueError("init contains NaN or infinity, or a center that is all zero.")


def read_start(init: Any, rows: Rows, options: Options) -> tuple[Start | None, Options]:
    """The start that `init` gives. If it only names one, the options get that name."""
    model, count = options.model, options.model.n_components
    if model.prior is not None:
        _checks.check_same_dim("prior", model.prior.sums.shape[1], rows.shape[1])
    if isinstance(init, str):
        init = "kmeans++" if init == "k-means++" else init  # scikit-learn's spelling.
        _checks.check_option("init", init, ("anneal", "kmeans++", "random"))
        return _start_at_prior(init, model), replace(options, init=init)
    if init is None or (is_dataclass(init) and not isinstance(init, Mixture)):
        raise ValueError(
            f"init must be the name of a start, a Mixture, centers or labels; got "
            f"{type(init).__name__}. To go on from a fit, pass its .mixture or .centers."
        )
    if isinstance(init, Mixture):
        arrays = params_of(init if is_traced(init) else to_host(init), rows.dtype)[:3]
        _check_given(arrays, arrays[1].shape, rows, count)
        return AtCenters(arrays[1]) if model.kmeans else FromMixture(*arrays), options
    if (given := _checks.as_numbers("init", init)).ndim != 2:
        return FromLabels(_labels(given, rows, count)), options
    with np.errstate(all="ignore"):
        if is_traced(given):
            centers = nan_unless(*unit_or_stand_in(1.0 * given)).astype(rows.dtype)
        else:
            centers = normalize(to_host(given).astype(float)).astype(rows.dtype)
    _check_given([centers], centers.shape, rows, count)
    if not model.n_clusters:  # The uniform law alone has no use for a center.
        return None, options
    # Outliers would pull the centers away before a background could take them.
    stay = model.kmeans or options.max_iter == 0 or model.n_clusters < count
    return (AtCenters if stay else FromCenters)(centers), options
