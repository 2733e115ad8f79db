"""Soft EM with quasi-Newton steps, which reaches the optimum where components overlap.

There a plain step from θ to EM(θ) is very short, and gains little although the optimum is far. But
the residual EM(θ) − θ is the natural gradient of the likelihood, in the metric of the Fisher
information of the complete data. So L-BFGS in that metric can lengthen and turn the step, at no
further pass over the rows. The squared length of the residual is in nats for each row, and unlike
a difference of two likelihoods it does not cancel. So it also says when to stop.

There are three safeguards:

- A step may take a weight or a κ only so far beyond where EM would.
- A step that loses likelihood is refused and shortened, and in the end replaced by EM's.
- If a component collapses, the run goes back to its first step. It goes on by plain steps, and
  ends when they gain little. If they collapse it too, a run from the default start ends at that
  first step. Any other start may be far from a fit, so there the collapse stands.

References:
    Jamshidian and Jennrich (1997), "Acceleration of the EM algorithm by using quasi-Newton
    methods".
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmfjax._backend import namespace
from vmfjax._backend.arrays import dot, matmul, solve_triangular
from vmfjax._backend.control import select
from vmfjax._em import coordinates
from vmfjax._em.collapse import is_collapsed
from vmfjax._em.em import gains_little, m_step, scored
from vmfjax._em.iterate import Run, Start
from vmfjax._em.options import FEW_DIMENSIONS, Options
from vmfjax._em.parameters import Params
from vmfjax._rows.data import Data
from vmfjax._types import Array, BoolK, Count, Flag, Scalar

# The default `tol`, in nats for each row, and the factor by which it grows as the effort goes to 0.
TOLERANCE, LOOSENING = 1e-8, 1e4
MEMORY = 10  # L-BFGS remembers this many steps, in twice as many arrays of K × D.
MOST_PARAMETERS = 2**18  # With a larger K × D, those arrays would cost too much.
CHEAP_PASS = 2**26  # Up to this N × K × D, finishing a fit takes little time in any dimension.


def suits(data: Data, options: Options) -> bool:
    """Whether a fit is accelerated. If not, it takes plain steps until one gains little.

    By default a large fit in many dimensions is not, because its last steps only refine noise.
    Hard steps do not crawl, and the closed forms maximize no likelihood.
    """
    size = options.n_components * data.dim
    if options.plain or options.hard or options.method == "closed_form" or size > MOST_PARAMETERS:
        return False
    worthwhile = data.dim <= FEW_DIMENSIONS or data.size * size <= CHEAP_PASS
    return options.tol is not None or (worthwhile and options.effort > 0)


def _remembered(memory: Array, step: Array, fall: Array) -> Array:
    xp = namespace(step)
    return xp.concatenate([memory[1:], xp.stack([step, fall]).reshape(1, 2, -1)])


def _direction(memory: Array, gradient: Array, metric: Array) -> Array:
    """L-BFGS's step, with the inner product Σ metric × a × b. With no memory it is the `gradient`.

    The two triangular solves do what the two loops of the usual recursion do (Byrd, Nocedal and
    Schnabel, 1994).
    """
    xp, size = namespace(gradient), len(memory)
    vectors = xp.concatenate([memory.reshape(2 * size, -1), gradient.reshape(1, -1)])
    products = matmul(vectors * metric.reshape(1, -1), vectors.T)
    steps, falls = products[:-1:2], products[1::2]
    # The metric has changed since a pair was stored, so its curvature is checked again.
    identity, above = np.eye(size, dtype=memory.dtype), ~np.tri(size, k=-1, dtype=bool)
    curvatures = dot(steps[:, 1::2], identity)
    usable = curvatures > 0
    upper = xp.where(usable[:, None] & usable[None] & above, steps[:, 1::2], identity)
    alpha = solve_triangular(upper, usable * steps[:, -1], lower=False)
    rest = falls[:, -1] - matmul(falls[:, 1::2], alpha)
    beta = solve_triangular(upper.T, usable * (curvatures * alpha - rest), lower=True)
    change = matmul(xp.stack([beta, -alpha], axis=1).ravel(), vectors[:-1])
    return gradient + change.reshape(gradient.shape)


def _drops_a_component(old: Params, new: Params) -> Flag:
    return ((old.weights > 0) != (new.weights > 0)).any()


class Search(NamedTuple):
    """What the line search and L-BFGS have learnt."""

    memory: Array  # Pairs, oldest first: a step, and how much the gradient fell in it.
    length: Scalar  # It multiplies the next step.
    n_refused: Count  # In a row.


class PlainStep(NamedTuple):
    """EM's own step from a point."""

    target: Params
    residual: Array
    metric: Array

    @classmethod
    def of(cls, data: Data, run: Run, options: Options) -> "PlainStep":
        target = m_step(run.stats, run.params, options, data.summary())
        metric = coordinates.fisher_metric(data, run)
        return cls(target, coordinates.residual(data, run.params, target, metric), metric)

    def slope(self, step: Array) -> Scalar:
        """What `step` gains, to first order, in nats for each row."""
        return (self.residual * self.metric * step).sum()


class Checkpoint(NamedTuple):
    """A plain step that the run can take again."""

    target: Params
    objective: Scalar  # Before the step.
    n_iter: Count  # Before the step.
    sound: BoolK  # Which components had not collapsed after it.


class State(NamedTuple):
    run: Run  # The last point that was accepted.
    em: PlainStep  # From that point.
    search: Search
    proposal: Params  # The point that the next pass scores.
    plain: Flag  # Whether that is EM's own step, which is never refused.
    checkpoint: Checkpoint
    n_retreats: Count  # To this checkpoint. After one, the run takes only plain steps.
    stalled: Flag  # Whether it has ended short of a collapse.


