"""Modules that have moved, under the names by which stored pickles ask for them."""

import sys
from types import ModuleType
from typing import Any

import numpy as np

from vmfjax._backend import to_device, to_host
from vmfjax._em.statistics import Statistics
from vmfjax._radial import operator
from vmfjax._rows.device import sparse


class _OldStatistics:
    """Release 0.2 had a fifth, empty field. 0.1 kept no scatter, which follows from the sums."""

    def __new__(cls, counts: Any, sums: Any, objective: Any, scatter: Any = None, *_: None) -> Any:
        if scatter is None:
            known = to_host(Statistics(counts, sums, objective, counts))
            scatter = to_device(known.counts * np.maximum(1 - known.lengths() ** 2, 0))
        return Statistics(counts, sums, objective, scatter)


sys.modules["vmfjax._operator"] = operator
sys.modules["vmfjax._mixture.sparse"] = sys.modules["vmfjax._rows.sparse"] = sparse
sys.modules["vmfjax._mixture.statistics"] = _statistics = ModuleType("vmfjax._mixture.statistics")
vars(_statistics)["Statistics"] = _OldStatistics
