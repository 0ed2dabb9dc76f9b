"""The start of the server process: what must be set before its libraries load."""

import ctypes
import gc
import signal
import sys
from contextlib import suppress

_M_MMAP_THRESHOLD = -3


def _return_freed_memory() -> None:
    """Otherwise glibc keeps the 19 MB that checking a password takes, once for every thread that has checked one."""
    if sys.platform == "linux":
        with suppress(AttributeError):  # another C library
            ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 2**20)


def main() -> None:
    """Set up signals and memory, and only then load and run the servers."""
    # A signal to the whole process group is for the scan: it makes the plant safe, and that must still be recorded.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    _return_freed_memory()
    gc.disable()  # until the servers are up: collecting would take a fifth of the start, and free next to nothing

    from controller_service.servers.start_up import run_servers

    run_servers()


if __name__ == "__main__":
    main()
