"""A scan's exchange as one would first write it, on asyncua's own client and server.

It reads six tags and writes two, and computes nothing. Both ends get the real-time settings that ours get.
"""

import asyncio
import json
import logging
import sys
import time

from asyncua import Client, Server, ua

from surgeline_core.realtime.clock import Pacer
from surgeline_core.realtime.setup import enter_realtime

NODES = [ua.NodeId(f"Tag.{number}", 2) for number in range(8)]


async def serve(endpoint: str) -> None:
    server = Server()
    await server.init()
    server.set_endpoint(endpoint)
    await server.register_namespace("urn:benchmark")
    for node in NODES:
        await (await server.nodes.objects.add_variable(node, node.Identifier, 0.0)).set_writable()
    async with server:
        enter_realtime(79, None)
        print("ready", flush=True)
        await asyncio.to_thread(sys.stdin.read)


async def scan(endpoint: str, batched: bool, period: float, scans: int) -> list[float]:
    async with Client(endpoint) as client:
        nodes = [client.get_node(node) for node in NODES]
        sensors, commands, times = nodes[:6], nodes[6:], []
        enter_realtime(80, None)
        pacer = Pacer(period)
        for number in map(float, range(scans)):
            pacer.wait()
            began = time.perf_counter()
            if batched:
                await client.read_values(sensors)
                await client.write_values(commands, [number] * 2)
            else:
                for sensor in sensors:
                    await sensor.read_value()
                for command in commands:
                    await command.write_value(number)
            times.append(time.perf_counter() - began)
    return times


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    role, endpoint, *more = sys.argv[1:]
    if role == "server":
        asyncio.run(serve(endpoint))
    else:
        print(json.dumps(asyncio.run(scan(endpoint, role == "batched", float(more[0]), int(more[1])))))
