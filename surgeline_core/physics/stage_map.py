"""What the kinds of map of a single stage have in common."""

from typing import Annotated, Literal

from pydantic import Field

from surgeline_core.physics.model import ROOM_TEMPERATURE
from surgeline_core.schema.section import Number, Positive, Pressure, Section, Temperature


class StageMap(Section):
    """With `surge_limit = "peak"`, surge begins at the surge line or at the peak, whichever has the higher flow.

    Otherwise it begins at the surge line, and the machine is taken to run stably on a rising part right of it.
    """

    surge_limit: Literal["peak", "published", "measured"] = "peak"
    surge_depth: Annotated[Number, Field(gt=0, lt=0.5)] = 0.15
    head_scale: Annotated[Number, Positive] = 1.0  # multiplies Ψ − 1
    # The inlet at which the map holds. Without a pressure, the flow is not corrected for it.
    inlet_pressure: Pressure | None = None
    inlet_temperature: Temperature = ROOM_TEMPERATURE
