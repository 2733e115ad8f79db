"""A mixture's parameters as the engine holds them, and the M-step's rules for weights and κ."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from vmfjax import approx
from vmfjax._backend import is_traced, namespace, stop_gradient
from vmfjax._backend.placement import call
from vmfjax._distribution.concentration import capped_dpsi, marginal
from vmfjax._em.assignment import log_weights
from vmfjax._em.distances import finest_variance, is_tight, tight_variance
from vmfjax._em.options import Options
from vmfjax._em.priors import Shrinkage, prior_shares
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import EMPTY, Statistics
from vmfjax._masking import with_value, zero_valued
from vmfjax._radial.log_partition import (
    circular_variance,
    log_density_at_mode,
    mean_length,
    moments,
)
from vmfjax._rows.data import Data, RowSummary
from vmfjax._types import BoolK, Flag, FloatK, FloatKD, Scalar


class Params(NamedTuple):
    """Weights w, and natural parameters η = κ × direction."""

    weights: FloatK
    directions: FloatKD
    kappa: FloatK
    # The log density at the mode over the uniform density. `method="closed_form"` approximates it.
    at_mode: FloatK
    # For the marginal estimator, the concentration of each direction's posterior.
    posterior_kappa: FloatK | None = None

    @classmethod
    def of(cls, weights: FloatK, directions: FloatKD, kappa: FloatK) -> "Params":
        return cls(weights, directions, kappa, log_density_at_mode(kappa, directions.shape[1]))

    @classmethod
    def of_centers(cls, directions: FloatKD) -> "Params":
        """For k-means, in which only the directions count."""
        ones = namespace(directions).ones(len(directions), directions.dtype)
        return cls(ones, directions, ones, ones)

    @classmethod
    def blank(cls, data: Data, count: int) -> "Params":
        """What a component keeps if it never gets a row: the first axis, and κ = 0."""
        zeros, axis = data.xp.zeros(count, data.dtype), data.xp.eye(1, data.dim, dtype=data.dtype)
        return cls(zeros, data.xp.broadcast_to(axis, (count, data.dim)), zeros, zeros)

    def statistics(self) -> Statistics:
        """A placeholder for the statistics of these components, before any pass."""
        w = self.weights
        return Statistics(weights=w, sums=self.directions, objective=0 * w[0], scatter=w)

    def exact(self) -> "Params":
        """With the exact normalizer and known directions, whatever the method and estimator."""
        return Params.of(self.weights, self.directions, self.kappa)

    def scorer(self, logits: FloatK | None = None) -> Scorer:
        """The scores of the E-step. `logits`, if given, replace the weights' logarithms."""
        dim, slopes = self.directions.shape[1], self.kappa
        at_mode = (log_weights(self.weights) if logits is None else logits) + self.at_mode
        if self.posterior_kappa is not None:
            # An uncertain direction counts as its posterior mean, which is shorter than 1.
            loss = self.kappa * circular_variance(self.posterior_kappa, dim)
            slopes, at_mode = slopes - loss, at_mode - loss
        tight = is_tight(self.kappa * (self.weights > 0), dim)
        return Scorer(self.directions, slopes, at_mode, tight)


def surviving_weights(weights: FloatK, options: Options) -> tuple[BoolK, FloatK]:
    """Which components are empty or lighter than `min_weight`, and the weights with 0 for those."""
    if options.prior is not None:
        weights = weights / weights.sum()
    xp, dead = namespace(weights), weights < EMPTY
    if options.min_weight is None:
        return dead, with_value(dead, 0, weights)  # A weight of 0 may still have a derivative.
    dead |= weights < xp.minimum(options.min_weight, weights.max())
    weights = xp.where(dead, 0, weights)
    return dead, weights / weights.sum()


def concentration_cap(rows: RowSummary, options: Options) -> Scalar:
    """The largest κ that the precision of the rows and `max_concentration` allow."""
    xp, finest = namespace(rows.total_weight), np.asarray(finest_variance(rows), rows.dtype)
    if options.prior is not None:  # Its sums are not centered, so its share is resolved less well.
        added = stop_gradient(prior_shares(options, rows)[0].sum())
        coarse = finest_variance(rows._replace(supports_centering=False))
        finest = xp.maximum(finest, coarse * added / (1 + added))
    cap = (rows.dim - 1) / finest
    if options.max_concentration is None:
        return cap
    return xp.minimum(cap, xp.asarray(options.max_concentration, rows.dtype))


