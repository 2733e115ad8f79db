"""When a solver stops: a limit on its steps, and the gain that counts as none."""

from dataclasses import dataclass, field
from typing import Any

from jax.tree_util import register_dataclass

from vmfjax._em.parameters import Params
from vmfjax._em.statistics import Statistics
from vmfjax._rows.data import Data
from vmfjax._types import Count, Flag, Scalar

_STATIC = {"static": True}


def gain_scale(params: Params, stats: Statistics) -> Scalar:
    """Σ w κ (1 − r²) / 2, against which gains in the objective are judged.

    It is about D/2 nats for a mixture, and 1 − the mean cosine for k-means.
    """
    return (params.kappa * stats.scatter).sum() / 2


@register_dataclass
@dataclass(frozen=True)
class Stopping:
    """A gain for each row counts as none if it is below any of three bounds."""

    max_iter: Count | int
    # The first bound. If it is 0, as the caller's `tol` may be, no gain counts as none.
    tol: Any = None
    # The second is this share of `gain_scale`.
    scale_share: float = field(default=0.0, metadata=_STATIC)
    # The third is this share of what fitting noise gains, which is half a nat for each parameter.
    noise_share: float = field(default=0.0, metadata=_STATIC)
    # Below this N K D, steps cost little, and that share falls with the square of N K D.
    costly_pass: float = field(default=1.0, metadata=_STATIC)
    history_length: int = field(default=0, metadata=_STATIC)
    given_limit: int | None = field(default=None, metadata=_STATIC)  # For the progress bar.

    def is_negligible(self, gain: Scalar, data: Data, params: Params, stats: Statistics) -> Flag:
        xp, size = data.xp, float(params.directions.size)
        small = xp.asarray(False) if self.tol is None else (gain < self.tol) & (self.tol > 0)
        if self.scale_share:
            small = small | (gain <= self.scale_share * gain_scale(params, stats))
        if self.noise_share:  # The N of `row_share` leaves out the rows of weight 0.
            cost = xp.minimum(size / self.costly_pass / data.row_share, 1)
            small = small | (gain <= self.noise_share * cost**2 * size / 2 * data.row_share)
        return small
