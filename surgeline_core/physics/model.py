"""How a plant declares itself. Tags, columns, the filter and displays all follow from this."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from surgeline_core.config.fields import Section
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, POWER, Dimension

Expression = Any  # a CasADi symbol or a float


@dataclass(frozen=True)
class Signal:
    name: str
    dimension: Dimension
    description: str


@dataclass(frozen=True)
class State(Signal):
    """`typical` scales the state and starts the search for a steady state; no estimate leaves `low` to `high`."""

    typical: float
    low: float
    high: float


@dataclass(frozen=True)
class Machine:
    """One compressor of a plant.

    The plant has these signals for it, each ending in `suffix`: discharge_pressure, mass_flow, speed, and those of
    `machine_outputs`. `drive` and `recycle` are whole actuator names. `map_flow` is the signal on the map's axis.
    """

    drive: str
    recycle: str | None = None
    suffix: str = ""
    map_flow: str = "mass_flow"

    def signal(self, name: str) -> str:
        return name + self.suffix


def machine_outputs(suffix: str = "") -> tuple[Signal, ...]:
    """The outputs that every machine has."""
    return (
        Signal(f"surge_margin{suffix}", FRACTION, "Flow above the surge flow, as a share of it"),
        Signal(f"pressure_ratio{suffix}", NUMBER, "Discharge over suction pressure"),
        Signal(f"recycle_flow{suffix}", MASS_FLOW, "Flow through the recycle valve"),
        Signal(f"power{suffix}", POWER, "Power that the impeller takes"),
    )


class Equations(NamedTuple):
    derivatives: Mapping[str, Expression]
    outputs: Mapping[str, Expression]


class PlantModel(ABC):
    """A plant's equations, in SI, written once for the emulator, the filter and the laws.

    Actuator lags are not part of it: the runtime adds them from the config.
    """

    Parameters: ClassVar[type[Section]]
    states: tuple[State, ...]
    actuators: tuple[Signal, ...]
    disturbances: tuple[Signal, ...] = ()
    outputs: tuple[Signal, ...]
    machines: tuple[Machine, ...]

    def __init__(self, parameters: Any) -> None:
        self.parameters = parameters

    @abstractmethod
    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        """Continuous derivatives and outputs, from the states, actuator positions and disturbances by name."""

    @property
    @abstractmethod
    def speed_range(self) -> tuple[float, float]:
        """The speeds that the map covers. Below them the machine counts as stopped."""

    @abstractmethod
    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        """The map at nominal conditions, for displays."""

    @abstractmethod
    def map_surge_flow(self, speed: Expression) -> Expression:
        """The surge line on that map."""

    @cached_property
    def signals(self) -> dict[str, Signal]:
        return {signal.name: signal for signal in (*self.states, *self.actuators, *self.disturbances, *self.outputs)}
