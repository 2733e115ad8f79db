"""The M-step: from sufficient statistics to parameters, under the options of a fit."""

from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from vmfjax import approx
from vmfjax._backend import call, namespace, replace_rows
from vmfjax._distribution.concentration import marginal, maximum_likelihood, pool
from vmfjax._em.distances import finest_spread, is_tight, tight_spread
from vmfjax._em.options import Options
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics
from vmfjax._masking import with_value
from vmfjax._radial.log_partition import circular_variance, log_density_at_mode
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, FloatK, FloatKD, Scalar

EMPTY = 1e-15  # A smaller share of the weight is too little to take a mean of.


def log_weights(weights: FloatK) -> FloatK:
    xp, empty = namespace(weights), weights == 0
    return xp.where(empty, -np.inf, xp.log(xp.where(empty, 1, weights)))


class Params(NamedTuple):
    weights: FloatK
    directions: FloatKD
    kappa: FloatK
    at_mode: FloatK  # κ − φ(κ) + φ(0), as the fit's method has it.
    # For the marginal estimator, the concentration of each direction's posterior.
    posterior_kappa: FloatK | None = None

    @classmethod
    def of(cls, weights: FloatK, directions: FloatKD, kappa: FloatK) -> "Params":
        return cls(weights, directions, kappa, log_density_at_mode(kappa, directions.shape[1]))

    @classmethod
    def of_centers(cls, directions: FloatKD) -> "Params":
        ones = namespace(directions).ones(len(directions), directions.dtype)
        return cls(ones, directions, ones, ones)

    @classmethod
    def blank(cls, data: Data, count: int) -> "Params":
        """What a component keeps if it never gets a row: the first axis, and κ = 0."""
        zeros, axis = data.xp.zeros(count, data.dtype), data.xp.eye(1, data.dim, dtype=data.dtype)
        return cls(zeros, data.xp.broadcast_to(axis, (count, data.dim)), zeros, zeros)

    def exact(self) -> "Params":
        """With the exact normalizer and known directions, whatever the method and estimator."""
        return Params.of(self.weights, self.directions, self.kappa)

    def scorer(self, logits: FloatK | None = None) -> Scorer:
        """`logits`, if given, take the place of the weights' logarithms."""
        dim, slopes = self.directions.shape[1], self.kappa
        at_mode = (log_weights(self.weights) if logits is None else logits) + self.at_mode
        if self.posterior_kappa is not None:
            # An uncertain direction counts as its posterior mean, which is shorter than 1.
            loss = self.kappa * circular_variance(self.posterior_kappa, dim)
            slopes, at_mode = slopes - loss, at_mode - loss
        tight = is_tight(self.kappa * (self.weights > 0), dim)
        return Scorer(self.directions, slopes, at_mode, tight)


def concentration_cap(data: Data, options: Options) -> Scalar:
    cap = np.asarray((data.dim - 1) / finest_spread(data.rows), data.dtype)
    if options.max_concentration is None:
        return cap
    return data.xp.minimum(cap, data.xp.asarray(options.max_concentration, data.dtype))


def at_cap(data: Data, params: Params, options: Options) -> BoolK:
    held = (params.weights > 0) & (params.kappa >= concentration_cap(data, options))
    return held & (not options.fixed)


@partial(jax.jit, static_argnames=("dim", "method"))
def _approximation(r: jax.Array, dim: int, method: str) -> tuple[FloatK, FloatK]:
    """κ and `at_mode` by the paper's closed forms, or by Newton's method."""
    if method == "closed_form":
        kappa = approx.dpsi_2(r, dim)
        return kappa, kappa * (1 - r) + approx.closed_form_kl(r, dim)
    kappa = approx.dpsi_newton(r, dim, steps=3 if dim > 8 else 4, terms=48)
    return kappa, log_density_at_mode(kappa, dim)


def marginal_concentrations(data: Data, stats: Statistics, options: Options) -> FloatK:
    arrays = stats.counts * data.total_weight(), stats.lengths(), stats.spreads()
    counts, r, c = arrays if options.tied else (a[:, None] for a in arrays)
    kappa = marginal(counts, r, c, data.dim, concentration_cap(data, options))
    return data.xp.broadcast_to(kappa, stats.counts.shape)


def fixed_concentrations(data: Data, options: Options) -> FloatK:
    return data.xp.broadcast_to(data.xp.asarray(options.concentration, data.dtype), options.count)


def _concentrations(
    data: Data, stats: Statistics, weights: FloatK, r: FloatK, options: Options
) -> tuple[FloatK, FloatK]:
    """κ and `at_mode`."""
    xp, dim, c, cap = data.xp, data.dim, stats.spreads(), concentration_cap(data, options)
    if options.fixed:
        kappa = fixed_concentrations(data, options)
    elif options.estimator == "marginal":
        kappa = marginal_concentrations(data, stats, options)
    else:
        if options.tied:
            r, c = (xp.broadcast_to(a, weights.shape) for a in pool(weights, r, c))
        kappa = maximum_likelihood(r, c, dim, cap, "ode" if options.method == "ode" else "table")
    exact = kappa, log_density_at_mode(kappa, dim)
    if options.fixed or options.method in ("table", "ode"):
        return exact
    # The approximations know r alone, which says too little of a tight cluster.
    usable = (c > tight_spread(c.dtype)) & (kappa < cap)
    rough = call(partial(_approximation, dim=dim, method=options.method), xp.where(usable, r, 0.5))
    return xp.where(usable, rough[0], exact[0]), xp.where(usable, rough[1], exact[1])


def maximize(data: Data, stats: Statistics, previous: Params, options: Options) -> Params:
    """The best parameters for these statistics.

    A component that is empty or lighter than `min_weight` gets weight 0 and keeps its
    direction, and its concentration unless that is tied.
    """
    xp, norms = data.xp, stats.norms()
    dead = stats.counts < EMPTY
    if options.min_weight is not None:
        dead |= stats.counts < xp.minimum(options.min_weight, stats.counts.max())
    weights = counts = xp.where(dead, 0, stats.counts)
    if options.min_weight is not None:
        weights = counts / counts.sum()
    else:  # An empty component's weight is 0, but it may still have a derivative.
        weights = with_value(dead, 0, stats.counts)

    lost = dead | (norms == 0)
    directions = stats.sums * (1 / xp.where(lost, 1, norms))[:, None]
    directions = replace_rows(directions, lost, previous.directions)
    if options.kmeans:
        return Params.of_centers(directions)

    stats, r = stats._replace(counts=counts), xp.where(dead, 0, norms / xp.where(dead, 1, counts))
    kappa, at_mode = _concentrations(data, stats, xp.where(dead, 0, weights), r, options)
    if not (options.tied or options.fixed):
        kappa = xp.where(dead, previous.kappa, kappa)
        at_mode = xp.where(dead, previous.at_mode, at_mode)
    params = Params(weights, directions, kappa, at_mode)
    return with_posterior(data, params, counts * r, options)


def with_posterior(data: Data, params: Params, resultants: FloatK, options: Options) -> Params:
    """Given ‖S‖/N of each component, its direction's posterior is vMF(κS)."""
    if options.estimator == "ml":
        return params
    return params._replace(posterior_kappa=params.kappa * resultants * data.total_weight())
