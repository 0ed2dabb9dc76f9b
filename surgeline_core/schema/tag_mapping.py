"""One entry of `[io.tags]`: where a tag is on the plant, and how its value is scaled."""

import re
import warnings
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, StrictInt, model_validator

from surgeline_core.schema.number_types import NumberType
from surgeline_core.schema.registers import ADDRESSES, BIT_TABLES, Device, Register, table_and_address
from surgeline_core.schema.section import Level, Number, Section, SettingError, at_key

DataType = Literal[
    "Double", "Float", "SByte", "Byte", "Int16", "UInt16", "Int32", "UInt32", "Int64", "UInt64", "Boolean"
]
WordOrder = Literal["big", "little"]
Path = tuple[str | int, ...]  # the way into a value: a field's name or an element's index at each level

_FIELD_STEP = re.compile(r"([^.\[\]]+)((?:\[\d{1,9}\])?)", re.ASCII)
_NODE_KEYS, _REGISTER_KEYS = ("index", "field", "exclusive"), ("device", "word_order")
# pydantic warns that the key `register` hides a class method, which nothing here calls.
warnings.filterwarnings("ignore", 'Field name "register"', UserWarning)


def field_path(text: str) -> Path:
    """Split a text such as "Channels[2].Value". Raises ValueError."""
    path: list[str | int] = []
    for step in text.split("."):
        if not (match := _FIELD_STEP.fullmatch(step.strip())):
            raise ValueError(f'{text[:100]!r} is not like "Outlet.Pressure" or "Channels[2].Value"')
        path += [match[1], int(match[2][1:-1])] if match[2] else [match[1]]
    return tuple(path)


class TagMapping(Section):
    """`[io.tags]`: the keys of one tag. It has either a `node` or a `register`.

    `range` is held in SI.

    Attributes:
        node: The node on the PLC's OPC UA server: `nsu=URI;` or `ns=INDEX;`, and then `s=`, `i=`, `g=` or `b=`.
        index: The element of an array, from 0.
        field: The field of a structure, such as `Channels[2].Setpoint`.
        exclusive: Nothing else writes to that array or structure, so it may be written whole.
        register: For Modbus: `input:`, `holding:`, `discrete:` or `coil:`, and the address from 0, in decimal or as
            `0x1A`. A manual's 40001 is `holding:0`, and its 30001 is `input:0`.
        device: The endpoint of another Modbus device than `io.endpoint`. Those with one host and port share a
            connection.
        word_order: That of this value, if it is not `io.word_order`.
        type: The value's type. By default, a node's own, or `UInt16` for a register.
        unit: The PLC's unit, such as `barg`, `psi`, `kPa`, `Hz` or `degC`. By default, the tag's own. `Hz` is
            revolutions per second.
        raw: In place of `unit`: two numbers on the PLC, such as the counts at 4 mA and at 20 mA.
        range: The two quantities that they stand for.
        bit: For a Boolean input: its bit in a status word, from 0.
        states: For an output: the control words for false and for true, such as `[0x047E, 0x047F]`.
    """

    node: Annotated[str, AfterValidator(str.strip)] | None = None
    index: Annotated[StrictInt, Field(ge=0, lt=2**31)] | None = None
    field: str | None = None
    exclusive: bool = False
    register: str | None = None
    device: str | None = None
    word_order: WordOrder | None = None
    type: DataType | None = None
    unit: str | None = None
    raw: tuple[Number, Number] | None = None
    range: tuple[Level, Level] | None = None
    bit: Annotated[StrictInt, Field(ge=0, lt=64)] | None = None
    states: tuple[StrictInt, StrictInt] | None = None

    @model_validator(mode="after")
    def _check_address(self) -> Self:
        if (self.node is None) == (self.register is None):
            raise SettingError(("node",), "give either node, for OPC UA, or register, for Modbus")
        own, foreign_keys = ("register", _NODE_KEYS) if self.node is None else ("node", _REGISTER_KEYS)
        for key in self.model_fields_set.intersection(foreign_keys):
            raise SettingError((key,), f"does not go with {own}")
        if self.field is not None:
            at_key(("field",), field_path, self.field)
        if self.exclusive and self.index is None and self.field is None:
            raise SettingError(("exclusive",), "goes with index or field")
        if self.register is not None:
            self.as_register("big")
        return self

    @model_validator(mode="after")
    def _check_scaling(self) -> Self:
        if (self.raw is None) != (self.range is None):
            raise SettingError(("raw" if self.raw else "range",), "raw and range go together")
        if self.raw and self.unit is not None:
            raise SettingError(("unit",), "give either unit, or raw with range")
        for name, pair in (("raw", self.raw), ("range", self.range), ("states", self.states)):
            if pair and pair[0] == pair[1]:
                raise SettingError((name,), "the two values must differ")
        return self

    def as_register(self, word_order: WordOrder) -> Register:
        """Return the place of a tag that has a `register`. `word_order` is the default. Raises SettingError."""
        table, address = at_key(("register",), table_and_address, self.register)
        if table in BIT_TABLES:
            if self.type not in (None, "Boolean"):
                raise SettingError(("type",), f"a value in the table {table} is a Boolean")
            kind = NumberType.Boolean
        elif self.type in ("SByte", "Byte"):
            raise SettingError(("type",), "a register has 16 bits; use Int16 or UInt16")
        else:
            kind = NumberType.UInt16 if self.type in (None, "Boolean") else NumberType[self.type]
        device = None if self.device is None else at_key(("device",), Device.parse, self.device.strip())
        register = Register(table, address, kind, (self.word_order or word_order) == "little", device)
        if register.end > ADDRESSES:
            raise SettingError(("register",), f"a {kind.name} there would end beyond the last address")
        return register
