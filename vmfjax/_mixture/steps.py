"""A single EM step."""

from collections.abc import Callable
from typing import Any, TypeVar

from jax.typing import ArrayLike

from vmfjax._backend import is_traced
from vmfjax._checks import check_same_dim
from vmfjax._distribution.concentration import Estimator
from vmfjax._em.em import centered_e_step
from vmfjax._em.implicit import refuse_gradient
from vmfjax._em.model import FitMethod, Model
from vmfjax._em.options import Assignment, checked_model
from vmfjax._em.scores import Scorer
from vmfjax._mixture.conversions import mixture_of, params_of
from vmfjax._mixture.mixture import Mixture, check_single, constrained
from vmfjax._mixture.precision import check_no_overflow, warn_of_cap
from vmfjax._mixture.scoring import scorer
from vmfjax._mixture.validity import nan_for_bad_input
from vmfjax._rows.data import Data
from vmfjax._rows.reading import read
from vmfjax._types import BoolK, FloatK, RowsLike

T = TypeVar("T")


def step_scorer(
    data: Data, mixture: Mixture, model: Model, posterior_kappa: FloatK | None = None
) -> Scorer:
    """The scores of a step from `mixture`."""
    if model.hard and is_traced(mixture):
        mixture = refuse_gradient(mixture, "A hard step, with respect to its mixture,")
    if model.kmeans:
        return Scorer.of_centers(data, mixture.mean_directions.astype(data.dtype))
    return scorer(constrained(mixture), data.dtype, model.hard, posterior_kappa)


@nan_for_bad_input
def _step(data: Data, mixture: Mixture, model: Model) -> tuple[Mixture, BoolK]:
    previous, rows = params_of(mixture, data.dtype), data.summary()
    stats = centered_e_step(data, step_scorer(data, mixture, model), model.hard)
    if model.estimator == "marginal":
        # A mixture does not say how certain its directions are; that first pass does.
        previous = model.with_posterior(previous, stats.weights * stats.lengths(), rows)
        uncertain = step_scorer(data, mixture, model, previous.posterior_kappa)
        stats = centered_e_step(data, uncertain, model.hard)
    params = model.m_step(stats, previous, rows)
    return mixture_of(params, stats, model, mixture), model.at_cap(params, rows)


def run_step(
    step: Callable[..., tuple[T, BoolK]],
    x: RowsLike,
    weight: Any,
    dim: int,
    args: Any,
    model: Model,
) -> T:
    """`step(data, *args, model)`, with a warning if it reaches the cap."""
    given = read(x, weight, model.n_components, args, model)
    check_same_dim("x", given.rows.shape[1], dim)
    check_no_overflow(given.rows, given.unit, model)
    new, capped = given.run(step, *args, model)
    warn_of_cap(capped, given.rows, model, stacklevel=4)
    return given.deliver(new)


def em_step(
    mixture: Mixture,
    x: RowsLike,
    *,
    assignment: Assignment = "soft",
    tied: bool = False,
    estimator: Estimator = "ml",
    sample_weight: ArrayLike | None = None,
    max_concentration: float | None = None,
    method: FitMethod = "table",
    concentration: ArrayLike | None = None,
    min_weight: float = 0.0,
    equal_weights: bool = False,
    shrinkage: float | None = None,
    background: bool = False,
) -> Mixture:
    """One EM step from `mixture`. The options are those of `fit_mixture`.

    A soft step is differentiable in `mixture`, `x` and `sample_weight`. A hard step is
    differentiable in the last two, with its assignments held fixed.

    As in a fit, the default `shrinkage` changes only components of under four rows, and 0 gives the
    paper's step. A step does not look for repeated rows, so it has no floor for them.

    Args:
        mixture: A single `Mixture`.
        x: N rows of length D, of any kind that `fit_mixture` takes.

    Returns:
        The new `Mixture`. Each component's mean is the average of the rows, weighted by their
        responsibilities under `mixture`.

    Examples:
        >>> start = vmf.Mixture([1.0], vmf.VonMisesFisher([[1.0, 0.0]], 1.0))
        >>> new = vmf.em_step(start, [[1.0, 0.0], [0.6, 0.8]])
        >>> print(jnp.allclose(new.means, jnp.array([[0.8, 0.4]])))
        True
    """
    check_single(mixture)
    model = checked_model(
        mixture.n_components,
        assignment=assignment,
        tied=tied,
        estimator=estimator,
        method=method,
        max_concentration=max_concentration,
        concentration=concentration,
        min_weight=min_weight,
        equal_weights=equal_weights,
        shrinkage=shrinkage,
        background=background,
    )
    return run_step(_step, x, sample_weight, mixture.dim, [mixture], model)
