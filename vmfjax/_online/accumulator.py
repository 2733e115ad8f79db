"""An E-step that is fed one batch at a time."""

import operator
from typing import Any

import numpy as np

from vmfjax._em.em import block_kernel
from vmfjax._em.scores import Scorer
from vmfjax._em.statistics import Statistics, Sums
from vmfjax._rows.data import Data
from vmfjax._rows.host.rows import HostRows


class Accumulator:
    """`e_step` for batches on the host. It prepares the scores once for all of them."""

    def __init__(self, data: Data, scorer: Scorer, hard: bool) -> None:
        self._form, self._width = scorer.apply(data, lambda form, width: (form, width))
        self._hard = hard
        self._sums: list[Any] = [0.0] * len(Sums._fields)

    def add(self, rows: HostRows, weight: np.ndarray, factor: float) -> None:
        """Add the sums of these rows, times `factor`, in double precision."""
        kernel = block_kernel(self._form, self._hard)
        with np.errstate(all="ignore"):
            sums = rows.sum_at_once(kernel, self._form, weight.astype(rows.dtype), self._width)
        terms = (np.multiply(term, factor, dtype=np.float64) for term in sums)
        self._sums = list(map(operator.iadd, terms, self._sums))

    def statistics(self, dtype: Any) -> Statistics:
        total = Sums(*self._sums).counts.sum()
        sums = Sums(*(np.asarray(a / total, dtype) for a in self._sums))
        return sums.statistics(self._form.origins)
