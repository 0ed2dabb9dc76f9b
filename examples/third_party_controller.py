"""A controller that owes nothing to Surgeline: PI on discharge pressure, with a stock OPC UA client.

surgeline hil examples/pressure_step.toml --controller "python examples/third_party_controller.py {endpoint}"
"""

import asyncio
import itertools
import sys
import time

from asyncua import Client, ua

PERIOD = 0.02  # s
GAIN = 15_000.0  # rpm/bar
INTEGRAL_TIME = 0.06  # s
SLOWEST, FASTEST = 75_000.0, 190_000.0  # rpm


async def control(endpoint: str) -> None:
    async with Client(endpoint) as client:
        namespace = await client.get_namespace_index("urn:surgeline:plant")
        names = ("Setpoints.discharge_pressure", "Sensors.discharge_pressure", "Commands.speed", "Commands.heartbeat")
        setpoint, pressure, speed, heartbeat = (client.get_node(ua.NodeId(name, namespace)) for name in names)
        integral, began = await speed.read_value(), time.perf_counter()  # start from the present speed
        for beat in itertools.count(1):
            wanted, measured = await client.read_values([setpoint, pressure])
            error = wanted - measured
            integral = min(max(integral + GAIN * PERIOD / INTEGRAL_TIME * error, SLOWEST), FASTEST)
            command = min(max(integral + GAIN * error, SLOWEST), FASTEST)
            # The heartbeat arms the plant's watchdog, which stops the machine if this program does.
            await client.write_values([speed, heartbeat], [command, ua.Variant(beat, ua.VariantType.UInt32)])
            await asyncio.sleep(PERIOD - (time.perf_counter() - began) % PERIOD)


if __name__ == "__main__":
    asyncio.run(control(sys.argv[1]))
