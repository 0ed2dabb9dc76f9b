"""One or more Modbus devices as one `Connection`. A status code is 0, or the code of an exception reply.

If one device does not answer, the link is lost as a whole. That device is then always asked first, and the others get
no request until it answers. So their own watchdogs act, even those that count a read as a sign of life.
"""

import math
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace

from controller_service.field.modbus.blocks import Block, Entry, ReadBlock, UnavailableError, WriteBlock, neighbours
from controller_service.field.modbus.host import ILLEGAL_ADDRESS, Host, exception_text
from controller_service.field.polling.connection import (
    Connection,
    Found,
    KindListener,
    Status,
    UnreachableError,
    Values,
)
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.points.point import Point
from surgeline_core.points.register_map import MAP_CHECKSUM, map_checksum, register_map
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.schema.number_types import NumberType
from surgeline_core.schema.registers import WRITABLE_TABLES, Device, Register
from surgeline_core.tags import Quality

CONNECT_TIMEOUT = 1.0  # s, for the TCP connection and for each answer while it is opened
_GOOD = Status("Good", Quality.GOOD)


def _register(point: Point) -> Register:
    assert isinstance(point.address, Register)
    return point.address


class _Requests:
    """The blocks that read or write some tags, as a `Reader` or a `Writer`."""

    def __init__(self, connector: "ModbusConnector", blocks: Sequence[Block], size: int) -> None:
        self._connector, self._size = connector, size
        self.longest_request = 0.0
        self._blocks = sorted(blocks, key=lambda block: min(block.entries))  # the first tag goes first

    @property
    def request_count(self) -> int:
        return sum(block.request_count for block in self._blocks)

    def _run(self, numbers: list[float]) -> list[int]:
        connector, blocks, codes = self._connector, self._blocks, [0] * self._size
        if connector.silent_device:
            blocks = sorted(blocks, key=lambda block: block.device != connector.silent_device)
        self.longest_request = 0.0
        for block in blocks:
            began = time.perf_counter()
            try:
                block.run(numbers, codes)
            except (OSError, UnavailableError):
                connector.silent_device = block.device
                raise
            self.longest_request = max(self.longest_request, (time.perf_counter() - began) / block.request_count)
        connector.silent_device = None
        return codes

    def read(self) -> Values:
        numbers = [math.nan] * self._size
        return numbers, self._run(numbers), [0] * self._size

    def write(self, numbers: Sequence[float]) -> list[int] | None:
        codes = self._run(list(numbers))
        return codes if any(codes) else None


class ModbusConnection(Connection):
    """The constructor connects to each host, and raises UnreachableError if it cannot. `timeout` is in s."""

    def __init__(self, connector: "ModbusConnector", points: Sequence[Point], timeout: float) -> None:
        self._connector = connector
        self._registers = {point.name: _register(point) for point in points}
        self._hosts: dict[tuple[str, int], Host] = {}  # the devices behind a gateway share one
        for device in dict.fromkeys(register.device or connector.device for register in self._registers.values()):
            try:
                if device[:2] not in self._hosts:
                    self._hosts[device.host, device.port] = Host(device, timeout)
            except OSError as error:
                self.abandon()
                raise UnreachableError.after(str(device), error) from None

    def look_up(self, points: Sequence[Point], *, is_emulator: bool) -> None:
        """Read each point once, and fill in `found`. Nothing shows whether a write would be accepted."""
        numbers, codes, _ = self.reader([point.name for point in points]).read()
        self.found = {}
        for point, number, code in zip(points, numbers, codes, strict=True):
            kind, is_writable = _register(point).kind, _register(point).table in WRITABLE_TABLES
            value, status = None if code else number, self.status(code)
            if is_emulator and code == ILLEGAL_ADDRESS:  # on a device, it may be a register that can only be written
                status = replace(status, is_missing=True)
            self.found[point.name] = Found(point, kind, NumberType(kind).name, True, is_writable, value, status)

    def set_timeout(self, timeout: float) -> None:
        """Set the longest wait for each answer, in s."""
        for host in self._hosts.values():
            host.socket.set_timeout(timeout)

    def _requests(self, kind: type[Block], names: Sequence[str]) -> _Requests:
        registers = [self._registers[name] for name in names]
        entries = [
            Entry(place, name, register, register.device or self._connector.device)
            for place, (name, register) in enumerate(zip(names, registers, strict=True))
        ]
        blocks = [kind(self._hosts[run[0].device[:2]], run) for run in neighbours(entries)]
        return _Requests(self._connector, blocks, len(names))

    def reader(self, names: Sequence[str], on_kind: KindListener | None = None) -> _Requests:
        return self._requests(ReadBlock, names)

    def writer(self, names: Sequence[str]) -> _Requests:
        return self._requests(WriteBlock, names)

    def status(self, code: int, *, sensor: bool = False) -> Status:
        return Status(exception_text(code), Quality.BAD) if code else _GOOD

    def explain(self, error: Exception) -> tuple[str, bool]:
        return (str(error), True) if isinstance(error, UnavailableError) else super().explain(error)

    def abandon(self) -> None:
        for host in self._hosts.values():
            host.socket.abandon()

    def close(self) -> None:
        for host in self._hosts.values():
            host.socket.close()


class ModbusConnector:
    """Opens connections to the devices that a config names. `io` gives the timeout.

    Attributes:
        device: The one at `io.endpoint`.
        silent_device: The one whose last request got no answer, or None.
    """

    def __init__(self, config: Config, io: FieldIo) -> None:
        self.endpoint, self.device = io.endpoint, Device.parse(io.endpoint)
        self.silent_device: Device | None = None
        self._timeout = io.timeout
        self._emulator_map = register_map(config) if config.tag_mappings is None else None

    def open(self, points: Iterable[Point], *, identified: bool = False) -> ModbusConnection:
        """As `Connector.open` in polling/connection.py. A register has no name, so it cannot be identified."""
        points = list(points)
        checksum = [self._emulator_map[MAP_CHECKSUM]] if self._emulator_map else []
        connection = ModbusConnection(self, [*points, *checksum], max(CONNECT_TIMEOUT, self._timeout))
        try:
            if self._emulator_map and connection.reader([MAP_CHECKSUM]).read()[0] != [map_checksum(self._emulator_map)]:
                raise RunError(
                    f"{self.endpoint} is not this config's emulator; give a device's registers under [io.tags]"
                )
            connection.look_up(points, is_emulator=bool(self._emulator_map))
        except (OSError, UnavailableError, RunError) as error:
            connection.abandon()
            if isinstance(error, OSError):
                raise UnreachableError.after(str(self.silent_device), error) from None
            raise (UnreachableError(str(error)) if isinstance(error, UnavailableError) else error) from None
        connection.set_timeout(self._timeout)
        return connection
