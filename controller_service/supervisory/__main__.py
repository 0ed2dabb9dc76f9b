"""The start of the supervisory process: what must be set before its libraries load."""

import gc
import signal


def main() -> None:
    # A signal to the whole process group is for the scan: it makes the plant safe, and that must still be recorded.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    gc.disable()  # until the servers are up: collecting would take a fifth of the start, and free next to nothing

    from controller_service.supervisory.service import run_supervisory

    run_supervisory()


if __name__ == "__main__":
    main()
