"""What the services offer to others: OPC UA, HTTP and recordings."""

from typing import Annotated

from pydantic import Field

from surgeline_core.schema.addresses import Address, Endpoint
from surgeline_core.schema.section import Delay, Section, Unit
from surgeline_core.units import Dimension


class Servers(Section):
    plant: Endpoint = "opc.tcp://127.0.0.1:4840"
    scada: Endpoint = "opc.tcp://127.0.0.1:4841"
    http: Address = "127.0.0.1:8080"
    http_names: tuple[str, ...] = ()  # host names of the page, beside this machine's own
    open: bool = False
    secure: bool = False  # on loopback too, demand encryption and logins


class Recorder(Section):
    enabled: bool = True
    max_size: Annotated[float, Field(ge=1e6), Unit(Dimension("byte", "MB", 1e6))] = 1e9
    keep_before_trip: Delay = 60.0
    keep_after_trip: Delay = 30.0
