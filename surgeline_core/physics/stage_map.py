"""The keys and checks that the different kinds of compressor map share."""

from typing import Annotated, Literal

from pydantic import Field

from surgeline_core.physics.model import ROOM_TEMPERATURE
from surgeline_core.schema.section import Number, Positive, Pressure, Section, SettingError, Temperature

# The `depth` of `with_surge_branch`. It is below 0.5, so that the pressure ratio at zero flow is above 1.
SurgeDepth = Annotated[Number, Field(gt=0, lt=0.5)]


def check_speed_range(min_speed: float, max_speed: float) -> None:
    """Raise SettingError unless a map's speeds are in order."""
    if min_speed >= max_speed:
        raise SettingError(("min_speed",), "must be below max_speed")


class StageMap(Section):
    """The base of the maps of a single stage. A map gives the pressure ratio Ψ from flow in kg/s and speed in rad/s.

    Attributes:
        surge_limit: Where surge begins. With `peak`, it begins at the surge line or at the peak of the speed line,
            whichever has the higher flow. With the other two, it begins at the surge line, and the machine is taken to
            be stable right of that line, also where the speed line rises with flow.
        surge_depth: Half the fall from the surge limit to zero flow, as a share of the pressure ratio less 1.
        head_scale: A factor on the pressure ratio less 1. `identify` fits it.
        inlet_pressure: The inlet pressure for which the map holds. With it, the flow is corrected for the present one.
        inlet_temperature: The inlet temperature for which the map holds.
    """

    surge_limit: Literal["peak", "published", "measured"] = "peak"
    surge_depth: SurgeDepth = 0.15
    head_scale: Annotated[Number, Positive] = 1.0
    inlet_pressure: Pressure | None = None
    inlet_temperature: Temperature = ROOM_TEMPERATURE
