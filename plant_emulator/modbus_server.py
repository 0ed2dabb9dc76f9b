"""The emulator's tags over Modbus TCP: at the registers under `[io.tags]`, or else at those of its own map."""

import asyncio
import math
from collections import defaultdict
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any, NamedTuple

import structlog
from pymodbus import ExceptionResponse, ModbusException
from pymodbus.constants import ExcCodes
from pymodbus.pdu import DecodePDU, ModbusPDU

from plant_emulator.paced_rig import PacedRig
from surgeline_core.access.exposure import listen_error, needs_encryption
from surgeline_core.errors import BadInputError
from surgeline_core.modbus_frames import Frame, encode_frame, take_frame
from surgeline_core.opcua.source import Sample
from surgeline_core.opcua.wire import Status
from surgeline_core.points.point import Point
from surgeline_core.points.register_map import MAP_CHECKSUM, map_checksum
from surgeline_core.points.wired import emulator_registers
from surgeline_core.schema.addresses import host_and_port, is_loopback
from surgeline_core.schema.number_types import WHOLE_RANGES
from surgeline_core.schema.registers import Device, Register
from surgeline_core.tags import HEARTBEAT, HEARTBEAT_ECHO, PLANT_HEARTBEAT, Kind, Tag

MAX_CONNECTIONS = 32
# The table of each function that is served.
_TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil", 16: "holding"}
_ALIVE_TOP = 2**15  # Plant.heartbeat counts the steps up to this, which every type of register holds

log = structlog.get_logger()


class _Served(NamedTuple):
    point: Point
    register: Register


