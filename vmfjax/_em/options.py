"""A caller's options, checked once: the `Model`, and how hard to try."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from vmfjax import _limits
from vmfjax._arrays import floating
from vmfjax._backend import is_traced
from vmfjax._backend.placement import to_host
from vmfjax._checks import check_integer, check_number, check_option, check_positive, checked_flag
from vmfjax._distribution.concentration import ESTIMATORS
from vmfjax._em.model import Model
from vmfjax._em.priors import ENOUGH_ROWS
from vmfjax._em.repeats import LEAST_VARIETY
from vmfjax._masking import nan_unless
from vmfjax._types import Array, Number

Assignment = Literal["soft", "hard"]

_STATIC = {"static": True}
_OF_EFFORT = "tol", "effort", "init_size", "n_init", "max_iter", "progress"


@register_dataclass
@dataclass(frozen=True)
class Options:
    """Those of a fit. It is a pytree, and a new static field compiles again."""

    model: Model
    tol: Number | None = None
    init: str = field(default="anneal", metadata=_STATIC)  # The start, unless one is given.
    effort: float = field(default=1.0, metadata=_STATIC)
    init_size: int | None = field(default=None, metadata=_STATIC)
    n_init: int = field(default=1, metadata=_STATIC)
    max_iter: int | None = field(default=None, metadata=_STATIC)
    progress: bool = field(default=False, metadata=_STATIC)

    @property
    def repeats_em_step(self) -> bool:
        """Whether `tol` is known to be 0, so that every step is plain and none is left out."""
        return self.tol is not None and not is_traced(self.tol) and bool(self.tol == 0)


def _number(value: Any) -> Any:
    if isinstance(value, int | float):
        return float(value)
    return value if value is None or is_traced(value) else float(to_host(value))


def _checked_concentration(given: Any, count: int, tied: bool, background: bool) -> Array | None:
    if given is None:
        return None
    if background and np.shape(given) == (count - 1,):
        xp = jnp if is_traced(given) else np
        given = xp.append(xp.asarray(given), 0)
    if np.shape(given) not in ((), () if tied else (count,)):
        raise ValueError(
            f"concentration must be one number, or {count} of them if not tied; "
            f"got shape {np.shape(given)}."
        )
    if is_traced(given):
        (kappa,) = floating(given)
        return nan_unless((kappa >= 0) & (kappa < np.inf), kappa)
    given = np.array(to_host(given), float)
    for value in map(float, given.flat):
        if value != 0 or not given.any():  # Some components may be uniform, but not all.
            check_positive("concentration", value)
    if background and given.ndim and given[-1]:
        raise ValueError(
            "With background=True the last component is uniform, so its concentration must be 0 "
            f"or be left out; got {given[-1]:g}."
        )
    return given


def _checked_shrinkage(shrinkage: Any) -> Number | None:
    wanted = "None or a finite number that is not negative"
    check_number("shrinkage", shrinkage, lambda v: 0 <= v < np.inf, wanted)
    if not is_traced(shrinkage):
        _limits.check("shrinkage", _number(shrinkage), _limits.SHRINKAGE)
        return _number(shrinkage) or None
    (rows,) = floating(shrinkage)
    if rows.ndim:
        raise ValueError(f"shrinkage must be one number, got shape {rows.shape}.")
    return nan_unless((rows >= 0) & (rows < np.inf), rows)


def checked_model(
    count: int, assignment: Assignment = "soft", shrinkage: Any = 0, **arguments: Any
) -> Model:
    """A model of `count` components, from a caller's arguments."""
    given = Model(n_components=count, **arguments)
    check_option("assignment", assignment, ("soft", "hard"))
    check_option("estimator", given.estimator, ESTIMATORS)
    check_option("method", given.method, ("table", "ode", "closed_form", "natural"))
    if given.estimator == "marginal" and given.method != "table":
        raise ValueError(f"estimator='marginal' needs method='table', got {given.method!r}.")
    if given.max_concentration is not None:
        check_positive("max_concentration", given.max_concentration)
    least = arguments.get("min_weight", 0)
    check_number("min_weight", least, lambda v: 0 <= v < 1, "a share in [0, 1)")
    equal_weights = checked_flag("equal_weights", given.equal_weights)
    if equal_weights and (is_traced(least) or least):
        raise ValueError("min_weight drops components, so it cannot go with equal_weights=True.")
    background = checked_flag("background", given.background)
    # The marginal estimate needs no default shrinkage.
    by_default = shrinkage is None and given.estimator == "ml"
    return replace(
        given,
        max_concentration=_number(given.max_concentration),
        concentration=_checked_concentration(given.concentration, count, given.tied, background),
        min_weight=least if is_traced(least) else _number(least) or None,
        shrinkage=None if shrinkage is None else _checked_shrinkage(shrinkage),
        enough_rows=float(ENOUGH_ROWS) if by_default else None,
        hard=assignment == "hard",
        tied=checked_flag("tied", given.tied),
        equal_weights=equal_weights,
        background=background,
    )


def _with_floor(model: Model, shrinkage: Any, tol: Any) -> Model:
    """With tol=0 a fit is plain EM, as in the paper, and has no shrinkage unless that is given."""
    on = tol is None or tol != 0

    def unless_zero(value: Any) -> Any:
        return value if is_traced(value) else value or None

    least = LEAST_VARIETY * on * (shrinkage is None or _number(shrinkage) != 0)
    enough = None if model.enough_rows is None else unless_zero(model.enough_rows * on)
    return replace(model, enough_rows=enough, least_variety=unless_zero(least))


def checked_options(count: int, **arguments: Any) -> Options:
    """The options of a fit of `count` components, from a caller's arguments."""
    own = {name: arguments.pop(name) for name in _OF_EFFORT if name in arguments}
    given = Options(model := checked_model(count, **arguments), **own)
    if (tol := given.tol) is not None:
        check_number("tol", tol, lambda v: v >= 0, "None or a number that is not negative")
    model = _with_floor(model, arguments.get("shrinkage", 0), _number(tol))
    if is_traced(given.effort):
        raise TypeError("effort must be a static number: it sets the sizes of arrays.")
    wanted = f"a number from 0 to {_limits.EFFORT}"
    check_number("effort", given.effort, lambda v: 0 <= v <= _limits.EFFORT, wanted)
    size, max_iter = given.init_size, given.max_iter
    return Options(
        model,
        tol=_number(tol),
        effort=float(given.effort),
        init_size=None if size is None else check_integer("init_size", size, count),
        n_init=check_integer("n_init", given.n_init, 1, _limits.FITS),
        max_iter=None
        if max_iter is None
        else check_integer("max_iter", max_iter, 0, _limits.STEPS),
        progress=bool(given.progress),
    )
