"""Run NumPy work on several threads without oversubscribing BLAS."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 16


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _allowed_workers() -> int:
    """The user's BLAS thread limit is taken as the limit on our threads too."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [library.num_threads for library in _blas().lib_controllers]
    return min(cpus or 1, _MOST_WORKERS, *limits)


class _BlasLimit:
    """The limit is process-wide, so overlapping fits share it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._restore = ExitStack()
        self._users = 0
        self._workers = 1

    @contextmanager
    def __call__(self) -> Iterator[int]:
        with self._lock:
            if self._users == 0:
                self._workers = _allowed_workers()
                self._restore.enter_context(_blas().limit(limits=1))
            self._users += 1
        try:
            yield self._workers
        finally:
            with self._lock:
                self._users -= 1
                if self._users == 0:
                    self._restore.close()


single_threaded_blas = _BlasLimit()


def map_in_order(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield results in the items' order, with few in flight: memory is bounded, Ctrl-C prompt."""
    with single_threaded_blas() as workers, ThreadPoolExecutor(workers) as pool:
        pending: deque[Future[Result]] = deque()
        try:
            for item in items:
                pending.append(pool.submit(work, item))
                if len(pending) > 2 * workers:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)
