"""The progress bar. Nothing here is traced unless a fit asks for it."""

import math
from functools import partial
from typing import Any

import jax

from vmfjax._backend import AnyArray, on_host

_bars: dict[str, Any] = {}


def _show(stage: str, total: int | None, step: Any, done: Any) -> None:
    from tqdm import tqdm

    if stage not in _bars:
        _bars[stage] = tqdm(desc=stage, total=total or math.inf, unit="step")
    bar = _bars[stage]
    bar.update(int(step) - bar.n)
    if done:
        _bars.pop(stage).close()


def report(stage: str, total: int | None, step: AnyArray, done: AnyArray) -> None:
    """Move the bar of `stage` to `step`, and close it when `done`."""
    if on_host(step, done):
        _show(stage, total, step, done)
    else:
        jax.debug.callback(partial(_show, stage, total), step, done)
