"""The M-step's κ where it is not ψ′(r): a fixed one, the marginal estimate, or an approximation."""

from functools import partial

import jax

from vmfjax import approx
from vmfjax._backend import call, namespace
from vmfjax._distribution.concentration import capped_dpsi, marginal
from vmfjax._em.distances import tight_variance
from vmfjax._em.options import Options
from vmfjax._em.parameters import concentration_cap
from vmfjax._em.statistics import Statistics
from vmfjax._radial.log_partition import log_density_at_mode
from vmfjax._rows.data import RowSummary
from vmfjax._types import FloatK


def fixed_concentrations(stats: Statistics, options: Options) -> FloatK:
    """The caller's κ, with one for each cluster."""
    xp, like = namespace(stats.weights), stats.weights
    return xp.broadcast_to(xp.asarray(options.concentration, like.dtype), like.shape)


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


def concentrations(
    stats: Statistics, r: FloatK, variance: FloatK, options: Options, rows: RowSummary
) -> tuple[FloatK, FloatK]:
    """κ and the log density at the mode. If κ is tied, `r` and `variance` are already pooled."""
    xp, dim, cap = namespace(r), rows.dim, concentration_cap(rows, options)
    if options.fixed:
        kappa = fixed_concentrations(stats, options)
    elif options.estimator == "marginal":
        kappa = marginal_concentrations(stats, options, rows)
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
