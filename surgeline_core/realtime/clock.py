"""Waking at absolute deadlines on the monotonic clock, from a plain loop or from an event loop.

In the whole project, "the monotonic clock" is `time.perf_counter`. On Linux that is CLOCK_MONOTONIC, and on Windows it
is the only fine clock before Python 3.13.
"""

import asyncio
import ctypes
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

_TIMER_ABSTIME = 1
SMALLEST_STEP = 0.1  # s; a smaller change of the wall clock is ignored, so that timestamps stay evenly spaced
_LONGEST_READ = 1e-3  # s; if reading both clocks takes longer, the thread was interrupted in between


class WallClock:
    """Converts the monotonic clock to seconds since 1970, UTC, and follows when the wall clock is set.

    Attributes:
        offset: The wall clock less the monotonic clock, in s.
    """

    def __init__(self) -> None:
        self.offset = time.time() - time.perf_counter()

    def follow(self) -> float:
        """Update `offset` if the wall clock has been set. Returns the step in s, or 0."""
        before = time.perf_counter()
        step = time.time() - before - self.offset
        if abs(step) < SMALLEST_STEP or time.perf_counter() - before > _LONGEST_READ:
            return 0.0
        self.offset += step
        return step


def step_message(step: float) -> str:
    """The log's line for a step of the wall clock, in s."""
    return f"this computer's clock was set {'forward' if step > 0 else 'back'} by {abs(step):.1f} s; timestamps follow"


def limited_spin(spin: float, period: float) -> float:
    """Return how long a loop may spin, in s. One that never leaves the CPU idle would be suspended by the kernel."""
    return min(spin, period / 4)


class Pacer:
    """Wakes a loop at deadlines on a fixed grid. A deadline that has passed by a whole period is skipped.

    Args:
        period: The time between two deadlines, in s.
        spin: How long before a deadline the sleep ends and busy waiting begins, in s. It is limited to period / 4.
    """

    def __init__(self, period: float, spin: float = 0.0) -> None:
        self._period = period
        self._spin = limited_spin(spin, period)
        self._origin = time.perf_counter()
        self._index = 0  # deadline k lies at origin + k * period

    def wait(self) -> tuple[float, int]:
        """Wait for the next deadline.

        Returns:
            That deadline in s on the monotonic clock, and the number of periods since the previous one. The number
            is 1 unless deadlines were skipped.
        """
        deadline = self._origin + (self._index + 1) * self._period
        now = time.perf_counter()
        if deadline - self._spin > now:
            time.sleep(deadline - self._spin - now)
        while (now := time.perf_counter()) < deadline:  # waking takes tens of microseconds, so wake early and spin
            pass
        elapsed = 1 + int((now - deadline) / self._period)
        self._index += elapsed
        return self._origin + self._index * self._period, elapsed


def ticking(origin: float, period: float, tick: Callable[[], None]) -> AbstractContextManager[None]:
    """Return a context in which the running event loop calls `tick` at each deadline after `origin`.

    Args:
        origin: The start of the grid of deadlines, in s on the monotonic clock.
        period: The time between two deadlines, in s.
        tick: The function to call. If several deadlines were missed, it is called only once for them.
    """
    if sys.platform == "linux":
        return _ticking_by_timerfd(origin, period, tick)
    return _ticking_by_sleep(origin, period, tick)


@contextmanager
def _ticking_by_sleep(origin: float, period: float, tick: Callable[[], None]) -> Iterator[None]:
    """An event loop's own timers may be as coarse as 15.6 ms, so a thread sleeps in their place."""
    loop, ended, is_queued = asyncio.get_running_loop(), threading.Event(), threading.Event()

    def tick_once() -> None:
        is_queued.clear()
        if not ended.is_set():
            tick()

    def keep_waking() -> None:
        while not ended.is_set():
            time.sleep(period - (time.perf_counter() - origin) % period)
            if not is_queued.is_set():
                is_queued.set()
                loop.call_soon_threadsafe(tick_once)

    thread = threading.Thread(target=keep_waking, name="ticks", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextmanager
def _ticking_by_timerfd(origin: float, period: float, tick: Callable[[], None]) -> Iterator[None]:
    """An event loop rounds its own timers to milliseconds. It does not round a timer that it watches as a file."""
    loop = asyncio.get_running_loop()
    libc = ctypes.CDLL(None, use_errno=True)
    timer = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
    # A struct itimerspec: the interval and the first deadline, each as seconds and nanoseconds.
    interval = divmod(round(period * 1e9), 10**9)
    first_deadline = divmod(math.ceil((origin + period) * 1e9), 10**9)
    setting = (ctypes.c_long * 4)(*interval, *first_deadline)
    if timer < 0 or libc.timerfd_settime(timer, _TIMER_ABSTIME, setting, None):
        raise OSError(ctypes.get_errno(), "no timer could be made")

    def on_expiry() -> None:
        try:
            os.read(timer, 8)
        except BlockingIOError:
            return
        tick()

    loop.add_reader(timer, on_expiry)
    try:
        yield
    finally:
        loop.remove_reader(timer)
        os.close(timer)
