import numpy as np
import pytest

import vmfjax as vmf
from tests.helpers import planted


@pytest.fixture(scope="session")
def x():
    """151 × 6 float32 unit rows in three clusters, a third of the entries zero."""
    rows = planted()[0]
    rows = np.where(np.abs(rows) < 0.2, 0, rows)
    rows = np.float32(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    rows.flags.writeable = False
    return rows


@pytest.fixture
def start():
    return vmf.Mixture([0.2, 0.3, 0.5], 0.5 * planted()[2] + 0.1)
