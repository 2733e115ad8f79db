"""Soft EM with quasi-Newton steps, which reaches the optimum where components overlap.

There a plain step from θ to EM(θ) is very short, and gains little although the optimum is far. But
the residual EM(θ) − θ is the natural gradient of the likelihood, in the metric of the Fisher
information of the complete data. So L-BFGS in that metric can lengthen and turn the step, at no
further pass over the rows. The squared length of the residual is in nats for each row, and unlike
a difference of two likelihoods it does not cancel. So it also says when to stop.

There are two safeguards:

- A step may take a weight or a κ only so far beyond where EM would.
- A step that loses likelihood is refused and shortened, and in the end replaced by EM's.

References:
    Jamshidian and Jennrich (1997), "Acceleration of the EM algorithm by using quasi-Newton
    methods".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.control import select
from vmfjax._em import coordinates
from vmfjax._em.em import gain_of, scored
from vmfjax._em.iterate import Initial, Run, drops_a_component
from vmfjax._em.lbfgs import Memory
from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.priors import Imagined
from vmfjax._em.stopping import Stopping
from vmfjax._rows.data import Data
from vmfjax._types import Array, Count, Flag, Scalar


class Search(NamedTuple):
    """What the line search and L-BFGS have learnt."""

    memory: Memory
    length: Scalar  # It multiplies the next step.
    n_refused: Count  # In a row.

    def begun_again(self, wanted: Flag) -> "Search":
        where = namespace(self.length).where
        memory = self.memory._replace(n_pairs=where(wanted, 0, self.memory.n_pairs))
        return Search(memory, where(wanted, 1, self.length), where(wanted, 0, self.n_refused))


class PlainStep(NamedTuple):
    """EM's own step from a point."""

    target: Params
    imagined: Imagined
    residual: Array
    metric: Array

    @classmethod
    def of(cls, data: Data, run: Run, model: Model) -> "PlainStep":
        target, imagined = model.m_step_and_imagined(run.stats, run.params, data.summary())
        metric = coordinates.fisher_metric(data, run, imagined, model)
        return cls(target, imagined, coordinates.residual(data, run.params, target, metric), metric)

    def slope(self, step: Array) -> Scalar:
        """What `step` gains, to first order, in nats for each row."""
        return (self.residual * self.metric * step).sum()


class State(NamedTuple):
    run: Run  # The last point that was accepted.
    em: PlainStep  # From that point.
    search: Search
    proposal: Params  # The point that the next pass scores.
    plain: Flag  # Whether that is EM's own step, which is never refused.


@dataclass(frozen=True)
class AcceleratedEM:
    """Soft EM by L-BFGS. It stops when the next step promises less than the tolerance."""

    data: Data
    model: Model
    stopping: Stopping

    def init(self, start: Initial) -> State:
        data, model, xp = self.data, self.model, self.data.xp
        run = Run.before(start, data, model)
        params = run.params
        if not isinstance(start, Params):
            params = model.m_step(start, params, data.summary())
        zeros = xp.zeros_like(coordinates.difference(params, params))
        em, search = (
            PlainStep(params, Imagined(zeros[:, 0], zeros[:, 0]), zeros, zeros),
            Search(Memory.empty(zeros), xp.ones((), data.dtype), xp.asarray(0, np.int32)),
        )
        return State(run=run, em=em, search=search, proposal=params, plain=xp.asarray(True))

    def step(self, state: State) -> State:
        new = scored(self.data, state.proposal, state.run.n_iter + 1, self.model)
        return self._propose(self._judge(state, new))

    def terminate(self, state: State) -> Flag:
        return state.run.is_over(self.stopping)

    def _judge(self, state: State, new: Run) -> State:
        """Accept or refuse the step to `new`, and learn from it in either case."""
        data, xp, old, search = self.data, self.data.xp, state.run, state.search
        em = PlainStep.of(data, new, self.model)
        step = coordinates.difference(new.params, old.params)
        before, after = state.em.slope(step), em._replace(metric=state.em.metric).slope(step)
        # Where rounding hides the gain, the mean of the slopes at both ends still tells its sign.
        gain = gain_of(old, new, state.em.imagined, self.model)
        error = coordinates.objective_error(data, old.params, self.model)
        accepted = state.plain | (gain > error) | ((gain > -error) & (before + after > 0))

        # A slope that falls corrects the model. One that rises, as near a saddle, calls for a
        # longer step. A step that is refused and teaches nothing calls for a shorter one.
        concave = (before > after) & ~drops_a_component(old.params, new.params)
        length = xp.where(concave, 1, xp.where(accepted, 2 * search.length, 0.25))
        search = Search(
            memory=search.memory.with_pair(concave, step, state.em.residual - em.residual),
            length=length.astype(data.dtype),
            n_refused=xp.where(accepted, 0, search.n_refused + 1),
        )
        run, em = select(accepted, (new, em), (old, state.em))
        return state._replace(run=run._replace(n_iter=new.n_iter), em=em, search=search)

    def _propose(self, state: State) -> State:
        """Choose the next step, and test for convergence by what it promises."""
        data, model, xp, run, em = self.data, self.model, self.data.xp, state.run, state.em
        # The first step may impose the constraints, so L-BFGS must not learn from it.
        dropping = drops_a_component(run.params, em.target)
        plain = (run.n_iter <= 1) | dropping | (state.search.n_refused > 1)
        plain |= (self.stopping.tol == 0) | (not model.maximizes)
        search = state.search.begun_again(plain)
        step = search.length * search.memory.direction(em.residual, em.metric)
        proposal = coordinates.moved(data, em.target, step - em.residual, model)

        promise = xp.maximum(em.slope(em.residual), em.slope(step))
        # The promise says less for a plain step, or if the last was refused or met a rising slope.
        doubtful = plain | (state.search.length != 1) | (state.search.n_refused > 0)
        promise = xp.where(doubtful, 100 * promise, promise)
        converged = self.stopping.is_negligible(promise, data, run.params, run.stats)
        return state._replace(
            run=run._replace(converged=converged & (run.n_iter > 0) & ~dropping),
            search=search,
            proposal=select(plain, em.target, proposal),
            plain=plain,
        )
