"""A bare UDP round trip between two Python processes, with the real-time settings that ours get."""

import json
import os
import socket
import sys
import time

from surgeline_core.realtime.clock import Pacer
from surgeline_core.realtime.setup import enter_realtime


def round_trips(period: float, count: int) -> list[float]:
    """One in each period, or back to back if that is 0."""
    ours, theirs = (socket.socket(type=socket.SOCK_DGRAM) for _ in range(2))
    for end in (ours, theirs):
        end.bind(("127.0.0.1", 0))
    ours.connect(theirs.getsockname())
    theirs.connect(ours.getsockname())
    if not os.fork():
        enter_realtime(80, None)
        for _ in range(count):
            theirs.send(theirs.recv(256))
        os._exit(0)
    enter_realtime(79, None)
    pacer, times, sample = Pacer(period), [], bytes(100)
    for _ in range(count):
        if period:
            pacer.wait()
        began = time.perf_counter()
        ours.send(sample)
        ours.recv(256)
        times.append(time.perf_counter() - began)
    os.wait()
    return times


if __name__ == "__main__":
    print(json.dumps(round_trips(float(sys.argv[1]), int(sys.argv[2]))))
