"""The plan of a fit: its start, its samples, its solver and its stopping rule.

This is the only place that chooses a method by the size of the problem. docs/fitting.md shows the
choices as one table.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np
from jax.tree_util import register_dataclass

from vmfjax._backend import is_traced, namespace
from vmfjax._em.accelerated import AcceleratedEM
from vmfjax._em.em import EM
from vmfjax._em.iterate import Solver
from vmfjax._em.kmeans import KMeans
from vmfjax._em.model import Model
from vmfjax._em.options import Options
from vmfjax._em.starts import Start
from vmfjax._em.starts.annealing import Annealing
from vmfjax._em.starts.exchanges import Exchanges
from vmfjax._em.starts.given import AtPriorIfDirected, FromRandomPartition
from vmfjax._em.starts.population import Population
from vmfjax._em.starts.search import Search
from vmfjax._em.starts.seeding import KMeansPlusPlus, drawn_rows, random_rows, unseeded
from vmfjax._em.starts.sweeps import Sweeps, Swept
from vmfjax._em.stopping import Stopping
from vmfjax._rows.base import Kind
from vmfjax._rows.data import Data

# Up to this D clusters overlap, and a row hardly holds its own center in place.
FEW_DIMENSIONS = 32
# Up to this D and K, a population searches. Its work grows with the square of K.
POPULATION_DIMENSIONS, FEW_COMPONENTS = 64, 32
# With more components than this, annealing is too slow for what it gains.
MANY_COMPONENTS = 64
# With fewer than this many times D rows, EM is quick to harden, so annealing goes slowly.
FEW_ROWS = 4
# L-BFGS holds twenty arrays of K × D. Above this size they would cost too much.
MOST_PARAMETERS = 2**18

# The first sample has the largest of these sizes. The last is for long sparse rows, which say
# little each: they get 2 D rows, up to this number.
LEAST_ROWS, ROWS_PER_COMPONENT, SPARSE_ROWS = 4096, 128, 2**16
# For a population, whose steps do eight times the work, this takes the place of the first.
POPULATION_ROWS = 2048
# The second sample must tell a rare cluster from noise. It has up to this many rows.
SECOND_ROWS = 2**15
# At effort 1, a search takes up to this many rounds of exchanges; a population takes K more.
ROUNDS = 6
# A population stops once 1 + `PATIENCE` × K rounds in a row have gained nothing.
PATIENCE = 1 / 3

# By default a fit takes up to this many steps, and its history has that many entries.
MOST_STEPS, HISTORY = 1000, 100
# A soft fit stops at this many nats for each row, or at this share of what fitting noise gains.
TOLERANCE, NOISE_SHARE = 1e-8, 0.04
# That share holds in full from this N K D on. A smaller fit can afford to go on.
COSTLY_PASS = 2**28
# Other fits stop at this share of `gain_scale`. Sweeps leave k-means less to gain.
SCALE_SHARE, SWEPT_SHARE = 2e-5, 1e-3
# At effort 0, these shares are this many times larger.
LOOSENING = 500
# A trial inside a search is judged after this many steps.
TRIAL_STEPS = 8
# A refit of `partial_fit` stops at this many nats for each row.
REFIT_TOLERANCE = 1e-4

_STATIC = {"static": True}


@register_dataclass
@dataclass(frozen=True)
class Plan:
    """How a fit proceeds."""

    start: Start
    stopping: Stopping
    n_init: int = field(metadata=_STATIC)
    progress: bool = field(metadata=_STATIC)
    accelerated: bool = field(metadata=_STATIC)
    scored: bool = field(metadata=_STATIC)  # Whether the start ends as a step of k-means does.
    revives: bool = field(metadata=_STATIC)  # Whether lost components start again.

    def solver(self, data: Data, model: Model) -> Solver:
        if not model.kmeans:
            return (AcceleratedEM if self.accelerated else EM)(data, model, self.stopping)
        # Keeping the labels saves a last pass to find them.
        keeps_labels = model.n_components > MANY_COMPONENTS and not data.rows.remote
        return KMeans(data, model, self.stopping, scored=self.scored, keeps_labels=keeps_labels)


def plan_for(rows: Kind, options: Options, given: Start | None) -> Plan:
    """The plan for rows of this shape and sparsity. The caller may have `given` a start."""
    model, search = options.model, _search(rows, options)
    start: Start = search
    if isinstance(given, AtPriorIfDirected):
        start = AtPriorIfDirected(search)
    elif given is not None:
        start = given
    elif options.init == "random" or model.n_components == 1:
        start = FromRandomPartition()
    swept = start is search and isinstance(search.improvement, Sweeps)
    n_init = options.n_init if given is None or isinstance(given, AtPriorIfDirected) else 1
    if start is search and isinstance(search.improvement, Population):
        n_init *= math.ceil(max(options.effort, 1))  # More rounds do not help one that is stuck.
    # Hard steps do not crawl, and a line search needs an objective.
    smooth = not model.hard and model.maximizes
    small = model.n_components * rows.shape[1] <= MOST_PARAMETERS
    return Plan(
        start=start,
        stopping=_stopping(options, smooth, swept and model.kmeans),
        n_init=n_init,
        progress=options.progress,
        accelerated=smooth and small and not options.repeats_em_step,
        scored=swept and search.samples[0] == rows.shape[0] and options.max_iter != 0,
        # A search has already found a use for each component, and k-means refills its own.
        revives=start is not search
        and model.n_components > 1
        and not (model.kmeans or options.repeats_em_step or options.max_iter == 0)
        and model.min_weight is None,
    )


def plan_for_refit(rows: Kind, options: Options, given: Start | None) -> Plan:
    """For the rows that `partial_fit` keeps. It does not pay to reach their own optimum."""
    plan = plan_for(rows, options, given)
    if options.model.kmeans:
        return plan
    stopping, most = plan.stopping, plan.stopping.history_length
    if options.tol is None:
        stopping = replace(_rough_stopping(options, most, options.effort), tol=REFIT_TOLERANCE)
    stopping = replace(stopping, max_iter=most, history_length=most)
    return replace(plan, accelerated=False, stopping=stopping)


def _search(rows: Kind, options: Options) -> Search:
    model, effort, shown = options.model, options.effort, options.progress
    dim, count, rounds = rows.shape[1], model.n_components, math.ceil(ROUNDS * effort)
    few_dimensions, samples = dim <= FEW_DIMENSIONS, _samples(rows, options, LEAST_ROWS)
    if options.init == "kmeans++":
        return Search(KMeansPlusPlus(), None, samples)
    # Beyond few dimensions, k-means would gain a thousandth in cosine for several times the work.
    longest = FEW_DIMENSIONS if model.kmeans else POPULATION_DIMENSIONS
    if dim <= longest and count <= FEW_COMPONENTS:
        effort = min(effort, 1)
        rounds, patience = (math.ceil(n * effort) for n in (ROUNDS + count, 1 + PATIENCE * count))
        samples = _samples(rows, options, POPULATION_ROWS)
        return Search(unseeded, Population(rounds, patience, shown), samples)
    trials = _rough_stopping(options, TRIAL_STEPS, max(effort, 0.5))
    # A round takes only one cluster out of a background, so there may have to be many.
    has_background = model.n_clusters < count
    exchanges = Exchanges(rounds + count * has_background, trials, False, shown)
    # Random rows are a poor start, and need some rounds at any effort. Sweeps estimate no κ, so
    # the clusters must share one. Nor can they leave a row to a background.
    one_kappa = not (model.free or model.concentrations_differ)
    if one_kappa and count > MANY_COMPONENTS and not few_dimensions:
        sweeps = Sweeps(max(rounds, ROUNDS // 2), effort, shown)
        if has_background:
            return Search(Swept(sweeps), exchanges, samples)
        return Search(drawn_rows, sweeps, samples)
    # Long sparse rows hardly resemble each other, so they need annealing for any K.
    many = count > MANY_COMPONENTS * max(effort, 1) and rows.supports_centering
    if few_dimensions or many:
        # A hard trial takes one product in place of two.
        least = ROUNDS - 2 if few_dimensions else 1
        exchanges = replace(exchanges, rounds=max(exchanges.rounds, least), hard=not few_dimensions)
        return Search(random_rows, exchanges, samples)
    return Search(Annealing(effort, FEW_ROWS * dim, shown), exchanges, samples)


def enough_rows(rows: Kind, count: int) -> int:
    """How many rows a sample needs to show the main structure of `count` clusters."""
    return _enough(rows, count, LEAST_ROWS)


def _enough(rows: Kind, count: int, least: int) -> int:
    enough = max(ROWS_PER_COMPONENT * count, least)
    return max(enough, 0 if rows.supports_centering else min(2 * rows.shape[1], SPARSE_ROWS))


def _samples(rows: Kind, options: Options, least: int) -> tuple[int, int]:
    n_rows = rows.shape[0]
    enough = _enough(rows, options.model.n_components, least)
    first = math.ceil(enough * max(options.effort, 0.75))
    second, most = math.ceil(SECOND_ROWS * options.effort), options.init_size or n_rows
    if n_rows <= min(2 * first, most):
        return n_rows, 0
    second = second and min(max(second, first), 4 * first, max(n_rows // 2, first))
    return min(first, most), min(second, most)


def _loosening(effort: float) -> float:
    return LOOSENING ** max(1 - effort, 0)


def _rough_stopping(options: Options, max_iter: int, effort: float) -> Stopping:
    """For plain steps that only have to come near an optimum."""
    noise_share = 0 if options.model.hard else NOISE_SHARE
    share = SCALE_SHARE * _loosening(effort)
    return Stopping(max_iter, scale_share=share, noise_share=noise_share, costly_pass=COSTLY_PASS)


def _stopping(options: Options, smooth: bool, swept: bool) -> Stopping:
    tol, most, loosening = options.tol, options.max_iter, _loosening(options.effort)
    length = HISTORY if most is None else most
    if most is None and is_traced(tol):
        most = namespace(tol).where(tol == 0, np.int32(HISTORY), np.int32(MOST_STEPS))
    elif most is None:
        most = HISTORY if options.repeats_em_step else MOST_STEPS
    limits = Stopping(most, tol, history_length=length, given_limit=options.max_iter)
    if tol is not None:
        return limits
    if smooth:
        tol, share = TOLERANCE * loosening, NOISE_SHARE * loosening
        return replace(limits, tol=tol, noise_share=share, costly_pass=COSTLY_PASS)
    share = SWEPT_SHARE * 100 ** (1 - options.effort) if swept else 0
    return replace(limits, scale_share=max(share, SCALE_SHARE * loosening))