def at_cap(params: Params, options: Options, rows: RowSummary) -> BoolK:
    """For each component, whether the cap held its κ back."""
    held = (params.weights > 0) & (params.kappa >= concentration_cap(rows, options))
    return held & (not options.fixed)


def with_posterior(params: Params, norms: FloatK, options: Options, rows: RowSummary) -> Params:
    """For the marginal estimator, add the posterior of each direction.

    That is vMF(κS), where S is the sum of the component's rows. `norms` are ‖S‖/N.
    """
    if options.estimator == "ml":
        return params
    return params._replace(posterior_kappa=params.kappa * norms * rows.total_weight)


def scorer_of(data: Data, params: Params, options: Options, tight: Flag | None = None) -> Scorer:
    """For k-means, `tight` says whether to use exact distances, if the loop has found that out."""
    return Scorer.of_centers(data, params.directions, tight) if options.kmeans else params.scorer()


def fixed_concentrations(stats: Statistics, options: Options) -> FloatK:
    """The caller's κ, with one for each cluster."""
    xp, like = namespace(stats.weights), stats.weights
    kappa = xp.broadcast_to(xp.asarray(options.concentration, like.dtype), like.shape)
    return xp.where(options.is_background, 0, kappa) if options.background else kappa


def marginal_concentrations(stats: Statistics, options: Options, rows: RowSummary) -> FloatK:
    """The κ that is most likely once the directions are integrated out."""
    arrays = stats.weights * rows.total_weight, stats.lengths(), stats.variances()
    counts, r, variance = arrays if options.tied else (a[..., None] for a in arrays)
    kappa = marginal(counts, r, variance, rows.dim, concentration_cap(rows, options))
    return namespace(kappa).broadcast_to(kappa[..., None], r.shape) if options.tied else kappa


@partial(jax.jit, static_argnames=("dim", "method"))
def _approximation(r: jax.Array, dim: int, method: str) -> tuple[FloatK, FloatK]:
    """κ and the log density at the mode, by the paper's closed forms or by Newton's method."""
    if method == "closed_form":
        kappa = approx.dpsi_2(r, dim)
        return kappa, kappa * (1 - r) + approx.closed_form_kl(r, dim)
    kappa = approx.dpsi_newton(r, dim, steps=3 if dim > 8 else 4, terms=48)
    return kappa, log_density_at_mode(kappa, dim)


def other_concentrations(
    stats: Statistics, r: FloatK, variance: FloatK, options: Options, rows: RowSummary
) -> tuple[FloatK, FloatK]:
    """κ where it is not ψ′(r), and the log density at the mode. If it is tied, `r` is pooled."""
    xp, dim, cap = namespace(r), rows.dim, concentration_cap(rows, options)
    if options.fixed:
        kappa = fixed_concentrations(stats, options)
    elif options.estimator == "marginal":
        kappa = marginal_concentrations(stats, options, rows)
        if options.shrinks:  # The rows' own spreads are biased, so those of this κ are pooled.
            spreads = mean_length(kappa, dim), moments(kappa, dim).c
            shrinkage = Shrinkage.of(stats.weights, *spreads, options, rows)
            kappa = capped_dpsi(*shrinkage.apply(stats.weights, *spreads), dim, cap)
    else:
        # The approximations know r alone, which says too little about a tight cluster. So such a
        # cluster gets the exact values.
        kappa = capped_dpsi(r, variance, dim, cap)
        usable = (variance > tight_variance(r.dtype)) & (kappa < cap)
        approximate = partial(_approximation, dim=dim, method=options.method)
        rough_kappa, rough_at_mode = call(approximate, xp.where(usable, r, 0.5))
        at_mode = xp.where(usable, rough_at_mode, log_density_at_mode(kappa, dim))
        return xp.where(usable, rough_kappa, kappa), at_mode
    return kappa, log_density_at_mode(kappa, dim)


def tilt_of(params: Params, stats: Statistics, options: Options) -> FloatKD:
    """The `Parameters.tilt` of an M-step, which found `params` from `stats`."""
    own_kappa = not options.fixed and (not options.tied or options.n_components == 1)
    if not (is_traced(stats) and own_kappa and options.estimator == "ml"):
        return namespace(params.directions).zeros_like(params.directions)
    # Where a component's rows cancel, κ = 0, and η = D μ to second order.
    cancelled = (params.kappa == 0) & (params.weights > 0)
    cancelled = cancelled & ~options.is_background if options.background else cancelled
    natural = params.directions.shape[-1] * zero_valued(stats.means())
    return jnp.where(cancelled[..., None], natural, 0)
