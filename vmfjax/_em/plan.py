"""The plan of a fit: its start, its samples, its solver and its stopping rule.

This is the only place that chooses a method by the size of the problem. docs/fitting.md shows the
choices as one table.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from jax.tree_util import register_dataclass

from vmfjax._backend import is_traced, namespace
from vmfjax._em.options import Options
from vmfjax._em.stopping import Stopping
from vmfjax._rows.base import Kind

# Up to this D clusters overlap, and a row hardly holds its own center in place.
FEW_DIMENSIONS = 32
# Up to this K, a population searches there. Its work grows with the square of K.
FEW_COMPONENTS = 32
# With more components than these, annealing and k-means++ are too slow for what they gain.
MANY_COMPONENTS, MOST_SEEDS = 64, 256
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

Seeding = Literal["kmeans++", "anneal", "rows", None]
Search = Literal["population", "exchanges", "sweeps", None]
_STATIC = {"static": True}


@register_dataclass
@dataclass(frozen=True)
class Plan:
    """How a fit proceeds. The fields of the search matter only if no start is given."""

    stopping: Stopping
    trial_stopping: Stopping
    solver: Literal["lbfgs", "plain", "lloyd"] = field(metadata=_STATIC)
    seeding: Seeding = field(metadata=_STATIC)
    search: Search = field(metadata=_STATIC)
    rounds: int = field(metadata=_STATIC)  # The most that the search takes.
    patience: int = field(metadata=_STATIC)  # See `PATIENCE`.
    few_rows: int = field(metadata=_STATIC)  # See `FEW_ROWS`. Weights count as repeats.
    # The rows of each sample. If the first has them all, or the second has 0, there is no second.
    samples: tuple[int, int] = field(metadata=_STATIC)
    hard_trials: bool = field(metadata=_STATIC)  # A hard step takes one product in place of two.
    keeps_labels: bool = field(metadata=_STATIC)  # This saves k-means a last pass to find them.


def plan_for(rows: Kind, options: Options) -> Plan:
    """The plan for rows of this shape and sparsity."""
    dim, count, effort = rows.shape[1], options.n_components, options.effort
    seeding, search = _start(rows, options)
    rounds = math.ceil((ROUNDS + count * (search == "population")) * effort)
    if seeding == "rows":  # Random rows are a poor start, and need some rounds at any effort.
        rounds = max(rounds, ROUNDS // 2 if search == "sweeps" else 1)
    # Hard steps do not crawl, and a line search needs an objective.
    smooth = not options.hard and options.maximizes
    accelerated = smooth and count * dim <= MOST_PARAMETERS and not options.repeats_em_step
    return Plan(
        stopping=_stopping(options, smooth, swept=options.kmeans and search == "sweeps"),
        trial_stopping=_rough_stopping(options, TRIAL_STEPS, max(effort, 0.5)),
        solver="lloyd" if options.kmeans else "lbfgs" if accelerated else "plain",
        seeding=seeding,
        search=search,
        rounds=rounds,
        patience=math.ceil((1 + PATIENCE * count) * effort),
        few_rows=FEW_ROWS * dim,
        samples=_samples(rows, options, search),
        hard_trials=options.hard or (seeding == "rows" and dim > FEW_DIMENSIONS),
        keeps_labels=count > MANY_COMPONENTS,
    )


def plan_for_refit(rows: Kind, options: Options) -> Plan:
    """For the rows that `partial_fit` keeps. It does not pay to reach their own optimum."""
    plan = plan_for(rows, options)
    if options.kmeans:
        return plan
    stopping, most = plan.stopping, plan.stopping.history_length
    if options.tol is None:
        stopping = replace(_rough_stopping(options, most, options.effort), tol=REFIT_TOLERANCE)
    stopping = replace(stopping, max_iter=most, history_length=most)
    return replace(plan, solver="plain", stopping=stopping)


def _start(rows: Kind, options: Options) -> tuple[Seeding, Search]:
    few_dimensions, count = rows.shape[1] <= FEW_DIMENSIONS, options.n_components
    if options.start not in ("anneal", "prior or search"):
        return "kmeans++", None
    if few_dimensions and count <= FEW_COMPONENTS:
        return None, "population"
    # Sweeps estimate no κ, so the clusters must share one.
    one_kappa = options.tied or (options.fixed and not np.ndim(options.concentration))
    if one_kappa and count > MANY_COMPONENTS and not few_dimensions:
        return "rows", "sweeps"
    # Long sparse rows hardly resemble each other, so they need annealing for any K.
    most = MOST_SEEDS if few_dimensions else MANY_COMPONENTS
    if count > most * max(options.effort, 1) and rows.supports_centering:
        return "rows", "exchanges"
    return "kmeans++" if few_dimensions else "anneal", "exchanges"


def enough_rows(rows: Kind, count: int) -> int:
    """How many rows a sample needs to show the main structure of `count` clusters."""
    return _enough(rows, count, LEAST_ROWS)


def _enough(rows: Kind, count: int, least: int) -> int:
    enough = max(ROWS_PER_COMPONENT * count, least)
    return max(enough, 0 if rows.supports_centering else min(2 * rows.shape[1], SPARSE_ROWS))


def _samples(rows: Kind, options: Options, search: Search) -> tuple[int, int]:
    n_rows = rows.shape[0]
    least = POPULATION_ROWS if search == "population" else LEAST_ROWS
    enough = _enough(rows, options.n_components, least)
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
    noise_share = 0 if options.hard else NOISE_SHARE
    share = SCALE_SHARE * _loosening(effort)
    return Stopping(max_iter, scale_share=share, noise_share=noise_share, costly_pass=COSTLY_PASS)


def _stopping(options: Options, smooth: bool, swept: bool) -> Stopping:
    tol, most, loosening = options.tol, options.max_iter, _loosening(options.effort)
    length = HISTORY if most is None else most
    if most is None and is_traced(tol):
        most = namespace(tol).where(tol == 0, np.int32(HISTORY), np.int32(MOST_STEPS))
    elif most is None:
        most = HISTORY if options.repeats_em_step else MOST_STEPS
    if tol is not None:
        return Stopping(most, tol, history_length=length)
    if smooth:
        tol, share = TOLERANCE * loosening, NOISE_SHARE * loosening
        return Stopping(
            most, tol, noise_share=share, costly_pass=COSTLY_PASS, history_length=length
        )
    share = SWEPT_SHARE * 100 ** (1 - options.effort) if swept else 0
    return Stopping(most, scale_share=max(share, SCALE_SHARE * loosening), history_length=length)
