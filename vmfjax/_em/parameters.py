"""A mixture's parameters as the engine holds them."""

from functools import partial
from typing import NamedTuple

import jax

from vmfjax import approx
from vmfjax._backend import namespace
from vmfjax._backend.placement import call
from vmfjax._em.assignment import log_weights
from vmfjax._em.distances import is_tight, tight_variance
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Spread, Statistics
from vmfjax._radial.log_partition import (
    circular_variance,
    log_density_at_mode,
)
from vmfjax._rows.data import Data
from vmfjax._types import BoolK, FloatK, FloatKD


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
        return cls(weights, directions, kappa, log_density_at_mode(kappa, directions.shape[-1]))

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
        return Statistics.of(weights=w, sums=self.directions, objective=0 * w[0], scatter=w)

    def exact(self) -> "Params":
        """With the exact normalizer and known directions, whatever the method and estimator."""
        return Params.of(self.weights, self.directions, self.kappa)

    def scorer(self, logits: FloatK | None = None) -> Scorer:
        """The scores of the E-step. `logits`, if given, replace the weights' logarithms."""
        dim, slopes = self.directions.shape[-1], self.kappa
        at_mode = (log_weights(self.weights) if logits is None else logits) + self.at_mode
        if self.posterior_kappa is not None:
            # An uncertain direction counts as its posterior mean, which is shorter than 1.
            loss = self.kappa * circular_variance(self.posterior_kappa, dim)
            slopes, at_mode = slopes - loss, at_mode - loss
        tight = is_tight(self.kappa * (self.weights > 0), dim)
        return Scorer(self.directions, slopes, at_mode, tight)


@partial(jax.jit, static_argnames=("dim", "method"))
def _approximation(r: jax.Array, dim: int, method: str) -> tuple[FloatK, FloatK]:
    """κ and the log density at the mode, by the paper's closed forms or by Newton's method."""
    if method == "closed_form":
        kappa = approx.dpsi_2(r, dim)
        return kappa, kappa * (1 - r) + approx.closed_form_kl(r, dim)
    kappa = approx.dpsi_newton(r, dim, steps=3 if dim > 8 else 4, terms=48)
    return kappa, log_density_at_mode(kappa, dim)


def approximated(
    kappa: FloatK, spread: Spread, wanted: BoolK, dim: int, method: str
) -> tuple[FloatK, FloatK]:
    """That approximation in place of the exact `kappa`, where it is `wanted`.

    It knows r alone, which says too little about a tight cluster. So that keeps the exact values.
    """
    r = spread.length
    xp, usable = namespace(r), wanted & (spread.variance > tight_variance(r.dtype))
    rough = call(partial(_approximation, dim=dim, method=method), xp.where(usable, r, 0.5))
    exact = kappa, log_density_at_mode(kappa, dim)
    return xp.where(usable, rough[0], exact[0]), xp.where(usable, rough[1], exact[1])
