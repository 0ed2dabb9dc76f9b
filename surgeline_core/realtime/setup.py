"""The real-time set-up of a process. A setting that the system refuses is reported, and the process goes on."""

import ctypes
import gc
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

_MCL_CURRENT, _MCL_FUTURE, _MCL_ONFAULT = 1, 2, 4
_PR_SET_TIMERSLACK = 29
_CAP_IPC_LOCK = 14
LONGEST_PINNED_PERIOD = 1.001e-3  # s; at longer control periods a service has no default CPU
_held_files: list[int] = []

# For each setting, what the user can do if the system refuses it.
ADVICE = {
    "priority": "grant CAP_SYS_NICE, or set an rtprio limit in /etc/security/limits.conf",
    "latency_hold": "give this user write access to /dev/cpu_dma_latency",
    "locked_memory": "grant CAP_IPC_LOCK, or set memlock to unlimited in /etc/security/limits.conf",
    "affinity": "choose a CPU that this process may use",
}


@dataclass(frozen=True)
class Grant:
    """The result of asking for one real-time setting.

    Attributes:
        setting: A key of `ADVICE`.
        granted: Whether the setting is in effect.
        detail: What was set, or why it was not and how to allow it.
    """

    setting: str
    granted: bool
    detail: str


def keep_blas_to_one_thread() -> None:
    """Limit the BLAS libraries to one thread. Call it before NumPy is imported.

    Our matrices are too small to gain from more threads, and idle BLAS threads use CPU time.
    """
    for library in ("OPENBLAS", "OMP", "MKL"):
        os.environ.setdefault(f"{library}_NUM_THREADS", "1")


def raise_priority(priority: int) -> None:
    """Give the calling thread a SCHED_FIFO priority. Threads and processes that it starts do not inherit it."""
    os.sched_setscheduler(0, os.SCHED_FIFO | os.SCHED_RESET_ON_FORK, os.sched_param(priority))


@contextmanager
def raised_priority(priority: int | None) -> Iterator[None]:
    """Give the calling thread a SCHED_FIFO priority inside the block, if the system allows it. None does nothing."""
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


def _hold_latency() -> None:
    """Keep the CPUs out of deep idle states. This lasts as long as the file is open, so it is never closed."""
    _held_files.append(os.open("/dev/cpu_dma_latency", os.O_WRONLY))
    os.write(_held_files[-1], bytes(4))


def _lock_memory() -> None:
    """Keep the memory of the process in RAM, so that no scan waits for a page that was swapped out."""
    import resource

    status = Path("/proc/self/status").read_text()
    capabilities = int(status.partition("CapEff:")[2].split()[0], 16)
    may_lock_any_amount = capabilities >> _CAP_IPC_LOCK & 1
    # Under a finite limit the lock could succeed now and make a later allocation fail.
    if not may_lock_any_amount and resource.getrlimit(resource.RLIMIT_MEMLOCK)[0] != resource.RLIM_INFINITY:
        raise PermissionError(0, "the memlock limit is too low")
    if ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT | _MCL_FUTURE | _MCL_ONFAULT):
        raise OSError(0, os.strerror(ctypes.get_errno()))


def default_cpu_for(period: float, from_last: int) -> int | None:
    """Return the default CPU of a service, or None if the period is long or there is only one CPU.

    At the shortest periods each service stays on its own CPU. Moving to another CPU, or sharing one, costs a large
    part of a scan.

    Args:
        period: The control period, in s.
        from_last: Which of the allowed CPUs to take: 0 for the last one, 1 for the one before it.
    """
    if sys.platform != "linux" or period > LONGEST_PINNED_PERIOD:
        return None
    cpus = sorted(os.sched_getaffinity(0))
    return cpus[-1 - from_last] if len(cpus) > 1 else None


def _request(setting: str, apply: Callable[[], None], detail: str = "") -> Grant:
    """Apply one setting and report the result. `detail` describes the setting if the system grants it."""
    try:
        apply()
    except OSError as error:
        return Grant(setting, False, f"{error.strerror}; {ADVICE[setting]}")
    return Grant(setting, True, detail)


def _has_priority() -> bool:
    """Whether this thread runs under SCHED_FIFO. It may have been started so, by `chrt` or systemd."""
    return os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK == os.SCHED_FIFO


def _request_all(priority: int, cpu: int | None, default_cpu: int | None) -> list[Grant]:
    """Ask Linux for each setting once."""
    ctypes.CDLL(None).prctl(_PR_SET_TIMERSLACK, 1, 0, 0, 0)  # needs no privilege, and saves 50 µs without one
    priority_grant = _request("priority", lambda: raise_priority(priority), f"SCHED_FIFO {priority}")
    grants = [priority_grant, _request("latency_hold", _hold_latency), _request("locked_memory", _lock_memory)]
    if cpu is None and (priority_grant.granted or _has_priority()):
        cpu = default_cpu
    if cpu is not None:
        grants.append(_request("affinity", lambda: os.sched_setaffinity(0, {cpu}), f"CPU {cpu}"))
    return grants


def _none_granted(reason: str, cpu: int | None) -> list[Grant]:
    """The report for a process that asks for nothing. It lists the affinity only if the user chose a CPU."""
    settings = ["priority", "latency_hold", "locked_memory"]
    if cpu is not None:
        settings.append("affinity")
    return [Grant(setting, False, reason) for setting in settings]


def enter_realtime(
    priority: int, cpu: int | None, *, enabled: bool = True, default_cpu: int | None = None
) -> list[Grant]:
    """Apply the real-time settings, and log once which ones were refused and how to grant them.

    Call it from the cyclic thread, once everything is built. Only that thread gets the priority. Threads that already
    run keep their CPUs; threads that the caller starts later inherit its CPU, but not its priority.

    Args:
        priority: The SCHED_FIFO priority, 1 to 99.
        cpu: The CPU that the user chose, or None. The thread is pinned to it even without the priority.
        enabled: If false, only the interpreter is tuned, and nothing is asked of the operating system.
        default_cpu: The default CPU, for when `cpu` is None. The thread is pinned to it only if the priority is
            granted, because a thread without priority must be free to leave a busy CPU.

    Returns:
        The grants of the priority, the latency hold, the locked memory and, if it was asked for, the affinity.
    """
    import numpy as np
    import structlog

    np.seterr(all="ignore")  # a warning would be written from the cyclic thread, which checks its results anyway
    gc.collect()
    gc.freeze()
    gc.enable()
    sys.setswitchinterval(200e-6)  # how long a helper thread can keep the interpreter from the cyclic one
    if not enabled:
        return _none_granted("realtime.enabled is false", cpu)
    grants = _request_all(priority, cpu, default_cpu) if sys.platform == "linux" else _none_granted("needs Linux", cpu)
    if refused := {grant.setting: grant.detail for grant in grants if not grant.granted}:
        structlog.get_logger().warning("running without some real-time settings, so expect more jitter", **refused)
    return grants
