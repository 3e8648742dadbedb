import io
import threading
from contextlib import contextmanager

import pytest

import pymc_mdp as mdp
from pymc_mdp.support import progress as module
from pymc_mdp.support.progress import progress, shows_progress
from tests.exact_draws import linear, quiet_robustify
from tests.helpers import quiet_fit, regression


@pytest.fixture
def shown(monkeypatch):
    """Waits until a call's bar has shown a state."""
    states, changed = [], threading.Condition()

    def show(*state):
        with changed:
            states.append(state)
            changed.notify_all()

    @contextmanager
    def bar(is_transient=False):
        states.append("opened")
        yield show

    def wait_for(*state):
        with changed:
            assert changed.wait_for(lambda: states[-1:] == [state], 60)
        return states

    monkeypatch.setattr(module, "_bar", bar)
    monkeypatch.setattr(module, "_QUIET_SECONDS_OF_A_CALL", 0)
    return wait_for


def test_a_slow_call_has_one_bar_which_follows_its_stages(shown):
    @shows_progress("Inner")
    def inner():
        with progress("Stage") as advance:
            advance(0.25)
            shown("Stage", 0.25)

    @shows_progress("Outer")
    def outer():
        shown("Outer", None)
        inner()
        return shown("Outer", None)

    assert outer().count("opened") == 1


def test_a_quick_or_unwanted_bar_is_never_made(monkeypatch):
    made = []
    monkeypatch.setattr(module, "_bar", lambda **options: made.append(options))
    call = shows_progress("Work")(lambda progressbar: threading.active_count())
    for patience, wanted in ((1e3, True), (0, False)):
        monkeypatch.setattr(module, "_QUIET_SECONDS_OF_A_CALL", patience)
        assert call(progressbar=wanted) == threading.active_count() + wanted
    assert not made


def test_an_interrupt_leaves_no_thread(shown):
    @shows_progress("Work")
    def work():
        shown("Work", None)
        raise KeyboardInterrupt

    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        work()
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_call_s_bar_is_drawn_on_a_terminal_and_kept_out_of_a_log(monkeypatch, is_terminal):
    stream = io.StringIO()
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(is_terminal)))
    stream.isatty = lambda: is_terminal
    with module._bar(is_transient=True) as show:
        show("Diagnosing", 0.5)
        show("Diagnosing", None)
    assert "Diagnosing" in stream.getvalue() if is_terminal else not stream.getvalue()


def test_every_public_function_that_can_be_slow_has_a_bar():
    watched = shows_progress("")(print).__code__
    functions = {name: getattr(mdp, name) for name in mdp.__all__ if name.islower()}
    codes = {name: own.__code__ for name, own in functions.items() if callable(own)}
    assert {name for name, code in codes.items() if code is not watched} == {"bootstrap", "fit"}


def test_robustify_can_be_told_to_show_no_bar(monkeypatch):
    monkeypatch.setattr(module, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(module, "_CallBar", None)
    monkeypatch.setattr(module, "_bar", None)
    assert "influence" in quiet_robustify(linear(), progressbar=False)


@pytest.mark.parametrize(("shape", "n_bars"), [((500, 8), 0), ((500, 150), 2)])
def test_one_size_decides_whether_a_fit_s_stages_are_watched(shape, n_bars, monkeypatch):
    started = []
    monkeypatch.setattr(module._CallBar, "start", lambda bar: started.append(bar.state))
    quiet_fit(*regression(*shape), draws=1, progressbar=True)
    assert len(started) == n_bars
