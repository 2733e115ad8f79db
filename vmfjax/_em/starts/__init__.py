"""The starts: how a fit finds the parameters that EM begins from. The plan chooses one."""

from typing import NamedTuple, Protocol

from vmfjax._em.model import Model
from vmfjax._em.parameters import Params
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Flag, Scalar, Seed


class Start(Protocol):
    """A pytree that gives parameters to be scored, or clusters to take an M-step from."""

    def __call__(self, data: Data, seed: Seed, model: Model) -> Params | Statistics: ...


class Seeding(Protocol):
    """A start that gives rough clusters, from which a search goes on."""

    def __call__(self, data: Data, seed: Seed, model: Model) -> Statistics: ...


class Stage(NamedTuple):
    """Where a search stands, as it comes to some rows."""

    stats: Statistics
    fresh: Flag  # Whether those were seeded on these rows, and not found on others.
    row_share: Scalar  # That of all the rows, of which these may be a sample.


class Improvement(Protocol):
    """It looks for better clusters, and gives them with their parameters."""

    def __call__(
        self, data: Data, seed: Seed, model: Model, stage: Stage
    ) -> tuple[Params, Statistics]: ...
