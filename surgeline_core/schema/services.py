"""The tables for the servers and the recorder."""

from typing import Annotated

from pydantic import Field

from surgeline_core.schema.addresses import Address, Endpoint
from surgeline_core.schema.section import Delay, Section, Unit
from surgeline_core.units import Dimension


class Servers(Section):
    """`[servers]`: where the servers listen, and how they are secured.

    Attributes:
        plant: The emulator's OPC UA server.
        modbus: The emulator's Modbus server. Without it, the emulator serves no Modbus.
        scada: The controller's OPC UA server.
        http: The operator page and the HTTP API.
        http_names: More host names under which the page is reached, besides this machine's own.
        open: Allow clients without encryption or a login, also on an address that is not loopback.
        secure: Demand encryption and logins, also on loopback. It takes precedence over `open`.
    """

    plant: Endpoint = "opc.tcp://127.0.0.1:4840"
    modbus: Address | None = None
    scada: Endpoint = "opc.tcp://127.0.0.1:4841"
    http: Address = "127.0.0.1:8080"
    http_names: tuple[str, ...] = ()
    open: bool = False
    secure: bool = False


class Recorder(Section):
    """`[recorder]`: the recording of every scan.

    The size is held in bytes, and the times in s.

    Attributes:
        enabled: Without it there is no recording and no OPC UA history. The audit trail and retained values stay.
        max_size: The limit for all recordings together.
        keep_before_trip: The time before a trip whose scans are the last to be removed.
        keep_after_trip: The same for the time after a trip.
    """

    enabled: bool = True
    max_size: Annotated[float, Field(ge=1e6), Unit(Dimension("byte", "MB", 1e6))] = 1e9
    keep_before_trip: Delay = 60.0
    keep_after_trip: Delay = 30.0
