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

Key = tuple[str | int, ...]


class SettingError(ValueError):
    """A wrong value, with the key that holds it; the document adds the file and line."""

    def __init__(self, key: Key, problem: str) -> None:
        super().__init__(problem)
        self.key = key


def _as_declared(annotation: object, value: object) -> object:
    """One of a fixed set of words is read in any letter case."""
    if isinstance(value, str) and get_origin(annotation) is Literal:
        return next((word for word in get_args(annotation) if str(word).lower() == value.lower()), value)
    return value


class Section(BaseModel):
    """An immutable table in which an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping):
            for key in table:
                if key not in cls.model_fields:
                    strays = "." in key or any(key in other.model_fields for other in Section.__subclasses__())
                    hint = "; or is the heading of its own table missing?" * strays
                    raise SettingError((key,), unknown("key", key, cls.model_fields) + hint)
            return {key: _as_declared(cls.model_fields[key].annotation, value) for key, value in table.items()}
        return table


@dataclass(frozen=True)
class Unit:
    """Marks a float field that is written with a unit and held in SI: ``Annotated[float, Unit("m^3")]``.

    `of` is a Dimension, the text of an SI unit, or None for the dimension of the signal that the table describes.
    """

    of: Dimension | str | None = None
    difference: bool = False
    per_second: bool = False

    def dimension(self, signal: Dimension | None = None) -> Dimension:
        dimension = Dimension(self.of, self.of) if isinstance(self.of, str) else self.of or signal or NUMBER
        return dimension.per_second() if self.per_second else dimension

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        def parse(value: object, info: core_schema.ValidationInfo) -> float:
            return parse_quantity(value, self.dimension(info.context), difference=self.difference)

        return core_schema.with_info_before_validator_function(parse, handler(source))


Positive = Field(gt=0)
NotNegative = Field(ge=0)

Number = Annotated[float, Unit(NUMBER)]
Duration = Annotated[float, Positive, Unit(TIME)]
Delay = Annotated[float, NotNegative, Unit(TIME)]
Share = Annotated[float, Field(ge=0, le=1), Unit(FRACTION)]
Pressure = Annotated[float, Positive, Unit(PRESSURE)]
Speed = Annotated[float, Positive, Unit(SPEED)]
MassFlow = Annotated[float, Positive, Unit(MASS_FLOW)]
Temperature = Annotated[float, Positive, Unit(TEMPERATURE)]
# In the unit of the signal that the table describes:
Level = Annotated[float, Unit()]
Span = Annotated[float, NotNegative, Unit(difference=True)]
Rate = Annotated[float, Positive, Unit(per_second=True)]

SectionT = TypeVar("SectionT", bound=Section)
T = TypeVar("T")


def _setting_error(error: ErrorDetails, key: Key) -> SettingError:
    key, cause = (*key, *error["loc"]), error.get("ctx", {}).get("error")
    if isinstance(cause, SettingError):
        return SettingError((*key, *cause.key), str(cause))
    wording = {"missing": "this key is required", "model_type": "should be a table", "dict_type": "should be a table"}
    return SettingError(key, str(cause or wording.get(error["type"]) or error["msg"].removeprefix("Input ")))


def validate(section: type[SectionT], table: object, key: Key = (), signal: Dimension | None = None) -> SectionT:
    """Validate the table found at `key`. Raises SettingError."""
    try:
        return section.model_validate(table, context=signal)
    except ValidationError as error:
        raise _setting_error(error.errors()[0], key) from None


def at_key(key: Key, convert: Callable[..., T], *arguments: Any, **options: Any) -> T:
    """Call a converter, and blame `key` for its ValueError."""
    try:
        return convert(*arguments, **options)
    except SettingError:
        raise
    except ValueError as error:
        raise SettingError(key, str(error)) from None