@dataclass(frozen=True)
class AcceleratedEM:
    """Soft EM by L-BFGS. It stops when the next step promises less than the tolerance."""

    data: Data
    options: Options

    def init(self, start: Start) -> State:
        data, options, xp = self.data, self.options, self.data.xp
        run, no = Run.before(start, data, options), xp.asarray(False)
        params = run.params
        if not isinstance(start, Params):
            params = m_step(start, params, options, data.summary())
        zeros = xp.zeros_like(coordinates.difference(params, params))
        return State(
            run=run._replace(collapsing=xp.zeros(options.n_components, bool)),
            em=PlainStep(target=params, residual=zeros, metric=zeros),
            search=self._fresh_search(zeros),
            proposal=params,
            plain=~no,
            checkpoint=Checkpoint(
                target=params, objective=run.objective, n_iter=run.n_iter, sound=params.weights > 0
            ),
            n_retreats=xp.asarray(0, np.int32),
            stalled=no,
        )

    def step(self, state: State) -> State:
        data, options, old = self.data, self.options, state.run
        new = scored(data, state.proposal, old.n_iter + 1, options)
        new = new._replace(collapsing=old.collapsing)
        judged = self._guard_against_collapse(old, self._judge(state, new))
        stalled = (state.n_retreats > 0) & (judged.n_retreats == state.n_retreats)
        stalled &= (state.n_retreats > 1) | gains_little(data, old, new, options)
        return self._plan(judged, judged.n_retreats > state.n_retreats)._replace(stalled=stalled)

    def terminate(self, state: State) -> Flag:
        return state.run.is_over(self.options) | state.stalled

    def _fresh_search(self, like: Array) -> Search:
        xp, memory = self.data.xp, self.data.xp.zeros((MEMORY, 2, like.size), like.dtype)
        return Search(
            memory=memory, length=xp.ones((), like.dtype), n_refused=xp.asarray(0, np.int32)
        )

    def _judge(self, state: State, new: Run) -> State:
        """Accept or refuse the step to `new`, and learn from it in either case."""
        data, xp, old, search = self.data, self.data.xp, state.run, state.search
        em = PlainStep.of(data, new, self.options)
        step = coordinates.difference(new.params, old.params)
        before, after = state.em.slope(step), em._replace(metric=state.em.metric).slope(step)
        # Where rounding hides the gain, the mean of the slopes at both ends still tells its sign.
        gain, error = new.objective - old.objective, coordinates.objective_error(data, old.params)
        accepted = state.plain | (gain > error) | ((gain > -error) & (before + after > 0))

        # A slope that falls corrects the model. One that rises, as near a saddle, calls for a
        # longer step. A step that is refused and teaches nothing calls for a shorter one.
        concave = (before > after) & ~_drops_a_component(old.params, new.params)
        length = xp.where(concave, 1, xp.where(accepted, 2 * search.length, 0.25))
        learnt = _remembered(search.memory, step, state.em.residual - em.residual)
        search = Search(
            memory=select(concave, learnt, search.memory),
            length=length.astype(data.dtype),
            n_refused=xp.where(accepted, 0, search.n_refused + 1),
        )
        run, em = select(accepted, (new, em), (old, state.em))
        return state._replace(run=run._replace(n_iter=new.n_iter), em=em, search=search)

    def _guard_against_collapse(self, old: Run, state: State) -> State:
        """Go back to the checkpoint if a component has collapsed since then."""
        if self.options.tied or self.options.fixed:
            return state
        run, saved = state.run, state.checkpoint
        sound = ~is_collapsed(self.data, run.stats.weights, run.stats.variances())
        collapsing = run.collapsing | (newly := saved.sound & ~sound & (run.n_iter > 1))
        stands = newly.any() & (state.n_retreats > 0) & (self.options.start != "anneal")
        retreat = newly.any() & ~stands
        target, objective, n_iter = select(
            retreat, saved[:3], (state.em.target, run.objective, run.n_iter)
        )
        here = Checkpoint(
            target=run.params, objective=old.objective, n_iter=old.n_iter, sound=sound
        )
        return state._replace(
            run=run._replace(objective=objective, n_iter=n_iter, collapsing=collapsing & ~stands),
            em=state.em._replace(target=target),
            checkpoint=select(stands | (run.n_iter <= 1), here, saved),
            n_retreats=self.data.xp.where(stands, 0, state.n_retreats + retreat),
        )

    def _plan(self, state: State, retreating: Flag) -> State:
        """Choose the next step, and test for convergence by what it promises."""
        data, options, xp, run, em = self.data, self.options, self.data.xp, state.run, state.em
        tol = options.tol
        if tol is None:
            tol = TOLERANCE * LOOSENING ** max(1 - options.effort, 0)
        # The first step may impose the constraints, so L-BFGS must not learn from it.
        dropping = _drops_a_component(run.params, em.target)
        plain = (run.n_iter <= 1) | dropping | (state.n_retreats > 0) | (state.search.n_refused > 1)
        plain |= (tol == 0) | (options.method == "closed_form")
        search = select(plain, self._fresh_search(em.residual), state.search)
        step = search.length * _direction(search.memory, em.residual, em.metric)
        proposal = coordinates.moved(data, em.target, step - em.residual, options)

        promise = xp.maximum(em.slope(em.residual), em.slope(step))
        # The promise says less for a plain step, or if the last was refused or met a rising slope.
        doubtful = plain | (state.search.length != 1) | (state.search.n_refused > 0)
        converged = xp.where(doubtful, 100 * promise, promise) < tol
        return state._replace(
            run=run._replace(converged=converged & (run.n_iter > 0) & ~dropping & ~retreating),
            search=search,
            proposal=select(plain, em.target, proposal),
            plain=plain,
        )
