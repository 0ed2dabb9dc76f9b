"""Waking at absolute deadlines on the monotonic clock, from a plain loop or from an event loop."""

import asyncio
import ctypes
import math
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_TIMER_ABSTIME = 1


class Pacer:
    """Deadlines lie on a fixed grid. Those that have passed by a whole period are skipped, never caught up."""

    def __init__(self, period: float, spin: float = 0.0) -> None:
        self._period, self._spin = period, min(spin, period / 4)
        self._origin, self._index = time.monotonic(), 0

    def wait(self) -> tuple[float, int]:
        """Returns the deadline that has now come, and the periods since the previous one."""
        deadline, now = self._origin + (self._index + 1) * self._period, time.monotonic()
        if deadline - self._spin > now:
            time.sleep(deadline - self._spin - now)
        while (now := time.monotonic()) < deadline:  # waking takes tens of microseconds, so wake early and spin
            pass
        elapsed = 1 + int((now - deadline) / self._period)
        self._index += elapsed
        return self._origin + self._index * self._period, elapsed


def _timespec(seconds: float) -> tuple[int, int]:
    return divmod(math.ceil(seconds * 1e9), 10**9)


@contextmanager
def ticking(origin: float, period: float, tick: Callable[[], None]) -> Iterator[None]:
    """Call `tick` from the running event loop at each deadline after `origin`; once only for several missed ones."""
    loop = asyncio.get_running_loop()
    if sys.platform != "linux":

        async def keep_ticking() -> None:
            while True:
                await asyncio.sleep(max(period - (time.monotonic() - origin) % period, 1e-3))
                tick()

        task = loop.create_task(keep_ticking())
        try:
            yield
        finally:
            task.cancel()
        return
    # An event loop's own timers round to milliseconds; a timer that it watches as a file does not.
    libc = ctypes.CDLL(None, use_errno=True)
    timer = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
    interval = divmod(round(period * 1e9), 10**9)
    setting = (ctypes.c_long * 4)(*interval, *_timespec(origin + period))
    if timer < 0 or libc.timerfd_settime(timer, _TIMER_ABSTIME, setting, None):
        raise OSError(ctypes.get_errno(), "no timer could be made")

    def expire() -> None:
        try:
            os.read(timer, 8)
        except BlockingIOError:
            return
        tick()

    loop.add_reader(timer, expire)
    try:
        yield
    finally:
        loop.remove_reader(timer)
        os.close(timer)
