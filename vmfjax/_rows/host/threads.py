"""Work on the host, shared among threads.

BLAS would spread only the matrix products over the cores. Giving each thread whole blocks
spreads the rest too. There are as many threads as BLAS is allowed, so `OMP_NUM_THREADS`,
threadpoolctl and joblib's workers limit them.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Cores:
    """While any caller holds the cores, BLAS keeps to one thread."""

    def __init__(self) -> None:
        self._lock, self._holders, self._count = threading.Lock(), 0, 1

    @contextmanager
    def held(self) -> Iterator[int]:
        """Yields the number of threads to use."""
        with self._lock:
            if not self._holders:
                # A BLAS that cannot be limited keeps its own threads, and gets none from here.
                self._count = min((lib.num_threads for lib in _blas().lib_controllers), default=1)
                self._limit = _blas().limit(limits=1)
            self._holders += 1
        try:
            yield self._count
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limit.restore_original_limits()


cores = _Cores()


def in_threads(f: Callable[[Sequence[Any]], T], items: Sequence[Any], count: int) -> list[T]:
    """`f` of up to `count` consecutive runs of `items`, side by side. The first error is raised."""
    count = min(count, len(items))
    results: list[Any] = [None] * count
    errors: list[Exception | None] = [None] * count

    def work(i: int) -> None:
        try:
            with np.errstate(all="ignore"):
                results[i] = f(items[i * len(items) // count : (i + 1) * len(items) // count])
        except Exception as error:
            errors[i] = error

    threads = []
    with suppress(RuntimeError):  # None can be started while the interpreter shuts down.
        for i in range(1, count):
            (thread := threading.Thread(target=work, args=(i,))).start()
            threads.append(thread)
    for i in 0, *range(len(threads) + 1, count):
        work(i)
    for thread in threads:
        thread.join()
    for error in filter(None, errors):
        raise error
    return results
