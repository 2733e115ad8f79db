"""Modules that have moved, under the names by which stored pickles ask for them."""

import sys

from vmfjax._radial import operator
from vmfjax._rows import sparse

sys.modules["vmfjax._operator"] = operator
sys.modules["vmfjax._mixture.sparse"] = sparse
