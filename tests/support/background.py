"""A thread for a server that a test talks to with blocking calls."""

import asyncio
import threading

from surgeline.hil.child import free_port


class Background:
    """An event loop in a thread of its own, for a server on a free loopback port."""

    def __init__(self):
        self.port = free_port()
        self.endpoint, self._loop = f"opc.tcp://127.0.0.1:{self.port}", asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(120)

    def close(self):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
