"""The options of a fit: checked once, and passed on as one object."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jax.tree_util import register_dataclass

from vmfjax import _limits
from vmfjax._arrays import floating
from vmfjax._backend import is_traced
from vmfjax._backend.placement import to_host
from vmfjax._checks import check_integer, check_number, check_option, check_positive, checked_flag
from vmfjax._distribution.concentration import ESTIMATORS, Estimator
from vmfjax._masking import nan_unless

# By default, a fit shrinks the components of fewer rows than this.
ENOUGH_ROWS = 4

Assignment = Literal["soft", "hard"]
FitMethod = Literal["table", "ode", "closed_form", "natural"]

STARTS = "anneal", "kmeans++", "random"
_STATIC = {"static": True}


@register_dataclass
@dataclass(frozen=True)
class Options:
    """What the caller has asked for. It is a pytree, and a new static field compiles again."""

    max_concentration: Any = None
    concentration: Any = None
    min_weight: Any = None
    tol: Any = None
    shrinkage: Any = None  # The rows that every component is given, if that is not 0.
    enough_rows: Any = None  # A component of fewer rows than this is given some more.
    prior: Any = None  # The counts (K,) and the sums (K, D).

    n_components: int = field(default=1, metadata=_STATIC)
    hard: bool = field(default=False, metadata=_STATIC)
    tied: bool = field(default=False, metadata=_STATIC)
    equal_weights: bool = field(default=False, metadata=_STATIC)
    background: bool = field(default=False, metadata=_STATIC)  # The last component is uniform.
    kmeans: bool = field(default=False, metadata=_STATIC)  # Equal weights, and κ = 1.
    estimator: Estimator = field(default="ml", metadata=_STATIC)
    method: FitMethod = field(default="table", metadata=_STATIC)
    start: str = field(default="anneal", metadata=_STATIC)  # Or a given start's kind.
    effort: float = field(default=1.0, metadata=_STATIC)
    init_size: int | None = field(default=None, metadata=_STATIC)
    n_init: int = field(default=1, metadata=_STATIC)
    max_iter: int | None = field(default=None, metadata=_STATIC)
    progress: bool = field(default=False, metadata=_STATIC)

    @property
    def fixed(self) -> bool:
        """Whether no κ is estimated."""
        return self.kmeans or self.concentration is not None

    @property
    def is_exact_maximum_likelihood(self) -> bool:
        """Whether κ = ψ′(r)."""
        return not self.fixed and self.estimator == "ml" and self.method in ("table", "ode")

    @property
    def is_background(self) -> np.ndarray:
        """For each component, whether it is held uniform."""
        return np.arange(self.n_components) >= self.n_components - self.background

    @property
    def shrinks(self) -> bool:
        given = self.shrinkage is not None or self.enough_rows is not None
        return given and not (self.tied or self.fixed)

    @property
    def maximizes(self) -> bool:
        """Whether the M-step maximizes the objective, so that a plain step cannot lose."""
        return self.method != "closed_form" and not (self.shrinks and self.estimator == "marginal")

    @property
    def repeats_em_step(self) -> bool:
        """Whether `tol` is known to be 0, so that every step is plain and none is left out."""
        return self.tol is not None and not is_traced(self.tol) and self.tol == 0

    def for_start(self, tied: bool) -> Self:
        """The options for a start, which is the same for every method, and drops no component."""
        tied &= self.concentration is None
        return replace(self, tied=tied, method="table", estimator="ml", min_weight=None)

    def for_search(self) -> Self:
        """The same for a search, which has the default shrinkage and no prior."""
        options = self.for_start(self.tied)
        return replace(options, shrinkage=None, enough_rows=float(ENOUGH_ROWS), prior=None)


def _number(value: Any) -> Any:
    if isinstance(value, int | float):
        return float(value)
    return value if value is None or is_traced(value) else float(to_host(value))


def _checked_concentration(concentration: Any, count: int, tied: bool, background: bool) -> Any:
    if concentration is None:
        return None
    if background and np.shape(concentration) == (count - 1,):
        xp = jnp if is_traced(concentration) else np
        concentration = xp.append(xp.asarray(concentration), 0)
    if np.shape(concentration) not in ((), () if tied else (count,)):
        raise ValueError(
            f"concentration must be one number, or {count} of them if not tied; "
            f"got shape {np.shape(concentration)}."
        )
    if is_traced(concentration):
        (kappa,) = floating(concentration)
        return nan_unless((kappa >= 0) & (kappa < np.inf), kappa)
    concentration = np.array(to_host(concentration), float)
    for value in map(float, concentration.flat):
        if value != 0 or not concentration.any():  # Some components may be uniform, but not all.
            check_positive("concentration", value)
    if background and concentration.ndim and concentration[-1]:
        raise ValueError(
            "With background=True the last component is uniform, so its concentration must be 0 "
            f"or be left out; got {concentration[-1]:g}."
        )
    return concentration


def _checked_shrinkage(shrinkage: Any, tol: Any, estimator: Estimator) -> dict[str, Any]:
    if shrinkage is None:
        # With tol=0 a fit is plain EM, as in the paper. The marginal estimate has its own guard.
        enough = 1.0 * ENOUGH_ROWS * (estimator == "ml" and (tol is None or tol != 0))
        return {"enough_rows": enough if is_traced(enough) else enough or None}
    wanted = "None or a finite number that is not negative"
    check_number("shrinkage", shrinkage, lambda v: 0 <= v < np.inf, wanted)
    if not is_traced(shrinkage):
        _limits.check("shrinkage", _number(shrinkage), _limits.SHRINKAGE)
        return {"shrinkage": _number(shrinkage) or None}
    (rows,) = floating(shrinkage)
    if rows.ndim:
        raise ValueError(f"shrinkage must be one number, got shape {rows.shape}.")
    return {"shrinkage": nan_unless((rows >= 0) & (rows < np.inf), rows)}


def checked_options(
    count: int, assignment: Assignment = "soft", shrinkage: Any = 0, **arguments: Any
) -> Options:
    """Options for `count` components, from a caller's arguments."""
    given = Options(n_components=count, **arguments)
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
    if given.tol is not None:
        check_number("tol", given.tol, lambda v: v >= 0, "None or a number that is not negative")
    if is_traced(given.effort):
        raise TypeError("effort must be a static number: it sets the sizes of arrays.")
    wanted = f"a number from 0 to {_limits.EFFORT}"
    check_number("effort", given.effort, lambda v: 0 <= v <= _limits.EFFORT, wanted)
    max_iter = given.max_iter
    max_iter = None if max_iter is None else check_integer("max_iter", max_iter, 0, _limits.STEPS)
    background = checked_flag("background", given.background)
    unbounded = given.init_size is None
    return replace(
        given,
        max_concentration=_number(given.max_concentration),
        concentration=_checked_concentration(given.concentration, count, given.tied, background),
        background=background,
        min_weight=least if is_traced(least) else _number(least) or None,
        tol=_number(given.tol),
        hard=assignment == "hard",
        tied=checked_flag("tied", given.tied),
        equal_weights=equal_weights,
        effort=float(given.effort),
        init_size=None if unbounded else check_integer("init_size", given.init_size, count),
        n_init=check_integer("n_init", given.n_init, 1, _limits.FITS),
        max_iter=max_iter,
        progress=bool(given.progress),
        **_checked_shrinkage(shrinkage, _number(given.tol), given.estimator),
    )
