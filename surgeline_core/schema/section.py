"""The building blocks of every validated table: sections, quantities and error wording."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, GetCoreSchemaHandler, ValidationError, model_validator
from pydantic_core import CoreSchema, ErrorDetails, core_schema

from surgeline_core.errors import unknown
from surgeline_core.units import (
    FRACTION,
    MASS_FLOW,
    NUMBER,
    PRESSURE,
    SPEED,
    TEMPERATURE,
    TIME,
    Dimension,
    parse_quantity,
)

# The path to a value in a config, such as ("control", "period"). An integer is an index in a list.
Key = tuple[str | int, ...]


class SettingError(ValueError):
    """A wrong value in a config. `Document.locating_errors` turns it into a message with the file and the line.

    Args:
        key: The path to the value. Inside a validator of a Section, the path starts at that section.
        problem: What is wrong, such as "must be below max_speed".
    """

    def __init__(self, key: Key, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def _in_declared_case(annotation: object, value: object) -> object:
    """Return the Literal's own spelling of a word that the user wrote in any letter case."""
    if isinstance(value, str) and get_origin(annotation) is Literal:
        return next((word for word in get_args(annotation) if str(word).lower() == value.lower()), value)
    return value


class Section(BaseModel):
    """One table of a config file, as an immutable pydantic model. A plant's `Parameters` is a subclass.

    Each field is a key of the table, and a field without a default is a required key. A field whose type is another
    Section is a nested table. Mark each quantity with `Unit`: the user then writes it in any unit, and the field holds
    it in SI.

        class Parameters(Section):
            plenum_volume: Annotated[float, Unit("m^3")]  # plenum_volume = "12 l" gives 0.012
            efficiency: Annotated[float, Unit(FRACTION)] = 0.7  # a default is in SI

    An unknown key is an error, and so is an infinite value or NaN. Write field names in lower case, because the keys of
    a file are changed to lower case when it is read. Pydantic's constraints and validators work as usual, on the SI
    values. The user sees their ValueError with the file, the line and the key.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        for key in table:
            if key not in cls.model_fields:
                problem = unknown("key", key, cls.model_fields)
                if "." in key or any(key in other.model_fields for other in Section.__subclasses__()):
                    problem += "; or is the heading of its own table missing?"
                raise SettingError((key,), problem)
        return {key: _in_declared_case(cls.model_fields[key].annotation, value) for key, value in table.items()}


@dataclass(frozen=True)
class Unit:
    """Marks a float field of a `Section` as a quantity: `Annotated[float, Unit("m^3")]`.

    The user writes the quantity with any unit of the right kind, such as "12 l". The field holds it in SI.

    Attributes:
        of: The field's unit. It is a dimension such as PRESSURE, or an SI unit as text, such as "kg*m^2". None stands
            for the dimension of the signal that the table describes, as in `[sensors.<name>]`. In any other table,
            None means a plain number.
        difference: True for a difference of two values. The offset of barg or °C is then not added.
        per_second: True for the rate of change of `of`, such as "2 bar/s" for PRESSURE.
    """

    of: Dimension | str | None = None
    difference: bool = False
    per_second: bool = False

    def dimension(self, signal: Dimension | None = None) -> Dimension:
        """Return the field's dimension. `signal` is that of the signal which the table describes, if there is one."""
        declared = Dimension(self.of, self.of) if isinstance(self.of, str) else self.of
        dimension = declared or signal or NUMBER
        return dimension.per_second() if self.per_second else dimension

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        def parse(value: object, info: core_schema.ValidationInfo) -> float:
            return parse_quantity(value, self.dimension(info.context), difference=self.difference)

        return core_schema.with_info_before_validator_function(parse, handler(source))


Positive = Field(gt=0)
NotNegative = Field(ge=0)

# The types of fields. Each holds its value in SI: s, a share of 1, Pa, rad/s, kg/s, K, m, m², m³.
Number = Annotated[float, Unit(NUMBER)]
Duration = Annotated[float, Positive, Unit(TIME)]
Delay = Annotated[float, NotNegative, Unit(TIME)]
Share = Annotated[float, Field(ge=0, le=1), Unit(FRACTION)]
Pressure = Annotated[float, Positive, Unit(PRESSURE)]
Speed = Annotated[float, Positive, Unit(SPEED)]
MassFlow = Annotated[float, Positive, Unit(MASS_FLOW)]
Temperature = Annotated[float, Positive, Unit(TEMPERATURE)]
Length = Annotated[float, Positive, Unit("m")]
Area = Annotated[float, Positive, Unit("m^2")]
Volume = Annotated[float, Positive, Unit("m^3")]
# A value, a difference and a rate of change, in the SI unit of the signal that the table describes.
Level = Annotated[float, Unit()]
Span = Annotated[float, NotNegative, Unit(difference=True)]
Rate = Annotated[float, Positive, Unit(per_second=True)]

SectionT = TypeVar("SectionT", bound=Section)
T = TypeVar("T")


def _setting_error(error: ErrorDetails, table_key: Key) -> SettingError:
    """Convert one of pydantic's errors, in the table at `table_key`, to our wording."""
    key = (*table_key, *error["loc"])
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        return SettingError((*key, *cause.key), str(cause))
    wording = {"missing": "this key is required", "model_type": "should be a table", "dict_type": "should be a table"}
    return SettingError(key, str(cause or wording.get(error["type"]) or error["msg"].removeprefix("Input ")))


def validate(section: type[SectionT], table: object, key: Key = (), signal: Dimension | None = None) -> SectionT:
    """Validate a table, and return it as a `section`. Raises SettingError for the first wrong value.

    Args:
        section: The class that describes the table.
        table: The table as it was read from TOML.
        key: Where the table is in the config, for the error.
        signal: The dimension of the signal that the table describes, for fields of the types Level, Span and Rate.
    """
    try:
        return section.model_validate(table, context=signal)
    except ValidationError as error:
        raise _setting_error(error.errors()[0], key) from None


def at_key(key: Key, convert: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Return `convert(*arguments, **options)`. A ValueError that it raises becomes a SettingError for `key`."""
    try:
        return convert(*arguments, **options)
    except SettingError:
        raise
    except ValueError as error:
        raise SettingError(key, str(error)) from None
