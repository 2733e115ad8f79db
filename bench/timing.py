"""Timing that is fair on a noisy machine: rivals take turns, and the median counts."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax


def once(f: Callable[[], Any], pause: float = 0) -> float:
    time.sleep(pause)
    start = time.perf_counter()
    jax.block_until_ready(f())
    return time.perf_counter() - start


def race(rounds: int, **rivals: Callable[[], Any]) -> tuple[dict[str, float], dict[str, float]]:
    """Each rival's median time, and what its first call took beyond that (compilation)."""
    first = {name: once(f) for name, f in rivals.items()}
    # Idle BLAS threads spin for a moment, at the next rival's cost. Few rounds can wait for that.
    pause = 0.1 if rounds < 7 else 0
    times = [{name: once(f, pause) for name, f in rivals.items()} for _ in range(rounds)]
    medians = {name: statistics.median(t[name] for t in times) for name in rivals}
    return medians, {name: max(first[name] - medians[name], 0) for name in rivals}
