"""A progress bar that appears only once the work has proved slow."""

import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

Advance = Callable[[float], None]

_QUIET_SECONDS = 1.0


def ignore_progress(share: float) -> None:
    """The `Advance` of work that shows no bar."""


def part_of(advance: Advance, share: float) -> Advance:
    """The `Advance` of a piece that is this share of the whole work."""
    return lambda done: advance(done * share)


@contextmanager
def progress(description: str, enabled: bool = True) -> Iterator[Advance]:
    """Yield a function that takes the share of the whole work that was just finished."""
    began, done, show = time.monotonic(), 0.0, None

    def advance(share: float) -> None:
        nonlocal done, show
        done += share
        if show is None and time.monotonic() - began > _QUIET_SECONDS:
            show = stack.enter_context(_bar(description))
        if show is not None:
            show(done)

    with ExitStack() as stack:
        yield advance if enabled else ignore_progress


@contextmanager
def _bar(description: str) -> Iterator[Callable[[float], None]]:
    from rich.console import Console
    from rich.progress import Progress

    console = Console(stderr=True)
    if console.is_jupyter:  # rich's notebook display needs ipywidgets; its terminal one does not
        console = Console(force_jupyter=False, force_terminal=True)
    with Progress(console=console, redirect_stdout=False, redirect_stderr=False) as bar:
        task = bar.add_task(description, total=1.0)
        yield lambda done: bar.update(task, completed=round(done, 9))
