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
from vmfjax._arrays import masked_as_nan
from vmfjax._backend.placement import to_host
from vmfjax._em.options import Options
from vmfjax._rows import checks
from vmfjax._rows.csr import is_sparse
from vmfjax._types import HostMatrix, RowsLike


def key_from(random_state: Any) -> Any:
    """A raw JAX key, drawn from scikit-learn's `random_state`."""
    return np.array([0, check_random_state(random_state).randint(2**31 - 1)], np.uint32)


def precision_of(x: HostMatrix) -> AbstractContextManager[Any]:
    """A context in which JAX computes in the precision of `x`, as scikit-learn would."""
    return jax.enable_x64(x.dtype == np.float64)


def _without_columns(X: RowsLike, fitting: bool) -> Any:
    """Turn a column of vectors into a matrix. For a column of numbers, raise with a hint."""
    _checks.check_not_records("X", X)
    shape: Any = getattr(X, "shape", ())
    if len(shape) > 1 and shape[1] != 1:
        return masked_as_nan(X)  # A data frame is not converted, so it keeps its column names.
    rows = X if is_sparse(X) else _checks.as_numbers("X", X)
    numbers = rows.size and rows.dtype.kind in "biuf"
    if numbers and (rows.ndim == 1 or (rows.shape[1:] == (1,) and fitting)):
        raise ValueError(
            f"X has shape {rows.shape}, so n_features = 1, but a row needs 2 coordinates or more. "
            "If these are angles, pass their cosine and sine: np.column_stack([np.cos(a), "
            "np.sin(a)]). Reshape your data with X.reshape(1, -1) if it is a single row."
        )
    return rows


def _has_direction(X: RowsLike) -> np.ndarray:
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
    effort: float
    init_size: int | None
    n_init: int | str
    max_iter: int | None
    tol: float | None
    verbose: int

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _validate(self, X: RowsLike, reset: bool, finite: bool = True) -> Any:
        X = _without_columns(X, reset)
        return validation.validate_data(
            self,
            X,
            reset=reset,
            ensure_all_finite=finite,
            accept_sparse="csr",
            dtype=[np.float64, np.float32],
        )

    def _options(self) -> Options:
        raise NotImplementedError

    def _check_fitted(self) -> None:
        validation.check_is_fitted(self)

    def _called_init(self, X: RowsLike, random_state: Any) -> np.ndarray:
        """The centers from a callable `init`, which gets the arguments that `KMeans` gives it."""
        count = self._options().model.n_components
        centers = self.init(X, count, random_state=random_state)
        centers = centers.toarray() if is_sparse(centers) else _checks.as_numbers("init", centers)
        if centers.shape != (count, X.shape[1]):
            raise ValueError(
                f"init must return centers of shape {(count, X.shape[1])}, got {centers.shape}."
            )
        return centers

    def _starts(self, X: RowsLike, options: Options) -> list[Any]:
        """An `init` for each fit that is to be compared."""
        if callable(self.init):
            random_state = check_random_state(self.random_state)
            return [self._called_init(X, random_state) for _ in range(options.n_init)]
        if options.n_init > 1 and not isinstance(self.init, str):
            warnings.warn(
                "Explicit initial center position passed: performing only one init in "
                f"{type(self).__name__} instead of n_init={options.n_init}.",
                RuntimeWarning,
                stacklevel=3,
            )
        return [self.init]

    def _shared_options(self) -> dict[str, Any]:
        n_init = self.n_init
        if isinstance(n_init, str) and n_init == "auto":  # As `KMeans` reads it.
            random = callable(self.init) or (isinstance(self.init, str) and self.init == "random")
            n_init = 10 if random else 1
        names = "effort", "init_size", "max_iter", "tol"
        options = {name: getattr(self, name) for name in names}
        return options | {"n_init": n_init, "progress": self.verbose > 0}

    def _warn_unless_converged(self, result: Any) -> None:
        if not result.converged and self.max_iter != 0 and self.tol != 0:
            message = f"The fit did not converge in {result.n_iter} steps. Raise max_iter or tol."
            warnings.warn(message, ConvergenceWarning, stacklevel=3)

    def _apply(self, f: Callable[[Any], Any], X: RowsLike, empty: Callable[[], Any]) -> np.ndarray:
        """`f` of the rows that have a direction, and `empty()` for those that do not."""
        self._check_fitted()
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


def blank_rows(X: RowsLike, weight: np.ndarray) -> np.ndarray:
    """Rows of weight 0 may have no direction. They belong to the heaviest cluster."""
    ignored = np.flatnonzero(weight == 0)
    return ignored[~_has_direction(X[ignored])] if len(ignored) else ignored


def mended(labels: Any, blank: np.ndarray, heaviest: Any) -> np.ndarray:
    labels = np.array(labels)
    labels[blank] = heaviest
    return labels


def warn_of_duplicates(labels: np.ndarray, count: int) -> None:
    if (found := np.count_nonzero(np.bincount(labels))) < count:
        warnings.warn(
            f"Number of distinct clusters ({found}) found smaller than n_clusters ({count}). "
            "Possibly due to duplicate points in X.",
            ConvergenceWarning,
            stacklevel=3,
        )


def check_same_count(asked: int, fitted: int) -> None:
    if asked != fitted:
        raise ValueError(f"This estimator was fitted with K = {fitted}, not {asked}. Call fit.")
