"""Where a value is on a Modbus device, and how its number is laid out in 16-bit words."""

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple
from urllib.parse import urlsplit

from surgeline_core.schema.addresses import host_and_port
from surgeline_core.schema.number_types import SCALARS, SIZES, NumberType

BIT_TABLES = ("coil", "discrete")
WRITABLE_TABLES = ("coil", "holding")
ADDRESSES = 2**16  # in each table
_REGISTER = re.compile(r"(input|holding|discrete|coil)\s*:\s*(0x[0-9a-f]{1,4}|\d{1,5})", re.ASCII)


class Device(NamedTuple):
    """A Modbus device. Behind a gateway, several share a host and a port."""

    host: str
    port: int
    unit: int

    @classmethod
    def parse(cls, endpoint: str) -> "Device":
        """Parse modbus://HOST:PORT/UNIT, or raise ValueError. The port is 502 and the unit id is 1 by default."""
        host, port = host_and_port(endpoint)
        parts = urlsplit(endpoint)
        unit = parts.path.strip("/") or "1"
        is_unit = unit.isascii() and unit.isdigit() and int(unit) <= 255 and not (parts.query or parts.fragment)
        if parts.scheme != "modbus" or not is_unit:
            raise ValueError(f"{endpoint!r} is not like modbus://192.0.2.10:502/1, which ends in a unit id up to 255")
        try:
            host.encode("idna")
        except UnicodeError:
            raise ValueError(f"{host[:100]!r} is neither a host name nor an IP address") from None
        return cls(host, port, int(unit))

    def __str__(self) -> str:
        return f"modbus://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port}/{self.unit}"


def table_and_address(text: str) -> tuple[str, int]:
    """Split a text such as "holding:10". Raises ValueError."""
    if not (match := _REGISTER.fullmatch(text.strip().lower())):
        raise ValueError(
            f'{text[:40]!r} is not like "holding:10". The tables are input, holding, discrete and coil. '
            'Addresses count from 0, so a manual\'s 40001 is "holding:0", and its 30001 is "input:0"'
        )
    address = int(match[2], 16 if match[2].startswith("0x") else 10)
    if address >= ADDRESSES:
        raise ValueError(f"an address is at most {ADDRESSES - 1}")
    return match[1], address


@dataclass(frozen=True)
class Register:
    """One value in one of a device's four tables. In a table of bits, each address counts as one word of 0 or 1.

    Attributes:
        address: Of the first word, counted from 0.
        kind: The number's `NumberType`.
        low_word_first: Whether the least significant word has the lowest address.
        device: None for the one at `io.endpoint`.
    """

    table: str
    address: int
    kind: int
    low_word_first: bool = False
    device: Device | None = None

    @property
    def end(self) -> int:
        """The address after the last word."""
        return self.address + max(SIZES[self.kind] // 2, 1)

    @property
    def text(self) -> str:
        """The address for a message."""
        return f"{self.table}:{self.address}" + (f" at {self.device}" if self.device else "")

    def to_words(self, number: float) -> Sequence[int]:
        """Return the words for a number that fits the type, in the order of their addresses."""
        if self.kind == NumberType.Boolean:
            return (int(number),)
        words = struct.unpack(f">{SIZES[self.kind] // 2}H", struct.pack(f">{SCALARS[self.kind]}", number))
        return words[::-1] if self.low_word_first else words

    def from_words(self, words: Sequence[int]) -> float:
        """The inverse of `to_words`."""
        if self.kind == NumberType.Boolean:
            return words[0]
        data = struct.pack(f">{len(words)}H", *(words[::-1] if self.low_word_first else words))
        return struct.unpack(f">{SCALARS[self.kind]}", data)[0]
