"""Bregman EM for a mixture of von Mises-Fisher distributions.

Component k has the weight w_k, the mean parameter μ_k and the natural parameter η_k. With Ψ the
negative entropy, its density is exp(Ψ(μ_k) + η_k·(x − μ_k)). EM alternates two steps:

    E-step:  γ_nk ∝ w_k exp(Ψ(μ_k) + η_k·(x_n − μ_k))
    M-step:  w_k ∝ Σ_n γ_nk,    μ_k = Σ_n γ_nk x_n / Σ_n γ_nk,    η_k = ∇Ψ(μ_k)

So in mean parameters the M-step is an average. ∇Ψ(μ) points along μ, and its length is the
concentration κ = ψ′(r), where r = ‖μ‖.

The responsibilities γ are never stored. The E-step visits the rows a block at a time, and returns
only the sums that the M-step needs. `data.xp` is NumPy for concrete rows, and `jax.numpy` under a
trace. Where components overlap these steps are very short, and `accelerated` lengthens them.
`priors` describes the imagined rows that the M-step may add.

References:
    Banerjee et al. (2005), "Clustering with Bregman divergences".
    Nonnenmacher and Sahani (2024), arXiv:2404.07358.
"""

from dataclasses import dataclass
from typing import NamedTuple

from vmfjax._backend import namespace, scoped, stop_gradient
from vmfjax._backend.arrays import replace_rows, segment_sum
from vmfjax._backend.control import select
from vmfjax._distribution.concentration import capped_dpsi, pool
from vmfjax._em import centered
from vmfjax._em.assignment import argmax_and_max, weighted_softmax
from vmfjax._em.distances import Centers
from vmfjax._em.iterate import Run, Start, has_same_partition
from vmfjax._em.options import Options
from vmfjax._em.parameters import (
    Params,
    concentration_cap,
    other_concentrations,
    surviving_weights,
    with_posterior,
)
from vmfjax._em.priors import Shrinkage, log_prior, with_prior
from vmfjax._em.scores import ByProduct, Form, Scorer
from vmfjax._em.statistics import EMPTY, Statistics, Sums
from vmfjax._em.stopping import Stopping
from vmfjax._radial.log_partition import kl_to_uniform, log_density_at_mode
from vmfjax._rows.base import Block, SumKernel
from vmfjax._rows.data import Data, RowSummary
from vmfjax._types import Count, Flag, FloatK, FloatN, Scalar


class State(NamedTuple):
    run: Run
    keeps_params: Flag  # Whether the next pass scores a given start as it is, with no M-step.


@dataclass(frozen=True)
class EM:
    """Plain EM, soft or hard. It stops when a step gains little."""

    data: Data
    options: Options
    stopping: Stopping

    def init(self, start: Start) -> State:
        given = self.data.xp.asarray(isinstance(start, Params))
        return State(run=Run.before(start, self.data, self.options), keeps_params=given)

    def step(self, state: State) -> State:
        data, options, old = self.data, self.options, state.run
        params = m_step(old.stats, old.params, options, data.summary())
        params = select(state.keeps_params, old.params, params)
        new = scored(data, params, old.n_iter + 1, options)
        new = new._replace(converged=self._has_converged(old, new))
        return State(run=new, keeps_params=data.xp.asarray(False))

    def terminate(self, state: State) -> Flag:
        return state.run.is_over(self.stopping)

    def _has_converged(self, old: Run, new: Run) -> Flag:
        data, options, gain = self.data, self.options, gain_of(self.data, old, new, self.options)
        # Exact EM cannot fall except by rounding, so a fall means that it is finished. But the
        # first step may impose constraints, and dropping a component has a price.
        monotone = options.maximizes & (new.n_iter > 1)
        if options.min_weight is not None:
            monotone &= (new.params.weights > 0).sum() == (old.params.weights > 0).sum()
        gain = data.xp.where(monotone, gain, abs(gain))
        small = self.stopping.is_negligible(gain, data, new.params, new.stats)
        return small | (monotone & has_same_partition(old, new)) if options.hard else small


@scoped("e_step")
def e_step(data: Data, scorer: Scorer, hard: bool = False) -> Statistics:
    """The rows' sufficient statistics, weighted by responsibility.

    `scorer` holds the mixture. It overestimates the scatter of a tight cluster that is far from its
    component's direction; `centered_e_step` does not.
    """

    def with_form(form: Form, width: int) -> Statistics:
        sums = data.sum_blocks(block_kernel(form, hard), form, width)
        return sums.statistics(form.origins)  # This divides by the rows' total weight.

    return scorer.apply(data, with_form).at(slice(scorer.n_components))


def _soft_sums(x: Block, weight: FloatN, _: None, form: ByProduct) -> Sums:
    """The E-step for one block of rows `x`, each of which counts `weight` times."""
    # The exponent above is x·η + bias, with bias = log w + Ψ(μ) − η·μ.
    scores = x.matmul(form.natural)
    scores += form.bias[None]
    responsibilities, counts, log_density = weighted_softmax(scores, form.factors, weight)  # γ, Σ γ
    sums = x.rmatmul(responsibilities)  # Σ γ x
    return Sums(counts, sums, squares=counts, objective=(weight * log_density).sum())


