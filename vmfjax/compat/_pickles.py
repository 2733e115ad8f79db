"""The old names of classes and attributes, by which stored pickles ask for them."""

import sys
from types import ModuleType
from typing import Any, Self

from vmfjax._em import statistics
from vmfjax._mixture import fit, steps
from vmfjax._mixture.selection import Selection
from vmfjax._online import reservoir
from vmfjax._online.accumulator import Accumulator
from vmfjax._online.state import OnlineState
from vmfjax._radial import operator
from vmfjax._rows.device import sparse


class _OldStatistics(tuple[Any, ...]):
    """The named tuple of releases 0.1 and 0.2. The `OnlineState` that holds it converts it."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


def renamed(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an object that release 0.3 pickled, under today's names."""
    names = {"count": "n_components", "_tally": "_accumulator"}
    return {names.get(name, name): value for name, value in state.items()}


class _OldLearner:
    """It turns into a `StreamingEM` as it is loaded."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # This import is late because it brings SciPy's optimizers, which take a third of a second.
        from vmfjax._online.streaming import StreamingEM

        self.__class__ = StreamingEM  # type: ignore[assignment]
        self.__dict__.update(renamed(state))


def _alias(name: str, **contents: Any) -> None:
    sys.modules[name] = module = ModuleType(name)
    vars(module).update(contents)


sys.modules["vmfjax._operator"] = operator
sys.modules["vmfjax._mixture.sparse"] = sys.modules["vmfjax._rows.sparse"] = sparse
_alias("vmfjax._mixture.statistics", Statistics=_OldStatistics)
_alias("vmfjax._mixture.learner", Learner=_OldLearner)
sys.modules["vmfjax._rows.reservoir"] = reservoir
vars(fit)["Selection"] = Selection
vars(steps)["OnlineState"] = OnlineState
vars(statistics)["Tally"] = Accumulator
