"""With few long rows, each row's own part in a mean holds it there, and EM mends nothing."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from tests.helpers import planted
from vmfjax._em.centered import of_labels
from vmfjax._em.options import checked_options
from vmfjax._em.plan import plan_for
from vmfjax._em.scores import labels_of
from vmfjax._em.starts import Stage
from vmfjax._em.starts.exchanges import choose
from vmfjax._rows.data import Input
from vmfjax._rows.host.rows import gathered


@pytest.mark.parametrize("fault", ["two joined, another halved", "one joined to half of another"])
def test_an_exchange_mends_a_partition(fault):
    x, truth, _ = planted(4096, (27, 32, 70), (1200,) * 3)
    half = (truth == 2) & (np.arange(len(x)) % 2 == 0)
    if fault.startswith("two"):
        start = np.where(half, 1, np.where(truth == 1, 0, truth))
    else:
        start = np.where(half, 0, truth)
    options = checked_options(3, tied=True)

    def mended(data, seed):
        one_round = replace(plan_for(data.rows.kind, options, None).start.improvement, rounds=1)
        stage = Stage(of_labels(data, start, 3), np.False_, data.row_share)
        return labels_of(data, one_round(data, seed, options.model.for_search(), stage)[0].scorer())

    given = Input(gathered([np.float32(x)]), None, 1, None)
    found = [given.run(mended, np.uint32([seed])) for seed in range(40)]
    assert sum(adjusted_rand_score(truth, labels) > 0.95 for labels in found) >= 38


def test_rounding_does_not_decide_which_of_a_pair_is_kept():
    cuts = np.array([[0.0, 0, 5], [0, 0, 0]])
    merges = np.array([[-np.inf, -1, -9], [-1, -np.inf, -9], [-9, -9, -np.inf]])
    nudged = merges + 1e-15 * np.eye(3, k=-1)
    partners = np.tile(np.arange(3), (3, 1))
    for given in merges, nudged:  # The first absorbs the second, which takes half of the third.
        np.testing.assert_array_equal(
            choose(cuts, given, partners, 0.0, 3), [[0, 2, 2], [0, 2, 1], [1, 1, 2]]
        )
