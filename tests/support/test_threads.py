"""A fit leaves the process as it found it, whichever threads take part."""

import multiprocessing
import os
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import dask.dataframe as dd
import pytest
from dask.diagnostics import Profiler
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_mdp as mdp
from pymc_mdp.results.result import Result
from pymc_mdp.support.threads import single_threaded_blas
from tests.helpers import frame


def blas_threads():
    return {entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"}


def allow_two_threads():
    """From a thread that then ends, since a living one would keep control of the limit."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(threadpool_limits, 2).result()


def assert_leaves_no_trace(work):
    mdp.fit("y ~ a + g", dd.from_pandas(frame(), npartitions=2))  # imports add filters
    filters = list(warnings.filters)
    with allow_two_threads():
        work()
        assert blas_threads() == {2}
    assert warnings.filters == filters


def test_dask_fits():
    data = dd.from_pandas(frame(4000), npartitions=16)
    assert_leaves_no_trace(lambda: [mdp.fit("y ~ a + C(g)", data) for _ in range(2)])


def test_concurrent_fits():
    def work():
        list(pool.map(lambda seed: mdp.fit("y ~ a + C(g)", frame(2000, seed)), range(16)))

    with ThreadPoolExecutor(4) as pool:
        assert_leaves_no_trace(work)


def test_the_first_thread_in_may_be_the_first_out():
    entered, may_leave = Event(), Event()

    def hold():
        with single_threaded_blas():
            entered.set()
            may_leave.wait(60)

    def work():
        first = pool.submit(hold)
        entered.wait(60)
        with single_threaded_blas():
            assert blas_threads() == {1}
            may_leave.set()
            first.result()

    with ThreadPoolExecutor(1) as pool:
        assert_leaves_no_trace(work)


def test_the_user_s_dask_callbacks_see_the_tasks():
    with Profiler() as profile:
        mdp.fit("y ~ a", dd.from_pandas(frame(), npartitions=2))
    assert profile.results


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_child_that_is_forked_during_a_fit_has_its_locks_and_threads(monkeypatch):
    idata, entered, may_leave = mdp.fit("y ~ a", frame()), Event(), Event()
    parent, read = os.getpid(), Result.encoder.func

    def pause(result):  # within a cached property, and under the limit on BLAS
        if os.getpid() == parent:
            with single_threaded_blas():
                entered.set()
                may_leave.wait(60)
        return read(result)

    def child():
        signal.alarm(30)  # ends a deadlock
        mdp.summary(mdp.fit("y ~ a", frame()))
        assert blas_threads() == {2}

    monkeypatch.setattr(Result.encoder, "func", pause)
    with allow_two_threads(), ThreadPoolExecutor(1) as pool:
        pool.submit(mdp.summary, idata)
        entered.wait(60)
        (process := multiprocessing.get_context("fork").Process(target=child)).start()
        may_leave.set()
        process.join()
    assert process.exitcode == 0
