"""What the two scikit-learn estimators share: reading input, and their common options."""

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import numpy as np
from sklearn import base
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state, validation

from vmfjax import _checks
from vmfjax._backend import to_host
from vmfjax._em.options import Options
from vmfjax._mixture import model, precision, steps
from vmfjax._rows import checks
from vmfjax._rows.csr import is_sparse
from vmfjax._rows.data import Input


def key_from(random_state: Any) -> Any:
    return np.array([0, check_random_state(random_state).randint(2**31 - 1)], np.uint32)


def precision_of(x: Any) -> AbstractContextManager[Any]:
    return jax.enable_x64(x.dtype == np.float64)


def _without_columns(X: Any, fitting: bool) -> Any:
    """The matrix for a column of vectors, and a hint for a column of numbers."""
    shape: Any = getattr(X, "shape", ())
    if len(shape) > 1 and shape[1] != 1:
        return X  # As it is, so that a data frame's names are kept.
    rows = X if is_sparse(X) else _checks.as_numbers("X", X)
    numbers = rows.size and rows.dtype.kind in "biuf"
    if numbers and (rows.ndim == 1 or (rows.shape[1:] == (1,) and fitting)):
        raise ValueError(
            f"X has shape {rows.shape}, so n_features = 1, but a row needs 2 coordinates or more. "
            "If these are angles, pass their cosine and sine: np.column_stack([np.cos(a), "
            "np.sin(a)]). Reshape your data with X.reshape(1, -1) if it is a single row."
        )
    return rows


def _has_direction(X: Any) -> np.ndarray:
    if not is_sparse(X):
        return X.any(axis=1)
    if not X.has_canonical_format:
        X = X.copy()  # SciPy's comparisons tidy a matrix in place.
    return np.asarray((X != 0).sum(axis=1)).ravel() > 0


def absolute_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    weight, unit = checks.sample_weights(sample_weight, n_rows, np.float64)
    checks.check_some_weight(np.count_nonzero(weight))
    return weight * unit


class Estimator(base.BaseEstimator):
    init: Any
    random_state: Any
    effort: float = 1.0  # For estimators pickled before there was one.
    n_init: int | str
    max_iter: int
    tol: float | None
    verbose: int
    _total_weight: float = 0.0
    _online: steps.OnlineState | None = None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validate(self, X: Any, reset: bool) -> Any:
        X = _without_columns(X, reset)
        return validation.validate_data(
            self,
            X,
            reset=reset,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
        )

    def _shared_options(self) -> dict[str, Any]:
        n_init = self.n_init
        if isinstance(n_init, str) and n_init == "auto":  # As `KMeans` reads it.
            n_init = 10 if isinstance(self.init, str) and self.init == "random" else 1
        names = "effort", "max_iter", "tol"
        options = {name: getattr(self, name) for name in names}
        return options | {"n_init": n_init, "progress": self.verbose > 0}

    def _note_convergence(self, result: Any) -> None:
        self.n_iter_ = int(result.n_iter)
        if not result.converged and self.max_iter > 0 and self.tol != 0:
            message = f"The fit did not converge in {self.n_iter_} steps. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=4)

    def _advance(self, given: Input, options: Options, mixture: model.Mixture) -> Any:
        """One online step from the last, or else from `mixture`: the new one, and `at_cap`."""
        state = self._online or steps.resume_online(mixture, self._total_weight)
        state, capped = to_host(given.run(steps.advance_online, state, steps.DECAY, options))
        precision.warn_of_cap(capped, given.rows, options, stacklevel=4)
        self._online, self._total_weight = state, float(state.total_weight)
        return state.mixture, capped

    def _apply(self, f: Callable[[Any], Any], X: Any, empty: Callable[[], Any]) -> np.ndarray:
        """`f` of the rows that have a direction, and `empty()` for those that do not."""
        validation.check_is_fitted(self)
        X = self._validate(X, reset=False)
        present: Any = slice(None)
        with precision_of(X):
            try:
                values = f(X)
            except checks.RowError:
                present = _has_direction(X)
                values = f(X[present]) if present.any() else 0
        fill = np.asarray(empty())
        dtype = X.dtype if fill.dtype.kind == "f" else np.int32
        out = np.full((X.shape[0], *fill.shape), fill, dtype)
        out[present] = to_host(values)
        return out


def mend_labels(labels: Any, X: Any, sample_weight: Any, heaviest: Any) -> np.ndarray:
    """Rows of weight 0 may have no direction, and then belong to the heaviest cluster."""
    labels = np.array(labels)
    if sample_weight is not None:
        ignored = np.flatnonzero(absolute_weights(sample_weight, len(labels)) == 0)
        labels[ignored[~_has_direction(X[ignored])]] = heaviest
    return labels


def check_same_count(asked: int, fitted: int) -> None:
    if asked != fitted:
        raise ValueError(f"This estimator was fitted with K = {fitted}, not {asked}. Call fit.")
