"""Running a sweep's cases across cores."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from surgeline.scenarios.sweep.cases import Case, Finding, run_case
from surgeline_core.errors import RunError
from surgeline_core.logs import configure_logging

_QUEUED_FOR_EACH_JOB = 4


def usable_cores() -> int:
    """The number of cores on which this process may run."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _set_up_worker() -> None:
    """Make a worker log to standard error, ignore Ctrl-C, which the parent handles, and exit when the parent ends."""

    def end_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    configure_logging()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def run_cases(cases: Iterable[Case], jobs: int) -> Iterator[Finding]:
    """Run the cases in `jobs` processes, and yield the findings in the order of the cases.

    Only a few cases for each process are queued at a time, so memory does not grow with their number.
    """
    if jobs == 1:
        yield from map(run_case, cases)
        return
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _set_up_worker)
    running: deque[Future[Finding]] = deque()
    try:
        for case in cases:
            running.append(pool.submit(run_case, case))
            if len(running) > _QUEUED_FOR_EACH_JOB * jobs:
                yield running.popleft().result()
        yield from (future.result() for future in running)
    except BrokenProcessPool:
        raise RunError("a process of the sweep was killed, perhaps for lack of memory; try fewer --jobs") from None
    finally:
        pool.shutdown(cancel_futures=True)
