"""Timing that is fair on a noisy machine: rivals take turns, and the median counts."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax


def timed(f: Callable[[], Any], pause: float = 0) -> tuple[Any, float]:
    """The result and the seconds. A `pause` first lets the last rival's threads stop spinning."""
    time.sleep(pause)
    start = time.perf_counter()
    result = jax.block_until_ready(f())
    return result, time.perf_counter() - start


def race(rounds: int, **rivals: Callable[[], Any]) -> tuple[dict[str, float], dict[str, float]]:
    """Each rival's median time, and what its first call took beyond that (compilation)."""
    first = {name: timed(f)[1] for name, f in rivals.items()}
    pause = 0.1 if rounds < 7 else 0  # Many rounds cannot wait.
    times = [{name: timed(f, pause)[1] for name, f in rivals.items()} for _ in range(rounds)]
    medians = {name: statistics.median(t[name] for t in times) for name in rivals}
    return medians, {name: max(first[name] - medians[name], 0) for name in rivals}
