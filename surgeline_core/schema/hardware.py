"""Valves and the flow element, as their data sheets describe them. Quantities are held in SI."""

from itertools import pairwise
from typing import Annotated, Literal, Self, get_args

from pydantic import Field, PlainValidator, model_validator

from surgeline_core.errors import unknown
from surgeline_core.schema.section import MassFlow, Number, Positive, Pressure, Section, SettingError, Temperature, Unit
from surgeline_core.units import DIFFERENTIAL_PRESSURE, FRACTION, parse_quantity

KV_PER_CV = 0.865  # Kv in m³/h for a Cv of 1
TrimName = Literal["linear", "equal_percentage", "quick_opening", "butterfly"]
TrimPoints = tuple[tuple[float, float], ...]  # pairs of travel and capacity, both as shares of 1


def _parse_share(written: object) -> float:
    value = float(written) if type(written) in (int, float) else parse_quantity(written, FRACTION)  # type: ignore[arg-type]
    if not 0 <= value <= 1:
        raise ValueError(f'{written!r:.40} is not a share; write from 0 to 1, or from "0 %" to "100 %"')
    return value


def _parse_trim(written: object) -> TrimName | TrimPoints:
    """Read a trim's name, or its pairs of travel and share of capacity. Add the shut and fully open ends if missing."""
    if isinstance(written, str):
        name = "_".join(written.lower().replace("-", " ").split())
        if name not in get_args(TrimName):
            raise ValueError(unknown("trim", written, get_args(TrimName)))
        return name  # type: ignore[return-value]
    if not (isinstance(written, list) and written and all(isinstance(p, list) and len(p) == 2 for p in written)):
        raise ValueError('should be a name, or pairs of travel and share of capacity, such as [["50 %", "18 %"]]')
    points = [(_parse_share(travel), _parse_share(share)) for travel, share in written]
    if points[0][0] > 0:
        points.insert(0, (0.0, 0.0))
    if points[-1][0] < 1:
        points.append((1.0, 1.0))
    if any(low[0] >= high[0] or low[1] > high[1] for low, high in pairwise(points)):
        raise ValueError("travel must rise from pair to pair, and the share of capacity must not fall")
    if points[-1][1] != 1 or points[0][1] == 1:
        raise ValueError("the share of capacity must rise to 100 % at full travel")
    return tuple(points)


class Valve(Section):
    """`[valves.<name>]`: a control valve. Without `kvs` or `cv`, the model's own constant gives its capacity.

    Attributes:
        kvs: The flow coefficient Kv when fully open, in m³/h, as a plain number.
        cv: The same as Cv, in US gallons per minute. A later file's `cv` replaces an earlier `kvs`.
        trim: The inherent characteristic: a name, or pairs of travel and share of capacity.
        rangeability: R of an equal-percentage trim. Its share is R^(travel − 1), and falls to zero over the last 2 % of
            travel.
        xt: The pressure drop at which air chokes, as a share of the inlet pressure.
    """

    kvs: Annotated[Number, Positive] | None = None
    cv: Annotated[Number, Positive] | None = None
    trim: Annotated[TrimName | TrimPoints, PlainValidator(_parse_trim)] = "linear"
    rangeability: Annotated[Number, Field(gt=1, le=1000)] = 50.0
    xt: Annotated[Number, Field(ge=0.05, le=1)] = 0.7

    @model_validator(mode="after")
    def _check_capacity(self) -> Self:
        if self.kvs is not None and self.cv is not None:
            raise SettingError(("cv",), "give either kvs or cv")
        return self

    @property
    def capacity(self) -> float | None:
        """Kv when fully open, in m³/h. None if the config gives neither `kvs` nor `cv`."""
        return self.kvs if self.cv is None else KV_PER_CV * self.cv


class FlowElement(Section):
    """`[flow_element]`: one point from the calculation sheet of an orifice or a venturi. Δp then goes with w²·T/p.

    Attributes:
        flow: The mass flow.
        differential_pressure: The element's differential pressure at that flow.
        pressure: The absolute pressure before the element.
        temperature: The temperature before the element.
    """

    flow: MassFlow
    differential_pressure: Annotated[float, Positive, Unit(DIFFERENTIAL_PRESSURE, difference=True)]
    pressure: Pressure
    temperature: Temperature

    @model_validator(mode="after")
    def _check_point(self) -> Self:
        for name, value in self:
            if not 1e-9 <= value <= 1e9:  # in SI; beyond this the element's constant can overflow
                raise SettingError((name,), "is far outside the range of any flow element")
        return self
