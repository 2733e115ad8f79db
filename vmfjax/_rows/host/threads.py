"""Work on the host, shared among threads.

BLAS would spread only the matrix products over the cores. Giving each thread whole blocks
spreads the rest too, and BLAS is held to one thread meanwhile.

That limit is the whole process's in some libraries, and each thread's own in others. From 3.8,
threadpoolctl also lets only the thread that set a process-wide limit lift it. So one caller at a
time holds the cores, and sets and lifts the limit in a `with` of its own; its workers set theirs.
A caller that overlaps with it changes no setting, and works in its own thread.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from joblib import cpu_count

T = TypeVar("T")


@cache
def _blas() -> Any:
    """The BLAS in NumPy's wheel; or if it has none, all that are loaded."""
    from threadpoolctl import ThreadpoolController

    loaded, folder = ThreadpoolController().select(user_api="blas"), Path(np.__file__).resolve()
    homes = folder.parent, folder.parent.with_name("numpy.libs")
    paths = [lib.filepath for lib in loaded.lib_controllers]
    own = [path for path in paths if any(map(Path(path).is_relative_to, homes))]
    return loaded.select(filepath=own or paths)


def _blas_threads() -> int:
    return max((lib.num_threads or 1 for lib in _blas().lib_controllers), default=1)


class _Cores:
    count = 1  # The threads that the last holder was allowed.

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._limit: Any = None  # While the cores are held, it knows the user's setting.

    @contextmanager
    def held(self) -> Iterator[bool]:
        """Yields whether the caller holds the cores, and may start `count` threads."""
        if not self._lock.acquire(blocking=False):
            yield False
            return
        outermost = self._limit is None
        try:
            if not outermost:
                yield True
                return
            self._limit, allowed = _blas().limit(limits=None), min(_blas_threads(), cpu_count())
            with self._limit:
                _blas().limit(limits=1)
                # A BLAS that was not limited keeps its own threads, and gets none from here.
                self.count = allowed if _blas_threads() == 1 else 1
                yield True
        finally:
            self._limit = None if outermost else self._limit
            self._lock.release()

    def after_fork(self) -> None:
        """The child has the holder's limit, but not the thread that would lift it."""
        if self._limit is not None:
            with self._limit:
                pass
        self._lock, self._limit = threading.RLock(), None


cores = _Cores()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=cores.after_fork)


def in_threads(f: Callable[[Sequence[Any]], T], items: Sequence[Any], count: int) -> list[T]:
    """`f` of up to `count` consecutive runs of `items`, side by side. The first error is raised."""
    count, quietly = min(count, len(items)), np.errstate(all="ignore")(f)
    runs = [items[i * len(items) // count : (i + 1) * len(items) // count] for i in range(count)]
    if count == 1:
        return [quietly(items)]
    # A worker's limit ends with its thread, or with the holder's `with`.
    workers = ThreadPoolExecutor(count - 1, initializer=partial(_blas().limit, limits=1))
    with cores.held() as held, workers:
        started = []
        with suppress(RuntimeError):  # None can be started while the interpreter shuts down.
            for run in runs[1:] if held else ():
                started.append(workers.submit(quietly, run))
        first = quietly(runs[0])
        return [first, *(run.result() for run in started), *map(quietly, runs[len(started) + 1 :])]
