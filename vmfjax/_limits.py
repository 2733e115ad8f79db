"""The limits on sizes. They are checked before anything is built, and the manual lists them."""

import math
from typing import Any

import numpy as np
from jax.typing import DTypeLike

INDEX = 2**31 - 1  # Rows, coordinates, K × D and the entries of a sparse matrix.
COMPONENTS = 2**24
STEPS = 10**7  # A fit's `history` has an entry for each.
FITS = 10**4  # The restarts of one fit, and the candidates of one selection.
EFFORT = 100
DRAWS = 2**32  # Each has a 32-bit index.
ENTRIES = 2**36  # In one array of draws or of covariances.
TERMS, NEWTON_STEPS = 10**5, 100  # In `approx`.
# The sums of N weights, and the squares of imagined rows' shares, must not overflow.
WEIGHT = {np.dtype(np.float32): 1e19, np.dtype(np.float64): 1e150}
IMAGINED_ROWS = 1e18  # For each unit of the largest sample weight.
SHRINKAGE = 1e30  # Whatever the weights are.
# An archive may inflate to this many bytes, or to this multiple of its size if that is more.
INFLATED_BYTES, INFLATION = 2**26, 100


def check(what: str, size: Any, most: float) -> None:
    if size > most:
        shown = (f"{n:,}" if isinstance(n, int) else f"{n:.3g}" for n in (most, size))
        raise ValueError("{} must be at most {}, got {}.".format(what, *shown))


def check_product(what: str, shape: tuple[Any, ...], most: int) -> None:
    """A symbolic size is not known yet, and counts as 1."""
    check(what, math.prod(size for size in shape if isinstance(size, int)), most)


def check_weight(largest: float, dtype: DTypeLike) -> None:
    check(f"In {np.dtype(dtype)}, sample_weight", largest, WEIGHT[np.dtype(dtype)])
