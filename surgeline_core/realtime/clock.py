"""Waking at absolute deadlines on the monotonic clock, from a plain loop or from an event loop."""

import asyncio
import ctypes
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

_TIMER_ABSTIME = 1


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
        self._origin = time.monotonic()
        self._index = 0  # deadline k lies at origin + k * period

    def wait(self) -> tuple[float, int]:
        """Wait for the next deadline.

        Returns:
            That deadline in s on the monotonic clock, and the number of periods since the previous one. The number
            is 1 unless deadlines were skipped.
        """
        deadline = self._origin + (self._index + 1) * self._period
        now = time.monotonic()
        if deadline - self._spin > now:
            time.sleep(deadline - self._spin - now)
        while (now := time.monotonic()) < deadline:  # waking takes tens of microseconds, so wake early and spin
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
    async def keep_ticking() -> None:
        while True:
            await asyncio.sleep(max(period - (time.monotonic() - origin) % period, 1e-3))
            tick()

    task = asyncio.get_running_loop().create_task(keep_ticking())
    try:
        yield
    finally:
        task.cancel()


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
