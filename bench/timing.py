"""Timing that is fair on a noisy machine: rivals take turns, and the median counts."""

import statistics
import time
from collections.abc import Callable
from typing import Any

import jax


def once(f: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(f())
    return time.perf_counter() - start


def race(rounds: int, **rivals: Callable[[], Any]) -> tuple[dict[str, float], dict[str, float]]:
    """Each rival's median time, and what its first call took beyond that (compilation)."""
    first = {name: once(f) for name, f in rivals.items()}
    times = [{name: once(f) for name, f in rivals.items()} for _ in range(rounds)]
    medians = {name: statistics.median(t[name] for t in times) for name in rivals}
    return medians, {name: max(first[name] - medians[name], 0) for name in rivals}
