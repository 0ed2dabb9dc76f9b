"""Neighbouring registers, read or written in one request. A block never covers an address that is not mapped."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from pymodbus.pdu import ModbusPDU, bit_message, register_message

from controller_service.field.modbus.host import (
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    UNAVAILABLE,
    ExceptionReplyError,
    Host,
    exception_text,
)
from surgeline_core.schema.registers import BIT_TABLES, Device, Register

MOST_WORDS = 120  # in one request; the protocol allows 123 in a write, and 125 in a read
_READS = {
    "coil": (bit_message.ReadCoilsRequest, bit_message.ReadCoilsResponse),
    "discrete": (bit_message.ReadDiscreteInputsRequest, bit_message.ReadDiscreteInputsResponse),
    "holding": (register_message.ReadHoldingRegistersRequest, register_message.ReadHoldingRegistersResponse),
    "input": (register_message.ReadInputRegistersRequest, register_message.ReadInputRegistersResponse),
}


class UnavailableError(Exception):
    """A device is busy, or its gateway cannot reach it. It may answer the next request."""


class Entry(NamedTuple):
    """One tag of a reader or a writer, with its position among that one's tags."""

    place: int
    name: str
    register: Register
    device: Device


def neighbours(entries: Iterable[Entry]) -> Iterator[list[Entry]]:
    """Group the entries into runs of addresses without a gap, each short enough for one request."""
    run: list[Entry] = []
    for entry in sorted(entries, key=lambda entry: (entry.device, entry.register.table, entry.register.address)):
        if run:
            first, last, register = run[0].register, run[-1].register, entry.register
            is_next = (entry.device, register.table) == (run[0].device, first.table) and register.address <= last.end
            if not is_next or register.end - first.address > MOST_WORDS:
                yield run
                run = []
        run.append(entry)
    if run:
        yield run


class Block(ABC):
    """One of the runs from `neighbours`.

    An exception reply does not say which address is at fault. So after one, each tag gets a request of its own, until
    all succeed again. If they succeed at once, the device refuses only the joined request, and they stay apart.
    """

    def __init__(self, host: Host, entries: Sequence[Entry]) -> None:
        self._host, self.entries = host, entries
        self.device, self._table = entries[0].device, entries[0].register.table
        self._address = entries[0].register.address
        self._count = entries[-1].register.end - self._address
        self._singles: list[Block] = []
        self._stays_apart = False

    @property
    def request_count(self) -> int:
        """The number of requests that `run` takes now."""
        return len(self._singles) or 1

    @abstractmethod
    def _exchange(self, numbers: list[float]) -> None:
        """Read or write this block's places in `numbers`, in one request."""

    def run(self, numbers: list[float], codes: list[int]) -> bool:
        """Read or write this block's places in `numbers`. Returns whether all succeed; the others get their `codes`."""
        refusal = 0
        if not self._singles:
            try:
                self._exchange(numbers)
                return True
            except ExceptionReplyError as reply:
                refusal = reply.code
            if refusal in UNAVAILABLE:
                names = ", ".join(entry.name for entry in self.entries)
                raise UnavailableError(f"{self.device} answers {exception_text(refusal)} for {names}")
            if len(self.entries) == 1:
                codes[self.entries[0].place] = refusal
                return False
            in_order = sorted(self.entries)  # by place, so that the heartbeat stays first
            self._singles = [type(self)(self._host, [entry]) for entry in in_order]
        succeeded = [single.run(numbers, codes) for single in self._singles]
        if all(succeeded):
            self._stays_apart |= refusal in (ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE)
            if not self._stays_apart:
                self._singles = []
        return all(succeeded)


class ReadBlock(Block):
    """Reads with function 1, 2, 3 or 4."""

    def _exchange(self, numbers: list[float]) -> None:
        request, response = _READS[self._table]
        data = self._host.exchange(self.device, request(address=self._address, count=self._count))
        size = math.ceil(self._count / 8) if self._table in BIT_TABLES else 2 * self._count
        if len(data) != 1 + size or data[0] != size:
            raise ConnectionError(f"{self.device} answers a read of {size} bytes with {len(data) - 1}")
        reply = response()
        reply.x_decode(data)
        words: Sequence[int] = reply.bits or reply.registers
        for place, _, register, _ in self.entries:
            numbers[place] = register.from_words(words[register.address - self._address : register.end - self._address])


class WriteBlock(Block):
    """Writes with function 15 or 16. One word is written with function 5 or 6, unless the device lacks that."""

    def __init__(self, host: Host, entries: Sequence[Entry]) -> None:
        super().__init__(host, entries)
        self._uses_single_write = self._count == 1

    def _exchange(self, numbers: list[float]) -> None:
        words = [word for entry in self.entries for word in entry.register.to_words(numbers[entry.place])]
        try:
            self._write(words)
        except ExceptionReplyError as reply:
            if reply.code != ILLEGAL_FUNCTION or self._count > 1:
                raise
            self._uses_single_write = not self._uses_single_write
            self._write(words)

    def _write(self, words: list[int]) -> None:
        request: ModbusPDU
        if self._table == "coil":
            kind = (
                bit_message.WriteSingleCoilRequest if self._uses_single_write else bit_message.WriteMultipleCoilsRequest
            )
            request = kind(address=self._address, bits=[bool(word) for word in words])
        elif self._uses_single_write:
            request = register_message.WriteSingleRegisterRequest(address=self._address, registers=words)
        else:
            request = register_message.WriteMultipleRegistersRequest(address=self._address, registers=words)
        data = self._host.exchange(self.device, request)
        # The reply repeats the address, and then the count. After a single write it has the value, as it was stored.
        expected = struct.pack(">H", self._address) + (
            data[2:4] if self._uses_single_write else self._count.to_bytes(2)
        )
        if len(data) != 4 or data != expected:
            raise ConnectionError(f"{self.device} confirms a write to another address")
