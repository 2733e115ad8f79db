"""The private paths by which the pickles of earlier releases ask for things that have moved.

Public functions now pickle under their public names, so this table grows only if a class moves.
"""

import sys
from types import ModuleType
from typing import Any, Self

from vmfjax._rows.device.sparse import Pieces, SparseRows


class _OldStatistics(tuple[Any, ...]):
    """The named tuple of releases 0.1 and 0.2. The `OnlineState` that holds it converts it."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


class _Attributes:
    """A part of an estimator's learner. The estimator reads its attributes, and drops it."""


_PRIVATE: dict[str, Any] = {"Pieces": Pieces, "SparseRows": SparseRows}
_PRIVATE["Statistics"] = _OldStatistics
_PRIVATE |= dict.fromkeys(["Accumulator", "Learner", "Reservoir", "Tally"], _Attributes)

_MOVED = {
    "_em.statistics": "Tally",
    "_log_partition": "phi dphi d2phi",
    "_mixture.fit": "Selection select_mixture",
    "_mixture.learner": "Learner",
    "_mixture.model": "Mixture SufficientStatistics",
    "_mixture.sharded": "shard",
    "_mixture.sparse": "Pieces SparseRows pack",
    "_mixture.statistics": "Statistics",
    "_mixture.steps": "OnlineState online_init online_step",
    "_mixture.streamed": "stream",
    "_negative_entropy": "psi dpsi d2psi",
    "_online.accumulator": "Accumulator",
    "_operator": "IdentityPlusRankOne",
    "_rows.reservoir": "Reservoir",
    "_rows.sharded": "shard",
    "_rows.sparse": "Pieces SparseRows pack",
    "_vector": "bregman_divergence hessian log_partition mean_to_natural natural_to_mean "
    "negative_entropy variance_function",
    "compat._checkpoints": "template upgrade",
}


def restore_old_paths(public: dict[str, Any]) -> None:
    """Put each name back at its old path, given today's `public` names."""
    for path, names in _MOVED.items():
        module = sys.modules.setdefault(f"vmfjax.{path}", ModuleType(f"vmfjax.{path}"))
        vars(module).update({name: (public | _PRIVATE)[name] for name in names.split()})