class RegisterTables:
    """The four tables. pymodbus's requests call `async_getValues` and `async_setValues`, as on its own datastore.

    If the config has several devices, each is served under its unit id. Otherwise every unit id is answered.
    """

    def __init__(self, plant: PacedRig) -> None:
        self._plant = plant
        config = plant.rig.config
        points = emulator_registers(config)
        self._checksum = map_checksum(points)
        self._index = {tag.name: index for index, tag in enumerate(plant.tags)}
        self._index[HEARTBEAT_ECHO] = self._index[HEARTBEAT]
        served = [
            _Served(point, point.address)
            for name, point in points.items()
            if isinstance(point.address, Register) and name in (*self._index, MAP_CHECKSUM, PLANT_HEARTBEAT)
        ]
        self._has_units = any(one.register.device for one in served)
        self._at: dict[tuple[int, str, int], list[_Served]] = defaultdict(list)  # by unit id, table and address
        devices: dict[int, Device] = {}
        for one in served:
            unit = 0
            if self._has_units:
                device = one.register.device or Device.parse(config.io.endpoint)
                if devices.setdefault(unit := device.unit, device) != device:
                    raise BadInputError(f"{device} and {devices[unit]} need different unit ids to share one emulator")
            for address in range(one.register.address, one.register.end):
                self._at[unit, one.register.table, address].append(one)

    def _covered(self, unit: int, function: int, address: int, count: int) -> list[_Served] | None:
        """Return the values that a request touches, or None if one of its addresses is not mapped."""
        table = unit if self._has_units else 0, _TABLES[function]
        found = [self._at.get((*table, at), []) for at in range(address, address + count)]
        return list({one.point.name: one for ones in found for one in ones}.values()) if all(found) else None

    def _words(self, one: _Served, sample: Sample) -> Sequence[int] | ExcCodes:
        point, register = one
        if point.name in (MAP_CHECKSUM, PLANT_HEARTBEAT):
            is_checksum = point.name == MAP_CHECKSUM
            return register.to_words(self._checksum if is_checksum else self._plant.rig.steps % _ALIVE_TOP)
        value, status = sample.values[self._index[point.name]], sample.statuses[self._index[point.name]]
        if status == Status.BadCommunicationError:
            return ExcCodes.GATEWAY_NO_RESPONSE
        if status or not math.isfinite(value):
            return ExcCodes.DEVICE_FAILURE if register.kind in WHOLE_RANGES else register.to_words(math.nan)
        if point.bit is not None:
            words = [0] * (register.end - register.address)
            words[point.bit // 16 if register.low_word_first else -1 - point.bit // 16] = int(value) << point.bit % 16
            return words
        return register.to_words(point.encoder(register.kind)(value))

    async def async_getValues(self, unit: int, function: int, address: int, count: int = 1) -> list[int] | ExcCodes:  # noqa: N802
        """Return the words or bits of one request, all from the same step."""
        if (covered := self._covered(unit, function, address, count)) is None:
            return ExcCodes.ILLEGAL_ADDRESS
        sample, words = self._plant.sample(), [0] * count
        for one in covered:
            if isinstance(own := self._words(one, sample), ExcCodes):
                return own
            for at, word in enumerate(own, one.register.address - address):
                if 0 <= at < count:
                    words[at] |= word  # the bits of a status word share it
        return words

    def _written(self, one: _Served, words: Sequence[int]) -> tuple[Tag, float]:
        """Return the tag and its new SI value. Raises ValueError if that is out of range."""
        point, register = one
        tag = self._plant.tags[self._index[point.name]]
        value = point.decode(register.from_words(words))
        if tag.kind is not Kind.ANALOG:
            return tag, tag.checked(round(value, 6))
        # The count that is nearest to an end of the range may lie just beyond it.
        slack = 0.51 * abs(point.scale) if register.kind in WHOLE_RANGES else 0.0
        return tag, tag.checked(
            min(max(value, tag.low), tag.high) if tag.low - slack <= value <= tag.high + slack else value
        )

    async def async_setValues(self, unit: int, function: int, address: int, words: Sequence[int]) -> ExcCodes | None:  # noqa: N802
        """Write all values of one request, or none of them."""
        covered = self._covered(unit, function, address, len(words)) or []
        writable = [one for one in covered if one.point.name in self._index and one.point.name != HEARTBEAT_ECHO]
        writable = [one for one in writable if self._plant.tags[self._index[one.point.name]].writer is not None]
        addresses = {at for one in writable for at in range(one.register.address, one.register.end)}
        if addresses != set(range(address, address + len(words))):  # a part of a value, or one that is read-only
            return ExcCodes.ILLEGAL_ADDRESS
        try:
            items = [
                self._written(one, words[one.register.address - address : one.register.end - address])
                for one in writable
            ]
        except ValueError:
            return ExcCodes.ILLEGAL_VALUE
        items.sort(key=lambda item: item[0].name != HEARTBEAT)  # first, because it may release the watchdog
        return ExcCodes.GATEWAY_NO_RESPONSE if any(await self._plant.write(items, "Modbus")) else None


async def _answer(tables: Any, decoder: DecodePDU, frame: Frame) -> ModbusPDU:
    function = frame.pdu[0]
    if function not in _TABLES:
        return ExceptionResponse(function, ExcCodes.ILLEGAL_FUNCTION)
    try:
        request = decoder.decode(frame.pdu)
    except ModbusException:
        return ExceptionResponse(function, ExcCodes.ILLEGAL_VALUE)
    return await request.datastore_update(tables, frame.unit)


@asynccontextmanager
async def serve_modbus(plant: PacedRig, address: str) -> AsyncIterator[None]:
    """Listen at HOST:PORT inside the block. Raises BadInputError if the config does not allow that address."""
    if needs_encryption(plant.rig.config, address):
        raise BadInputError(
            f"Modbus has no encryption and no logins, so anybody who reaches {address} could command the plant; "
            "use a loopback address without servers.secure, or allow it with --set servers.open=true"
        )
    tables, decoder = RegisterTables(plant), DecodePDU(is_server=True)
    clients: list[asyncio.StreamWriter] = []  # the one that has been silent longest comes first

    async def serve_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        if len(clients) >= MAX_CONNECTIONS:
            clients.pop(0).transport.abort()
        clients.append(writer)
        received = bytearray()
        with suppress(OSError, ValueError):  # the client has gone, has given way, or does not speak Modbus
            while data := await reader.read(1024):
                clients.append(clients.pop(clients.index(writer)))
                received += data
                while frame := take_frame(received):
                    writer.write(encode_frame(frame.transaction, frame.unit, await _answer(tables, decoder, frame)))
                await writer.drain()
                await asyncio.sleep(0)  # a client that sends without pause must not hold up the steps
        if writer in clients:
            clients.remove(writer)
        writer.close()

    host, port = host_and_port(address)
    try:
        server = await asyncio.start_server(serve_client, host, port)
    except OSError as error:
        raise listen_error(address, error, "--modbus") from None
    if not is_loopback(host):
        log.warning("Modbus has no security, so anybody on the network can command the plant", modbus=address)
    try:
        yield
    finally:
        server.close()
        for client in clients:
            client.transport.abort()
