"""Giving the empty clusters of k-means a row each."""

from vmfjax._arrays import normalize
from vmfjax._backend import AnyArray, namespace, top_k
from vmfjax._em.scores import Scorer, best_with_score
from vmfjax._em.update import finest_spread
from vmfjax._rows.base import Block
from vmfjax._rows.data import Data


def _pick(block: Block, weight: AnyArray, slots: AnyArray, like: AnyArray) -> AnyArray:
    chosen = ((slots >= 0) & (weight > 0)).astype(weight.dtype)
    return block.group(namespace(slots).maximum(slots, 0), chosen, len(like))


def pick_rows(data: Data, slots: AnyArray, count: int) -> AnyArray:
    """For each of `count` slots, the sum of the rows that name it. The others name −1."""
    return data.total(_pick, data.xp.zeros(count), slots)


def pick_first(data: Data, chosen: AnyArray, count: int) -> AnyArray:
    """The first `count` of the `chosen` rows, and zeros if there are fewer."""
    rank = data.xp.cumsum(chosen) - 1
    return pick_rows(data, data.xp.where(chosen & (rank < count), rank, -1), count)


def refill(data: Data, centers: AnyArray, empty: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Move the `empty` clusters' centers onto the rows that are farthest from their own.

    Also returns whether any moved: none does once every row lies on a center.
    """
    xp = data.xp
    _, scores = Scorer.of_distances(centers, 2, xp.asarray(True)).each(data, best_with_score)
    distances = xp.where(data.weight > 0, -scores, 0)
    least = top_k(distances, len(centers))[0][xp.maximum(empty.sum() - 1, 0)]
    candidates = (distances >= least) & (distances > finest_spread(data))
    turn = xp.cumsum(empty) - 1
    moved = empty & (turn < candidates.sum())
    rows = pick_first(data, candidates, len(centers))[xp.maximum(turn, 0)]
    return normalize(xp.where(moved[:, None], rows, centers)), moved.any()
