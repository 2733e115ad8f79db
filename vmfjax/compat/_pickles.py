"""Modules that have moved, under the names by which stored pickles ask for them."""

import sys
from types import ModuleType
from typing import Any, Self

from vmfjax._radial import operator
from vmfjax._rows.device import sparse


class _OldStatistics(tuple[Any, ...]):
    """The named tuple of releases 0.1 and 0.2. The `OnlineState` that holds it converts it."""

    def __new__(cls, *fields: Any) -> Self:
        return super().__new__(cls, fields)


def _alias(name: str, **contents: Any) -> None:
    sys.modules[name] = module = ModuleType(name)
    vars(module).update(contents)


sys.modules["vmfjax._operator"] = operator
sys.modules["vmfjax._mixture.sparse"] = sys.modules["vmfjax._rows.sparse"] = sparse
_alias("vmfjax._mixture.statistics", Statistics=_OldStatistics)
