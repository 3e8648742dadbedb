"""Run NumPy work on several threads without oversubscribing BLAS."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 16
ROWS_FOR_THREADS = 50_000  # beyond which the work on one column pays for handing it over


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def _allowed_workers() -> int:
    """The user's BLAS thread limit is taken as the limit on our threads too."""
    cpus = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [library.num_threads for library in _blas().lib_controllers]
    return min(cpus or 1, _MOST_WORKERS, *limits)


class _BlasLimit:
    """The limit is process-wide, and only the thread that set it can lift it again.

    So the first user owns it and lifts it on leaving; overlapping users share it until then.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._workers: int | None = None  # None while nobody holds the limit

    @contextmanager
    def __call__(self) -> Iterator[int]:
        with ExitStack() as on_leaving:
            with self._lock:
                if self._workers is None:
                    allowed = _allowed_workers()
                    on_leaving.callback(self._lift, _blas().limit(limits=1))
                    self._workers = allowed
                workers = self._workers
            yield workers

    def _lift(self, limit: AbstractContextManager[object]) -> None:
        with self._lock, limit:
            self._workers = None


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


def at_once(*tasks: Callable[[], Any]) -> list[Any]:
    """The results of different tasks, each on a thread."""
    return list(map_in_order(lambda task: task(), tasks))
