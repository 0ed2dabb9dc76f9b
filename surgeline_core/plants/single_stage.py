"""A compressor of any size in the GT2252's layout: duct, plenum, throttle and recycle valve. `fit-map` sizes it."""

from dataclasses import replace

from surgeline_core.plants.gt2252 import Gt2252, RigParameters
from surgeline_core.schema.section import MassFlow, Pressure


class SingleStageParameters(RigParameters):
    """The parameters of `gt2252`, and a design point, which scales the ranges of the states.

    Values are held in SI.

    Attributes:
        design_pressure: The discharge pressure at the design point.
        design_flow: The flow at the design point.
    """

    design_pressure: Pressure
    design_flow: MassFlow


class SingleStage(Gt2252):
    """`Gt2252` with the typical values and the bounds of its states scaled to a design point."""

    Parameters = SingleStageParameters

    def __init__(self, parameters: SingleStageParameters) -> None:
        super().__init__(parameters)
        pressure, flow = Gt2252.states
        p, w = parameters.design_pressure, parameters.design_flow
        self.states = (
            replace(pressure, typical=p, low=0.01 * p, high=10 * p),
            replace(flow, typical=w, low=-4 * w, high=8 * w),
        )
