"""The progress bar. Nothing here is traced unless a fit asks for it."""

import math
from functools import partial
from typing import Any

from vmfjax._backend.control import callback
from vmfjax._types import Count, Flag

_bars: dict[str, Any] = {}


def _show(stage: str, total: int | None, step: Any, done: Any) -> None:
    from tqdm import tqdm

    if stage not in _bars:
        _bars[stage] = tqdm(desc=stage, total=total or math.inf, unit="step")
    bar = _bars[stage]
    bar.update(int(step) - bar.n)
    if done:
        _bars.pop(stage).close()


def report(stage: str, total: int | None, step: Count | int, done: Flag | bool) -> None:
    """Move the bar of `stage` to `step`, and close it when `done`."""
    callback(partial(_show, stage, total), step, done)
