"""A Modbus TCP device with the emulated rig behind it. It is written from the specification, without pymodbus."""

import asyncio
import struct
from contextlib import suppress

from plant_emulator.rig import Rig
from plant_emulator.start import starting_point
from surgeline_core.config.load import load_config
from surgeline_core.units import ATMOSPHERE, RPM
from tests.support.background import Background
from tests.support.inputs import with_inputs

RUN, STOP = 0x047F, 0x047E  # a drive's control words
_TABLES = {1: "coil", 2: "discrete", 3: "holding", 4: "input", 5: "coil", 6: "holding", 15: "coil", 16: "holding"}
# Each value: its struct code, and the rig's tag as scale * its number + offset. The low word of two comes first.
_VALUES = {
    ("input", 0): ("f", "Sensors.discharge_pressure", 1e5, ATMOSPHERE),
    ("input", 2): ("h", "Sensors.back_pressure", 2.5e5 / 27648, 0.0),
    ("input", 4): ("I", "Sensors.speed", RPM, 0.0),
    ("input", 8): ("H", "Inputs.drive_ready", 1 / 0x0200, -0x0031 / 0x0200),  # bit 9 of a status word
    ("input", 9): ("H", "Emulator.time", 0.01, 0.0),
    ("input", 10): ("h", "Inputs.oil_pressure", 10e5 / 27648, 0.0),
    ("holding", 10): ("h", "Commands.speed", 200_000 * RPM / 27648, 0.0),
    ("holding", 11): ("f", "Commands.recycle_opening", 0.01, 0.0),
    ("holding", 13): ("H", "Commands.heartbeat", 1.0, 0.0),
    ("holding", 20): ("H", "Outputs.run", 1.0, -STOP),
    ("holding", 30): ("f", "Disturbances.throttle_opening", 0.01, 0.0),
    ("discrete", 3): ("H", "Inputs.estop_ok", 1.0, 0.0),
    ("coil", 5): ("H", "Outputs.fault", 1.0, 0.0),
}


def _swapped(data):
    return data[2:] + data[:2]


class Device(Background):
    """The rig moves only when it is stepped. Any address that is not in _VALUES gets exception 02.

    Attributes:
        requests: The unit id, function, address and count of each.
        exceptions: The code for a request that touches this table and address.
        lacks: Functions that get exception 01.
        most_words: A longer request gets exception 03.
        alter: Turns each reply frame into the bytes to send.
    """

    def __init__(self):
        super().__init__()
        self.endpoint = f"modbus://127.0.0.1:{self.port}/7"
        self._config = with_inputs(load_config())
        self._start, self._clients = starting_point(self._config, ())[0], set()
        self.reset()
        self._server = self.run(asyncio.start_server(self._serve, "127.0.0.1", self.port))

    def reset(self):
        self.rig = Rig(self._config, self._start, self._config.control.period, seed=1)
        self.requests, self.exceptions, self.lacks, self.most_words = [], {}, set(), 125
        self.silent_units, self.alter, self.connections = set(), lambda frame: frame, 0

    async def drop(self):
        for client in self._clients:
            client.transport.abort()

    def close(self):
        self._loop.call_soon_threadsafe(self._server.close)
        self.run(self.drop())
        self.run(asyncio.sleep(0.01))
        super().close()

    async def _serve(self, reader, writer):
        self._clients.add(writer)
        self.connections += 1
        with suppress(OSError, asyncio.IncompleteReadError):
            while True:
                transaction, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                pdu = self._answer(unit, await reader.readexactly(length - 1))
                if unit not in self.silent_units:
                    writer.write(self.alter(struct.pack(">HHHB", transaction, 0, len(pdu) + 1, unit) + pdu))
        self._clients.remove(writer)
        writer.close()

    def _words(self, table):
        words = {}
        for (own_table, address), (code, tag, scale, offset) in _VALUES.items():
            number = (self.rig[tag] - offset) / scale
            data = _swapped(struct.pack(f">{code}", number if code == "f" else round(number)))
            words |= {address + i: data[2 * i : 2 * i + 2] for i in range(len(data) // 2) if own_table == table}
        return words

    def _answer(self, unit, pdu):
        function, address, count = struct.unpack_from(">BHH", pdu)
        table, count = _TABLES[function], 1 if function in (5, 6) else count
        self.requests.append((unit, function, address, count))
        words, addresses = self._words(table), range(address, address + count)
        codes = [self.exceptions.get((table, at), 0 if at in words else 2) for at in addresses]
        if code := 1 if function in self.lacks else 3 if count > self.most_words else max(codes):
            return bytes([function | 0x80, code])
        if function <= 2:
            bits = sum((words[at] != bytes(2)) << i for i, at in enumerate(addresses))
            return bytes([function, size := (count + 7) // 8]) + bits.to_bytes(size, "little")
        if function <= 4:
            return bytes([function, 2 * count]) + b"".join(words[at] for at in addresses)
        data = {5: bytes([0, pdu[3] & 1]), 6: pdu[3:5], 15: bytes([0, pdu[-1] & 1]), 16: pdu[6:]}[function]
        for at in reversed(addresses):
            if (table, at) in _VALUES:
                code, tag, scale, offset = _VALUES[table, at]
                own = data[2 * (at - address) :][: struct.calcsize(code)]
                self.rig.write(self.rig.index[tag], struct.unpack(f">{code}", _swapped(own))[0] * scale + offset)
        return pdu[:5]
