"""`partial_fit`, for both estimators."""

import copy
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import check_random_state

from vmfjax._em.model import Model
from vmfjax._mixture.mixture import Mixture
from vmfjax._mixture.precision import check_no_overflow
from vmfjax._mixture.summing import summary_of
from vmfjax._online import streaming
from vmfjax._online.state import OnlineState, check_decay, resume_online
from vmfjax._online.streaming import SETTLED_ROWS, StreamingEM
from vmfjax._rows import checks
from vmfjax._rows.csr import is_sparse, unit_csr
from vmfjax._rows.data import Input
from vmfjax._rows.host.rows import gathered
from vmfjax._types import HostMatrix, RowsLike
from vmfjax.compat._states import estimator_state
from vmfjax.sklearn._base import Estimator, blank_rows, check_same_count, key_from, precision_of


class OnlineEstimator(Estimator):
    """Between refits, the attributes that a batch changes are computed on request.

    That saves an M-step and a labelling for each batch. Reading an attribute, assigning one, and
    pickling all bring the attributes up to date first.
    """

    _CHANGING: ClassVar[tuple[str, ...]]  # Those attributes. The first has a row for each cluster.

    decay: float
    _learner: StreamingEM | None = None
    _last_batch: Any = None  # Until it has been labelled: unit rows, weights and blank rows.
    _total_weight = 0.0
    _shown: list[np.ndarray] | None = None  # The parameters as the learner last gave them.

    def _parameters(self) -> list[np.ndarray]:
        """The attributes that `_fitted_mixture` reads."""
        raise NotImplementedError

    def _fitted_mixture(self) -> Mixture:
        """What `fit` found."""
        raise NotImplementedError

    def _show(
        self, learner: StreamingEM, mixture: Mixture, given: Input, weight: Any, blank: Any
    ) -> None:
        """Set the attributes from the learner's `mixture`, and from the last batch."""
        raise NotImplementedError

    def _end_stream(self, total_weight: float) -> None:
        self._learner = self._last_batch = self._shown = None
        self._total_weight = total_weight

    def partial_fit(self, X: RowsLike, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn from one more batch, of any size; `y` is ignored.

        It takes online EM steps, and keeps a bounded sample of the rows, which it fits afresh as
        the stream grows or changes. Clusters keep their numbers. **A pickle holds those rows.**
        Nothing can be predicted before K rows have come. `labels_` is for the last batch.
        """
        if self._was_edited():
            self._end_stream(self._learner.total_weight)  # type: ignore[union-attr]
        learner, options = self._learner, self._options()
        fitted = learner is None and self._CHANGING[0] in vars(self)
        check_decay(self.decay)
        if not self._is_like_earlier(X):  # The check of the rows' lengths will find a NaN.
            X = self._validate(X, reset=learner is None and not fitted, finite=False)
        if learner is None:
            state = self._resumed(options.model) if fitted else None
            learner = StreamingEM(key_from(self.random_state), options.model.n_components, state)
        check_same_count(options.model.n_components, learner.n_components)
        weight, unit = checks.sample_weights(sample_weight, X.shape[0], np.float64)
        weight, dtype = weight * unit, learner.dtype or X.dtype
        ignored = None if sample_weight is None else weight == 0
        x = unit_csr(X, ignored, dtype) if is_sparse(X) else checks.unit_rows(X, dtype, ignored)

        check_no_overflow(
            gathered([x]), max(unit, learner.total_weight / max(learner.n_rows, 1)), options.model
        )
        learner.options, last_fit = options, learner.last_fit
        with precision_of(x):
            learner.learn(x, weight, float(self.decay), self._start_for)
        self._learner = learner
        if learner.state is not None:
            self._last_batch, self._shown = (x, weight, blank_rows(X, weight)), None
            for name in self._CHANGING:
                self.__dict__.pop(name, None)
            if learner.last_fit is not last_fit or len(weight) > streaming.KEPT_ROWS / 2:
                self._catch_up()
        return self

    def _was_edited(self) -> bool:
        """Whether the user has changed the parameters since the last batch."""
        if self._shown is None:
            return False
        return not all(map(np.array_equal, self._shown, self._parameters()))

    def _resumed(self, model: Model) -> OnlineState:
        mixture = self._fitted_mixture()
        # Parameters that were assigned by hand count as having just enough rows.
        total = self._total_weight or SETTLED_ROWS * mixture.n_components
        check_same_count(model.n_components, mixture.n_components)
        return resume_online(mixture, model, summary_of(total, mixture.mean_directions, 1 / total))

    def _is_like_earlier(self, X: RowsLike) -> bool:
        """scikit-learn's validation would take a quarter of a batch's time."""
        named = "feature_names_in_" in vars(self)
        if self._learner is None or type(X) is not np.ndarray or named:
            return False
        same = X.dtype == self._learner.dtype and X.shape[1:] == (self.n_features_in_,)
        return same and len(X) > 0

    def _start_for(self, x: HostMatrix) -> Any:
        if callable(self.init):
            return self._called_init(x, check_random_state(self.random_state))
        return self.init

    def _catch_up(self) -> None:
        """Compute the attributes on a copy, and then set them all at once.

        So other threads see all of them or none, and an interrupt leaves the work still to do.
        """
        if self._learner is None or (batch := self._last_batch) is None:
            return
        self._learner.options = self._learner.options or self._options()
        twin, before = object.__new__(type(self)), dict(vars(self))
        twin.__dict__.update(before, _last_batch=None)
        with precision_of(x := batch[0]):
            mixture = self._learner.current(x).mixture
            twin._show(self._learner, mixture, Input(gathered([x]), None, 1, None), *batch[1:])
        twin._shown = [np.array(a) for a in twin._parameters()]
        changed = {n: v for n, v in vars(twin).items() if n not in before or v is not before[n]}
        self.__dict__.update(changed)

    def __getattr__(self, name: str) -> Any:
        if name in self._CHANGING:
            self._check_enough_rows()
            self._catch_up()
        return object.__getattribute__(self, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._CHANGING:
            self._catch_up()  # Otherwise a later reading would overwrite the new value.
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        self._catch_up()
        state = super().__getstate__()
        return state | {"_learner": self._learner and self._learner.to_plain_data()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = (state := estimator_state(state))["_learner"]
        super().__setstate__(state | {"_learner": stored and StreamingEM.from_plain_data(stored)})

    def __copy__(self) -> Self:
        """The copy has its own learner, which each batch changes in place."""
        twin = object.__new__(type(self))
        twin.__dict__.update(vars(self))
        if self._learner is not None:
            twin._learner = copy.deepcopy(self._learner)
        return twin

    def _check_enough_rows(self) -> None:
        if (learner := self._learner) is not None and learner.state is None:
            raise NotFittedError(
                f"{learner.n_components} clusters need as many rows, and partial_fit has had "
                f"{learner.n_rows} so far. Give it more first."
            )

    def __sklearn_is_fitted__(self) -> bool:
        return self._last_batch is not None or self._CHANGING[0] in vars(self)

    def _check_fitted(self) -> None:
        self._check_enough_rows()
        super()._check_fitted()