def _hard_sums(x: Block, weight: FloatN, _: None, form: ByProduct) -> Sums:
    """The same with γ = 1 for each row's best component, and 0 for the others."""
    labels, best = argmax_and_max(form.scores(x))
    counts = segment_sum(weight, labels, len(form.bias))
    sums = x.segment_sum(labels, weight, len(form.bias))
    return Sums(counts, sums, squares=counts, objective=(weight * best).sum())


@scoped("m_step")
def m_step(stats: Statistics, previous: Params, options: Options, rows: RowSummary) -> Params:
    """The best parameters for these statistics.

    A component that is empty or lighter than `min_weight` gets weight 0, unless the weights are
    equal. It keeps its `previous` direction, and its concentration unless that is tied or fixed.
    The background keeps its direction too, and has κ = 0.
    """
    xp, dim, stats = namespace(stats.sums), stats.sums.shape[-1], with_prior(stats, options, rows)
    dead, weights = surviving_weights(stats.weights, options)  # w ∝ Σ γ
    unused = dead | options.is_background if options.background else dead
    stats = stats._replace(weights=xp.where(unused, 0, stats.weights))

    # The mean μ = Σ γ x / Σ γ is held as its direction and its length r.
    norms = stats.norms()
    undirected = unused | (norms == 0)
    directions = stats.sums * (1 / xp.where(undirected, 1, norms))[..., None]
    directions = replace_rows(directions, undirected, previous.directions)
    if options.kmeans:
        return Params.of_centers(directions)
    lengths = xp.where(unused, 0, norms / xp.where(unused, 1, stats.weights))

    # κ = ψ′(r). The variance 1 − r² is passed too, since r rounds to 1 for a tight cluster.
    r, variance, cap = lengths, stats.variances(), concentration_cap(rows, options)
    if options.tied:
        shares = xp.where(unused, 0, weights)
        pooled = pool(
            shares / xp.maximum(shares.sum(), EMPTY) if options.background else shares, r, variance
        )
        r, variance = (xp.broadcast_to(a[..., None], r.shape) for a in pooled)
    elif options.shrinks:
        shrinkage = Shrinkage.of(stats.weights, r, variance, options, rows)
        r, variance = shrinkage.apply(stats.weights, r, variance)
    at_mode: FloatK
    if options.is_exact_maximum_likelihood:
        kappa = capped_dpsi(r, variance, dim, cap, options.method)
        at_mode = log_density_at_mode(kappa, dim)
    else:
        kappa, at_mode = other_concentrations(stats, r, variance, options, rows)

    if not (options.tied or options.fixed):
        kappa = xp.where(dead, previous.kappa, kappa)
        at_mode = xp.where(dead, previous.at_mode, at_mode)
    if options.background:
        kappa, at_mode = (xp.where(options.is_background, 0, a) for a in (kappa, at_mode))
    if options.equal_weights:
        weights = xp.full_like(weights, 1 / weights.shape[-1])
    params = Params(weights, directions, kappa, at_mode)
    return with_posterior(params, stats.weights * lengths, options, rows)


def scored(data: Data, params: Params, n_iter: Count, options: Options) -> Run:
    """A run at `params`, after an E-step under them."""
    stats = e_step(data, params.scorer(), options.hard)
    objective, no = objective_of(data, params, stats, options), data.xp.asarray(False)
    return Run(params=params, stats=stats, objective=objective, n_iter=n_iter, converged=no)


def objective_of(data: Data, params: Params, stats: Statistics, options: Options) -> Scalar:
    """What a fit maximizes, given an E-step under `params`."""
    objective = stats.objective
    if options.prior is not None:
        objective = objective + log_prior(params.scorer(), options, data.summary())
    if params.posterior_kappa is not None:
        price = kl_to_uniform(params.posterior_kappa, data.dim).sum()
        objective = objective - price / data.total_weight()
    return objective


def gain_of(data: Data, old: Run, new: Run, options: Options) -> Scalar:
    """What the step to `new` has gained. The rows of the shrinkage count as they were at `old`."""
    gain, rows = new.objective - old.objective, data.summary()
    if not (options.shrinks and options.maximizes):
        return gain
    changes = new.params.kappa - old.params.kappa, new.params.at_mode - old.params.at_mode
    return gain + Shrinkage.after(old.stats, options, rows).log_density(*changes)


def block_kernel(form: Form, hard: bool) -> SumKernel:
    """The E-step for a block. For tight clusters, `centered` has the same two with more digits."""
    if isinstance(form, ByProduct):
        return _hard_sums if hard else _soft_sums
    return centered.hard_sums if hard else centered.soft_sums


def centered_e_step(data: Data, scorer: Scorer, hard: bool = False) -> Statistics:
    """`e_step`; and if any cluster is tight, a second pass that is centered on their means."""
    stats = e_step(data, scorer, hard)
    if not data.rows.supports_centering:
        return stats

    def again() -> Statistics:
        means = Centers.of(data, stop_gradient(stats.means()))
        form = scorer.by_distance(data)._replace(means=means)
        sums = data.sum_blocks(block_kernel(form, hard), form, 2 * means.width)
        return sums.statistics(form.origins)

    return data.if_tight(stats.any_tight(), again, lambda: stats)
