"""Modules that have moved, under the names by which stored pickles ask for them."""

import sys

from vmfjax._em import statistics
from vmfjax._radial import operator
from vmfjax._rows.device import sparse

sys.modules["vmfjax._operator"] = operator
sys.modules["vmfjax._mixture.sparse"] = sys.modules["vmfjax._rows.sparse"] = sparse
sys.modules["vmfjax._mixture.statistics"] = statistics
