"""The M-step: from sufficient statistics to parameters, under the constraints of a fit."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vmfjax import approx
from vmfjax._arrays import dot, nan_unless
from vmfjax._backend import is_traced
from vmfjax._checks import check_option, check_positive
from vmfjax._mixture.statistics import Scorer, Statistics
from vmfjax._radial.log_partition import log_normalizer
from vmfjax._radial.negative_entropy import complement, dpsi, kl_of_mean

Assignment = Literal["soft", "hard"]
FitMethod = Literal["table", "ode", "closed_form", "natural"]

_EMPTY = 1e-15  # A smaller share of the weight is too little to take a mean of.


class Params(NamedTuple):
    weights: Array  # (K,)
    directions: Array  # (K, D)
    kappa: Array  # (K,)
    log_normalizer: Array  # (K,) φ(κ) − φ(0), as the fit's method has it

    def scorer(self) -> Scorer:
        return Scorer.of(self.weights, self.kappa[:, None] * self.directions, self.log_normalizer)


def default_cap(dim: int) -> float:
    """Above real data's concentrations, yet low enough for float32 to resolve κ m·x."""
    return max(1e6, 100.0 * dim)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rules:
    """The variant of EM. Changing a number does not recompile; changing a static field does."""

    max_concentration: Any
    concentration: Any = None
    min_weight: Any = 0.0
    hard: bool = field(default=False, metadata={"static": True})
    tied: bool = field(default=False, metadata={"static": True})
    method: FitMethod = field(default="table", metadata={"static": True})
    kmeans: bool = field(default=False, metadata={"static": True})  # Scores are bare cosines.

    @classmethod
    def checked(
        cls,
        shape: tuple[int, int],
        assignment: Assignment,
        tied: bool,
        method: FitMethod,
        max_concentration: Any,
        concentration: Any,
        min_weight: Any,
    ) -> "Rules":
        """Rules for K × D parameters, from a caller's arguments."""
        count, dim = shape
        check_option("assignment", assignment, ("soft", "hard"))
        check_option("method", method, ("table", "ode", "closed_form", "natural"))
        if not isinstance(tied, bool | np.bool_):
            raise TypeError(f"tied must be True or False, got {tied!r}.")
        if max_concentration is None:
            max_concentration = default_cap(dim)
        check_positive("max_concentration", max_concentration)
        if not is_traced(min_weight) and not 0 <= np.asarray(min_weight) < 1:
            raise ValueError(f"min_weight must be a share in [0, 1), got {min_weight!r}.")
        if concentration is not None:
            if np.shape(concentration) not in ((), () if tied else (count,)):
                raise ValueError(
                    f"concentration must be one number, or {count} of them if not tied; "
                    f"got shape {np.shape(concentration)}."
                )
            if not is_traced(concentration):
                concentration = np.asarray(concentration, float)
                for value in concentration.flat:
                    check_positive("concentration", float(value))
        numbers = 1.0 * max_concentration, concentration, 1.0 * min_weight
        return cls(*numbers, hard=assignment == "hard", tied=bool(tied), method=method)

    @property
    def exact(self) -> bool:
        return self.method != "closed_form"


def concentrations(r: Array, dim: int, rules: Rules) -> tuple[Array, Array]:
    """κ and φ(κ) − φ(0) for means of length r."""
    if rules.concentration is not None:
        kappa = jnp.broadcast_to(jnp.asarray(rules.concentration, r.dtype), r.shape)
        kappa = nan_unless(kappa >= 0, kappa)
        return kappa, log_normalizer(kappa, dim)
    cap = jnp.asarray(rules.max_concentration, r.dtype)
    # Identical rows have r = 1 up to rounding, and an infinite κ.
    collapsed = r > 1 - 2 * jnp.finfo(r.dtype).eps
    r = jnp.where(collapsed, 0.5, r)
    kl_to_uniform = None
    if rules.method == "closed_form":
        free, kl_to_uniform = approx.dpsi_2(r, dim), approx.closed_form_kl(r, dim)
    elif rules.method == "natural":
        free = approx.dpsi_newton(r, dim, steps=3 if dim > 8 else 4, terms=48)
    else:
        free = dpsi(r, dim, method=rules.method)
        if rules.method == "ode":
            kl_to_uniform = kl_of_mean(r * r, complement(r), dim, "ode")
    capped = collapsed | (free > cap)
    kappa = jnp.where(capped, cap, free)
    if kl_to_uniform is None:
        return kappa, log_normalizer(kappa, dim)
    return kappa, jnp.where(capped, log_normalizer(cap, dim), kappa * r - kl_to_uniform)


@jax.jit
def maximize(stats: Statistics, previous: Params | None, rules: Rules) -> Params:
    """The best parameters for these statistics.

    A component that is empty or lighter than `min_weight` gets weight 0 and keeps its
    direction, and its concentration unless that is tied.
    """
    count, dim = stats.sums.shape
    counts = nan_unless(jnp.isfinite(stats.objective), stats.counts)
    least = jnp.minimum(jnp.maximum(rules.min_weight, _EMPTY).astype(counts.dtype), counts.max())
    dead = counts < least
    weights = jnp.where(dead, 0, counts)
    weights /= weights.sum()

    means = stats.sums * (1 / jnp.where(dead, 1, counts))[:, None]
    u = dot(means, means)
    lost = dead | (u == 0)
    r = jnp.sqrt(jnp.where(lost, 1, u))
    if previous is None:
        zeros = jnp.zeros_like(r)
        previous = Params(weights, jnp.eye(1, dim, dtype=r.dtype), zeros, zeros)
    directions = jnp.where(lost[:, None], previous.directions, means * (1 / r)[:, None])
    r = jnp.where(lost, 0, r)

    if rules.kmeans:
        ones = jnp.ones_like(r)
        return Params(ones, directions, ones, 0 * r)
    if rules.tied:  # Σ‖sums‖ / Σcounts
        shared = concentrations(jnp.sum(weights * r), dim, rules)
        return Params(weights, directions, *(jnp.broadcast_to(a, (count,)) for a in shared))
    kappa, normalizer = concentrations(r, dim, rules)
    kept = dead & (rules.concentration is None)
    kappa = jnp.where(kept, previous.kappa, kappa)
    return Params(weights, directions, kappa, jnp.where(kept, previous.log_normalizer, normalizer))
