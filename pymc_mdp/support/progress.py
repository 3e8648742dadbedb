"""A progress bar that appears only once the work has proved slow."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import ParamSpec, TypeVar

Advance = Callable[[float], None]
Show = Callable[[str, float | None], None]  # what is being done, and its finished share if known
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

_QUIET_SECONDS = 1.0
_QUIET_SECONDS_OF_A_CALL = 2.0

_of_the_call: ContextVar["_CallBar | None"] = ContextVar("bar", default=None)


def ignore_progress(share: float) -> None:
    """The `Advance` of work that shows no bar."""


def part_of(advance: Advance, share: float) -> Advance:
    """The `Advance` of a piece that is this share of the whole work."""
    return lambda done: advance(done * share)


@contextmanager
def progress(description: str, enabled: bool = True) -> Iterator[Advance]:
    """Yield a function that takes the share of the whole work that was just finished."""
    began, done, outer = time.monotonic(), 0.0, _of_the_call.get()
    show: Show | None = outer

    def advance(share: float) -> None:
        nonlocal done, show
        done += share
        if show is None and time.monotonic() - began > _QUIET_SECONDS:
            show = stack.enter_context(_bar())
        if show is not None:
            show(description, done)

    with ExitStack() as stack:
        if outer:
            stack.callback(outer, *outer.state)
        yield advance if enabled else ignore_progress


def shows_progress(
    description: str,
) -> Callable[[Callable[Arguments, Value]], Callable[Arguments, Value]]:
    """For a public function: a bar while a slow call lasts, unless it has progressbar=False.

    It tells the share that is finished inside `progress`, and elsewhere only the time.
    """

    def decorate(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
        @wraps(function)
        def watched(*args: Arguments.args, **options: Arguments.kwargs) -> Value:
            with watch(description, bool(options.get("progressbar", True))):
                return function(*args, **options)

        return watched

    return decorate


@contextmanager
def watch(description: str, enabled: bool = True) -> Iterator[None]:
    """The same bar, for a part of a call."""
    if _of_the_call.get() or not enabled:
        yield
        return
    bar = _CallBar(description)
    token = _of_the_call.set(bar)
    try:
        bar.start()
        yield
    finally:
        _of_the_call.reset(token)
        bar.stop()


class _CallBar(threading.Thread):
    """A thread of its own shows it, as one long product of matrices reports nothing."""

    def __init__(self, description: str) -> None:
        super().__init__(daemon=True)
        self.state: tuple[str, float | None] = description, None
        self._is_over = threading.Event()

    def __call__(self, description: str, done: float | None) -> None:
        self.state = description, done

    def run(self) -> None:
        if self._is_over.wait(_QUIET_SECONDS_OF_A_CALL):
            return
        with _bar(is_transient=True) as show:
            show(*self.state)
            while not self._is_over.wait(0.1):
                show(*self.state)

    def stop(self) -> None:
        self._is_over.set()
        if self.is_alive():
            self.join()


@contextmanager
def _bar(is_transient: bool = False) -> Iterator[Show]:
    from rich.console import Console
    from rich.progress import Progress, TimeElapsedColumn

    console = Console(stderr=True)
    if console.is_jupyter:  # rich's notebook display needs ipywidgets; its terminal one does not
        console = Console(force_jupyter=False, force_terminal=True)
    columns = Progress.get_default_columns()
    bar = Progress(
        *((*columns[:-1], TimeElapsedColumn()) if is_transient else columns),
        console=console,
        transient=is_transient,
        disable=is_transient and not console.is_terminal,  # a log cannot be wiped
        redirect_stdout=False,
        redirect_stderr=False,
    )

    def show(description: str, done: float | None) -> None:
        bar.tasks[0].total = None if done is None else 1.0  # `update` cannot unset it
        bar.update(task, description=description, completed=round(done or 0.0, 9))

    task = bar.add_task("", total=None)
    with bar:
        yield show
