"""A TCP proxy on loopback that holds bytes back, damages them, or drops its connections."""

import select
import socket
import threading
import time
from contextlib import suppress

from surgeline.hil.child import free_port


class Proxy:
    """While `holding` has "requests" or "replies", those wait, as they would in a stalled network.

    `delay` gives the time in s for which a request is held. Other connections go on meanwhile, unless `stalls` is set.
    """

    def __init__(self, port):
        self._target, self._listener = ("127.0.0.1", port), socket.create_server(("127.0.0.1", free_port()))
        self.endpoint = f"opc.tcp://127.0.0.1:{self._listener.getsockname()[1]}"
        self.holding, self.alter = set(), lambda direction, data: data
        self.seen = {"requests": b"", "replies": b""}
        self.connections = 0
        self.delay, self.stalls, self._held_until = lambda request: 0.0, False, {}
        self._ends, self._lock, self._open = {}, threading.Lock(), True
        self._thread = threading.Thread(target=self._forward, daemon=True)
        self._thread.start()

    @property
    def holds_a_request(self):
        return bool(self._held_until)

    def _forward(self):
        while self._open:
            with suppress(OSError, ValueError):
                ready = select.select([self._listener, *self._listened_to()], (), (), 0.005)[0]
                with self._lock:
                    self._release_requests()
                    for end in ready:
                        if end is self._listener:
                            self._accept()
                        elif end in self._listened_to():
                            self._pass_on(end)

    def _listened_to(self):
        return [
            end
            for end, (_, direction) in list(self._ends.items())
            if direction not in self.holding and end not in self._held_until
        ]

    def _release_requests(self):
        for end, (until, data) in list(self._held_until.items()):
            if time.perf_counter() >= until:
                del self._held_until[end]
                if end in self._ends:
                    self._ends[end][0].sendall(data)

    def _accept(self):
        client, server = self._listener.accept()[0], socket.create_connection(self._target)
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._ends |= {client: (server, "requests"), server: (client, "replies")}
        self.connections += 1

    def _pass_on(self, end):
        other, direction = self._ends[end]
        with suppress(OSError):
            if (data := end.recv(65536)) and (data := self.alter(direction, data)):
                self.seen[direction] += data
                delay = self.delay(data) if direction == "requests" else 0.0
                if delay and not self.stalls:
                    self._held_until[end] = time.perf_counter() + delay, data
                else:
                    time.sleep(delay)
                    other.sendall(data)
                return
        for side in (end, other):
            del self._ends[side]
            side.close()

    def drop(self):
        with self._lock:
            while self._ends:
                self._ends.popitem()[0].close()

    def close(self):
        self._open = False
        self._thread.join()
        self.drop()
        self._listener.close()
