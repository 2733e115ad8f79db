"""The M-step: from sufficient statistics to parameters, under the options of a fit."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from vmfjax import approx
from vmfjax._arrays import nan_unless
from vmfjax._backend import AnyArray, call_now, namespace, on_host
from vmfjax._distribution.concentration import marginal, maximum_likelihood, pool
from vmfjax._em.distances import is_tight, tight_spread
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer, log_weights
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import (
    circular_variance,
    kl_to_uniform,
    log_density_at_mode,
    log_normalizer,
)
from vmfjax._rows.data import Data

EMPTY = 1e-15  # A smaller share of the weight is too little to take a mean of.


class Params(NamedTuple):
    weights: AnyArray  # (K,)
    directions: AnyArray  # (K, D)
    kappa: AnyArray  # (K,)
    log_normalizer: AnyArray  # (K,) φ(κ) − φ(0), as the fit's method has it
    # For the marginal estimator, the concentration of each direction's posterior.
    posterior_kappa: AnyArray = None

    @classmethod
    def of(cls, weights: AnyArray, directions: AnyArray, kappa: AnyArray) -> "Params":
        return cls(weights, directions, kappa, log_normalizer(kappa, directions.shape[1]))

    @classmethod
    def of_centers(cls, directions: AnyArray) -> "Params":
        ones = namespace(directions).ones(len(directions), directions.dtype)
        return cls(ones, directions, ones, ones)

    def exact(self) -> "Params":
        """With the exact normalizer and known directions, whatever the method and estimator."""
        return Params.of(self.weights, self.directions, self.kappa)

    def scorer(self) -> Scorer:
        dim, prior = self.directions.shape[1], log_weights(self.weights)
        # An uncertain direction counts as its posterior mean, which is shorter than 1.
        loss = (
            0
            if self.posterior_kappa is None
            else self.kappa * circular_variance(self.posterior_kappa, dim)
        )
        return Scorer(
            self.directions,
            self.kappa - loss,
            prior - self.log_normalizer,
            lambda: prior + log_density_at_mode(self.kappa, dim) - loss,
            is_tight(self.kappa * (self.weights > 0), dim),
        )

    def kl_to_prior(self) -> AnyArray:
        """What the directions' posteriors cost the variational bound, in nats."""
        return kl_to_uniform(self.posterior_kappa, self.directions.shape[1]).sum()


def finest_spread(data: Data) -> float:
    """The 1 − r² below which rows cannot be told from identical ones."""
    eps = float(np.finfo(data.dtype).eps)
    return (8 * eps) ** 2 if data.rows.has_differences else 256 * eps


def concentration_cap(data: Data, options: Options) -> AnyArray:
    cap = data.xp.asarray((data.dim - 1) / finest_spread(data), data.dtype)
    if options.max_concentration is None:
        return cap
    return data.xp.minimum(cap, data.xp.asarray(options.max_concentration, data.dtype))


def at_cap(data: Data, params: Params, options: Options) -> AnyArray:
    held = (params.weights > 0) & (params.kappa >= concentration_cap(data, options))
    return held & (not options.fixed)


@partial(jax.jit, static_argnums=(1, 2))
def _approximation(r: AnyArray, dim: int, method: str) -> tuple[AnyArray, AnyArray]:
    """κ and φ(κ) − φ(0) by the paper's closed forms, or by Newton's method."""
    if method == "closed_form":
        kappa = approx.dpsi_2(r, dim)
        return kappa, kappa * r - approx.closed_form_kl(r, dim)
    kappa = approx.dpsi_newton(r, dim, steps=3 if dim > 8 else 4, terms=48)
    return kappa, log_normalizer(kappa, dim)


def _estimate(r: AnyArray, c: AnyArray, dim: int, cap: Any, method: Any) -> tuple[Any, Any]:
    """The maximum-likelihood κ, and φ(κ) − φ(0)."""
    kappa = maximum_likelihood(r, c, dim, cap, "ode" if method == "ode" else "table")
    exact = kappa, log_normalizer(kappa, dim)
    if method in ("table", "ode"):
        return exact
    # The approximations know r alone, which says too little of a tight cluster.
    xp, usable = namespace(r), (c > tight_spread(c.dtype)) & (kappa < cap)
    r = xp.where(usable, r, 0.5)
    approximate = partial(call_now, _approximation) if on_host(r) else _approximation
    rough = approximate(r, dim, method)
    return xp.where(usable, rough[0], exact[0]), xp.where(usable, rough[1], exact[1])


def marginal_concentrations(data: Data, stats: Statistics, options: Options) -> AnyArray:
    arrays = stats.counts * data.total_weight(), stats.lengths(), stats.spreads()
    groups = arrays if options.tied else (a[:, None] for a in arrays)
    kappa = marginal(*groups, data.dim, concentration_cap(data, options))  # type: ignore[call-arg]
    return data.xp.broadcast_to(kappa, stats.counts.shape)


def fixed_concentrations(data: Data, options: Options) -> AnyArray:
    kappa = data.xp.broadcast_to(data.xp.asarray(options.concentration, data.dtype), options.count)
    return nan_unless(kappa >= 0, kappa)


def maximize(data: Data, stats: Statistics, previous: Params | None, options: Options) -> Params:
    """The best parameters for these statistics.

    A component that is empty or lighter than `min_weight` gets weight 0 and keeps its
    direction, and its concentration unless that is tied.
    """
    xp, dim = data.xp, data.dim
    counts = nan_unless(xp.isfinite(stats.objective), stats.counts)
    least = xp.minimum(xp.maximum(xp.asarray(options.min_weight, data.dtype), EMPTY), counts.max())
    dead = counts < least
    weights = xp.where(dead, 0, counts)
    weights /= weights.sum()
    stats = stats._replace(counts=xp.where(dead, 0, stats.counts))

    r = xp.where(dead, 0, stats.lengths())
    lost = r == 0
    if previous is None:
        previous = Params(weights, xp.eye(1, dim, dtype=r.dtype), 0 * r, 0 * r)
    directions = stats.sums * (1 / xp.where(lost, 1, r * counts))[:, None]
    if not on_host(lost) or lost.any():
        directions = xp.where(lost[:, None], previous.directions, directions)
    if options.kmeans:
        return Params.of_centers(directions)

    if options.concentration is not None or options.estimator == "marginal":
        if options.fixed:
            kappa = fixed_concentrations(data, options)
        else:
            kappa = marginal_concentrations(data, stats, options)
        normalizer = log_normalizer(kappa, dim)
    else:
        means = r, stats.spreads()
        if options.tied:
            means = tuple(xp.broadcast_to(a, r.shape) for a in pool(weights, *means))
        kappa, normalizer = _estimate(*means, dim, concentration_cap(data, options), options.method)
    if not (options.tied or options.fixed):
        kappa = xp.where(dead, previous.kappa, kappa)
        normalizer = xp.where(dead, previous.log_normalizer, normalizer)
    params = Params(weights, directions, kappa, normalizer)
    return with_posterior(data, params, stats.counts * r, options)


def with_posterior(data: Data, params: Params, resultants: AnyArray, options: Options) -> Params:
    """Given ‖S‖/N of each component, its direction's posterior is vMF(κS)."""
    if options.estimator == "ml":
        return params
    return params._replace(posterior_kappa=params.kappa * resultants * data.total_weight())
