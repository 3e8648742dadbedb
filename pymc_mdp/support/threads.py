"""Run NumPy work on several threads without oversubscribing BLAS."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache, cached_property
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")

_MOST_WORKERS = 16
ROWS_FOR_THREADS = 50_000  # beyond which the work on one column pays for handing it over


def _at_fork(**hooks: Callable[[], Any]) -> None:
    if sys.platform != "win32":
        os.register_at_fork(**hooks)


def fork_safe_lock() -> AbstractContextManager[object]:
    """A fork waits for it, so that no child inherits it from a thread that the child lacks."""
    lock = threading.RLock()
    _at_fork(before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release)
    return lock


def _renew_property_locks() -> None:
    """Before Python 3.12, each cached_property has one lock for all objects of its class."""
    package = __name__.partition(".")[0]
    modules = [module for name, module in [*sys.modules.items()] if name.startswith(package)]
    classes = [kind for module in modules for kind in vars(module).values()]
    for kind in classes:
        for member in vars(kind).values() if isinstance(kind, type) else ():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):
    _at_fork(after_in_child=_renew_property_locks)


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
        self._lock = fork_safe_lock()
        self._limit: AbstractContextManager[object] | None = None  # while somebody holds it
        self._workers = 1
        _at_fork(after_in_child=self._lift)  # its holder is not in the child

    @contextmanager
    def __call__(self) -> Iterator[int]:
        with ExitStack() as on_leaving:
            with self._lock:
                if self._limit is None:
                    self._workers = _allowed_workers()
                    self._limit = _blas().limit(limits=1)
                    on_leaving.callback(self._lift)
                workers = self._workers
            yield workers

    def _lift(self) -> None:
        with self._lock, self._limit or nullcontext():
            self._limit = None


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
