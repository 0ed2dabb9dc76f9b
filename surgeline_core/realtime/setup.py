"""All the real-time set-up of a process. Each setting is tried, and what is refused is reported, never fatal."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_PR_SET_TIMERSLACK = 29
_CAP_IPC_LOCK = 14
PINNED_UP_TO = 1.001e-3
_held_files: list[int] = []

ADVICE = {
    "priority": "grant CAP_SYS_NICE, or set an rtprio limit in /etc/security/limits.conf",
    "latency_hold": "give this user write access to /dev/cpu_dma_latency",
    "locked_memory": "grant CAP_IPC_LOCK, or set memlock to unlimited in /etc/security/limits.conf",
    "affinity": "choose a CPU that this process may use",
}


@dataclass(frozen=True)
class Grant:
    setting: str
    granted: bool
    detail: str


def keep_blas_to_one_thread() -> None:
    """Must run before NumPy is imported. Our matrices are small, and idle BLAS threads spin."""
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def raise_priority(priority: int) -> None:
    """For the calling thread alone: threads and processes that it starts are ordinary again."""
    os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))


@contextmanager
def raised_priority(priority: int | None) -> Iterator[None]:
    """For a while, and only if the system allows it."""
    raised = False
    if priority is not None and sys.platform == "linux":
        with suppress(OSError):
            raise_priority(priority)
            raised = True
    try:
        yield
    finally:
        if raised:
            os.sched_setscheduler(0, os.SCHED_OTHER | os.SCHED_RESET_ON_FORK, os.sched_param(0))


def _may_raise(priority: int) -> bool:
    with raised_priority(priority):
        return os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK == os.SCHED_FIFO


def _hold_latency() -> None:
    """Keeps the CPUs out of deep idle states for as long as the file is open."""
    _held_files.append(os.open("/dev/cpu_dma_latency", os.O_WRONLY))
    os.write(_held_files[-1], bytes(4))


def _lock_memory() -> None:
    import resource

    status = Path("/proc/self/status").read_text()
    capabilities = int(status.partition("CapEff:")[2].split()[0], 16)
    # Under a finite limit the lock could succeed now and make a later allocation fail.
    if (
        not capabilities >> _CAP_IPC_LOCK & 1
        and resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] != resource.RLIM_INFINITY
    ):
        raise PermissionError(0, "the memlock limit is too low")
    if ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT | _MCL_FUTURE | _MCL_ONFAULT):
        raise OSError(0, os.strerror(ctypes.get_errno()))


def own_cpu(period: float, from_last: int) -> int | None:
    """At the shortest periods each service keeps to one CPU: a move, or a shared one, costs a good part of a scan."""
    cpus = sorted(os.sched_getaffinity(0)) if sys.platform == "linux" and period <= PINNED_UP_TO else []
    return cpus[-1 - from_last] if len(cpus) > 1 else None


def enter_realtime(priority: int, cpu: int | None, *, enabled: bool = True, else_cpu: int | None = None) -> list[Grant]:
    """Call from the cyclic thread once everything is built. Logs once what was refused and how to grant it.

    `else_cpu` stands in for a missing `cpu`, but only with priority: without it, a busy CPU has to be left.
    """
    import numpy as np
    import structlog

    np.seterr(all="ignore")  # a warning would be written from the cyclic thread, which checks its results anyway
    gc.collect()
    gc.freeze()
    sys.setswitchinterval(200e-6)  # how long a helper thread can keep the interpreter from the cyclic one
    attempts = {
        "priority": lambda: raise_priority(priority),
        "latency_hold": _hold_latency,
        "locked_memory": _lock_memory,
    }
    if cpu is not None or (enabled and else_cpu is not None and _may_raise(priority)):
        cpu = else_cpu if cpu is None else cpu
        attempts["affinity"] = lambda: os.sched_setaffinity(0, {cpu or 0})
    if not enabled:
        return [Grant(setting, False, "realtime.enabled is false") for setting in attempts]
    if sys.platform != "linux":
        grants = [Grant(setting, False, "needs Linux") for setting in attempts]
    else:
        ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)  # needs no privilege, and saves 50 µs without one
        grants, details = [], {"priority": f"SCHED_FIFO {priority}", "affinity": f"CPU {cpu}"}
        for setting, attempt in attempts.items():
            try:
                attempt()
                grants.append(Grant(setting, True, details.get(setting, "")))
            except OSError as error:
                grants.append(Grant(setting, False, f"{error.strerror}; {ADVICE[setting]}"))
    if refused := {grant.setting: grant.detail for grant in grants if not grant.granted}:
        structlog.get_logger().warning("running without some real-time settings, so expect more jitter", **refused)
    return grants
