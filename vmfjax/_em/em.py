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
The M-step is `Model.m_step`, since it must obey what the caller has asked of the mixture.

References:
    Banerjee et al. (2005), "Clustering with Bregman divergences".
    Nonnenmacher and Sahani (2024), arXiv:2404.07358.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmfjax._backend import scoped, stop_gradient
from vmfjax._backend.arrays import segment_sum
from vmfjax._backend.control import select
from vmfjax._em import centered
from vmfjax._em.assignment import argmax_and_max, weighted_softmax
from vmfjax._em.distances import Centers
from vmfjax._em.iterate import Initial, Run, drops_a_component, has_same_partition
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.priors import Imagined
from vmfjax._em.scores import ByProduct, Form, Scorer
from vmfjax._em.statistics import Statistics, Sums
from vmfjax._em.stopping import Stopping
from vmfjax._rows.base import Block, SumKernel
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, FloatKD, FloatN, Scalar


class State(NamedTuple):
    run: Run
    keeps_params: Flag  # Whether the next pass scores a given start as it is, with no M-step.


@dataclass(frozen=True)
class EM:
    """Plain EM, soft or hard. It stops when a step gains little."""

    data: Data
    model: Model
    stopping: Stopping

    def init(self, start: Initial) -> State:
        given = self.data.xp.asarray(isinstance(start, Params))
        return State(run=Run.before(start, self.data, self.model), keeps_params=given)

    def step(self, state: State) -> State:
        data, model, old = self.data, self.model, state.run
        params, imagined = model.m_step_and_imagined(old.stats, old.params, data.summary())
        params = select(state.keeps_params, old.params, params)
        new = scored(data, params, old.n_iter + 1, model)
        new = new._replace(converged=self._has_converged(old, new, imagined))
        return State(run=new, keeps_params=data.xp.asarray(False))

    def terminate(self, state: State) -> Flag:
        return state.run.is_over(self.stopping)

    def _has_converged(self, old: Run, new: Run, imagined: Imagined) -> Flag:
        data, model, gain = self.data, self.model, gain_of(old, new, imagined, self.model)
        # Exact EM cannot fall except by rounding, so a fall means that it is finished. But the
        # first step may impose constraints, and dropping a component has a price.
        monotone = model.maximizes & (new.n_iter > 1) & ~drops_a_component(old.params, new.params)
        gain = data.xp.where(monotone, gain, abs(gain))
        small = self.stopping.is_negligible(gain, data, new.params, new.stats)
        return small | (monotone & has_same_partition(old, new)) if model.hard else small


@scoped("e_step")
def e_step(data: Data, scorer: Scorer, hard: bool = False) -> Statistics:
    """The rows' sufficient statistics, weighted by responsibility.

    `scorer` holds the mixture. It overestimates the scatter of a tight cluster that is far from its
    component's direction; `centered_e_step` does not.
    """

    def with_form(form: Form, width: int) -> tuple[Sums, FloatKD | None]:
        sums = data.sum_blocks(block_kernel(form, hard), form, width, data.copies)
        if form.origins is None and data.xp is not np and data.rows.supports_centering:
            return sums, data.xp.zeros_like(sums.offsets)  # Both compiled forms must have origins.
        return sums, form.origins

    sums, origins = scorer.apply(data, with_form)
    stats = sums.statistics(origins)  # This divides by the rows' total weight.
    return stats.at(slice(scorer.n_components))


def _soft_sums(x: Block, weight: FloatN, copies: FloatN | None, form: ByProduct) -> Sums:
    """The E-step for one block of rows `x`, each of which counts `weight` times."""
    # The exponent above is x·η + bias, with bias = log w + Ψ(μ) − η·μ.
    scores = x.matmul(form.natural)
    scores += form.bias[None]
    responsibilities, counts, log_density = weighted_softmax(scores, form.factors, weight)  # γ, Σ γ
    sums = x.rmatmul(responsibilities)  # Σ γ x
    found = Sums(counts, sums, squares=counts, objective=(weight * log_density).sum())
    return found.with_soft_repeats(responsibilities, copies)


def _hard_sums(x: Block, weight: FloatN, copies: FloatN | None, form: ByProduct) -> Sums:
    """The same with γ = 1 for each row's best component, and 0 for the others."""
    labels, best = argmax_and_max(form.scores(x))
    counts = segment_sum(weight, labels, len(form.bias))
    sums = x.segment_sum(labels, weight, len(form.bias))
    found = Sums(counts, sums, squares=counts, objective=(weight * best).sum())
    return found.with_hard_repeats(labels, weight, copies)


def scored(data: Data, params: Params, n_iter: Count, model: Model) -> Run:
    """A run at `params`, after an E-step under them."""
    stats = e_step(data, params.scorer(), model.hard)
    objective, no = model.objective(params, stats, data.summary()), data.xp.asarray(False)
    return Run(params=params, stats=stats, objective=objective, n_iter=n_iter, converged=no)


def gain_of(old: Run, new: Run, imagined: Imagined, model: Model) -> Scalar:
    """What the step to `new` has gained, with the rows that were `imagined` at `old`."""
    gain = new.objective - old.objective
    if not model.maximizes:
        return gain
    changes = new.params.kappa - old.params.kappa, new.params.at_mode - old.params.at_mode
    return gain + imagined.gain(*changes)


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
