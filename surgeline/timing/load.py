"""Load for a timing test, in processes that end when their standard input closes."""

import asyncio
import itertools
import os
import subprocess
import sys
import threading
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from surgeline_core.errors import RunError

PUBLISHING_MS = 100
PAGE_PERIOD = 0.25  # s, between two requests of the operator page
_PAGE_REQUESTS = ("state", "trends?seconds=60", "state", "timing")


@contextmanager
def running(*arguments: object, copies: int = 1) -> Iterator[None]:
    """Run a load for the length of a `with` block. Raises RunError at the end if the load has failed.

    Args:
        arguments: Either "cpu" alone, or "scada", the OPC UA endpoint, the page's URL and the number of clients.
        copies: How many processes run this load.
    """
    command = [sys.executable, "-P", "-m", __name__, *map(str, arguments)]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True}
    processes = [subprocess.Popen(command, text=True, **pipes) for _ in range(copies)]
    try:
        yield
    finally:
        error_outputs = [process.communicate()[1] for process in processes]
    for process, error_output in zip(processes, error_outputs, strict=True):
        if process.returncode:  # otherwise the figures would be reported for a load that did not run
            last_line = error_output.strip().rpartition("\n")[2]
            raise RunError(f"the {arguments[0]} load failed: {last_line}")


def _keep_core_busy() -> None:
    """Keep a core busy, and keep replacing the contents of its caches."""
    block = bytearray(8 * 2**20)
    while True:
        block.reverse()
        sum(range(20_000))


class _IgnoringHandler:
    def datachange_notification(self, *_: object) -> None:
        """Discard the notification. The load is the server's work of sending it."""


async def _subscribe_to_everything(endpoint: str) -> None:
    from asyncua import Client, ua

    client = Client(endpoint, timeout=30)
    while True:
        with suppress(OSError):
            await client.connect()
            break
        await asyncio.sleep(0.1)
    folders = [node for node in await client.nodes.objects.get_children() if node.nodeid.NamespaceIndex]
    variables: list[Any] = []
    for folder in folders:  # subfolders are appended to this list, so the loop visits them too
        for child in await folder.get_children_descriptions():
            is_tag = child.NodeClass == ua.NodeClass.Variable
            if child.NodeId.NamespaceIndex and (is_tag or child.TypeDefinition.Identifier == ua.ObjectIds.FolderType):
                (variables if is_tag else folders).append(client.get_node(child.NodeId))
    subscription = await client.create_subscription(PUBLISHING_MS, _IgnoringHandler())
    await subscription.subscribe_data_change(variables)


async def _watch_like_scada(endpoint: str, page: str, clients: int) -> None:
    await asyncio.gather(*(_subscribe_to_everything(endpoint) for _ in range(clients)))
    fetch = urllib.request.build_opener(urllib.request.ProxyHandler({})).open
    for request in itertools.cycle(_PAGE_REQUESTS):
        with suppress(OSError):  # the controller stops before we do
            await asyncio.to_thread(lambda url: fetch(url).read(), f"{page}api/v1/{request}")
        await asyncio.sleep(PAGE_PERIOD)


def _end_with_stdin() -> None:
    sys.stdin.buffer.read()
    os._exit(0)


if __name__ == "__main__":
    threading.Thread(target=_end_with_stdin, daemon=True).start()
    if sys.argv[1] == "cpu":
        _keep_core_busy()
    asyncio.run(_watch_like_scada(sys.argv[2], sys.argv[3], int(sys.argv[4])))
