"""How far to unroll an elementwise loop: how many steps to take in one trip through its body.

A CPU compiles and runs one step a trip fastest. An accelerator pays a launch for each trip, so it
takes as many steps as fit a budget of memory. The results are the same.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from jax import Array, lax

# Steps times batch size: the most numbers that one intermediate of a trip may hold.
BUDGETS = {"cpu": 1, "default": 2**24}


def by_platform(run: Callable[[int], Array], size: Any, most: int) -> Array:
    """`run(steps)`, with up to `most` steps a trip on a batch of `size`."""
    size = max(size, 1) if isinstance(size, int) else 2**20  # An exported size is unknown.
    branches = {
        platform: partial(run, min(most, max(1, budget // size)))
        for platform, budget in BUDGETS.items()
    }
    return lax.platform_dependent(**branches)


def fold(step: Callable[[Array, Array], Array], state: Array, items: np.ndarray) -> Array:
    """Apply `step(state, item)` for each item."""

    def body(state: Array, item: Any) -> tuple[Array, None]:
        return step(state, item), None

    def run(steps: int) -> Array:
        return lax.scan(body, state, items.astype(state.dtype), unroll=steps)[0]

    return by_platform(run, state.size, len(items))
