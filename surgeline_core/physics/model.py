"""How a plant declares itself. Tags, columns, the filter and displays all follow from this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import casadi as ca

from surgeline_core.physics.elements import Expression as Expression
from surgeline_core.physics.valves import Gas, TrimCurve, capacity_share, standard_flow
from surgeline_core.schema.hardware import FlowElement, Valve
from surgeline_core.schema.section import Section
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, POWER, TEMPERATURE, Dimension

ROOM_TEMPERATURE = 293.15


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


def capacity_name(valve: str) -> str:
    """The signal that scales a valve's capacity, such as throttle_capacity for throttle_opening."""
    return valve.replace("opening", "capacity") if "opening" in valve else f"{valve}_capacity"


@dataclass(frozen=True)
class Hardware:
    """The parts that a config describes by their data sheets, and the signals that they add to the plant's own."""

    valves: Mapping[str, Valve] = field(default_factory=dict)
    flow_element: FlowElement | None = None
    disturbances: tuple[Signal, ...] = ()
    outputs: tuple[Signal, ...] = ()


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
    # The opening of each valve that goes through `valve_flow`, and the parameter that holds its constant.
    valves: ClassVar[Mapping[str, str]] = {}
    hardware = Hardware()

    def __init__(self, parameters: Any) -> None:
        self.parameters = parameters

    @abstractmethod
    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        """Continuous derivatives and outputs, from the states, actuator positions and disturbances by name."""

    def equip(self, hardware: Hardware) -> Self:
        """Take a config's hardware, once, before the equations are used."""
        self.hardware = hardware
        if hardware.disturbances:
            self.disturbances = (*self.disturbances, *hardware.disturbances)
        if hardware.outputs:
            self.outputs = (*self.outputs, *hardware.outputs)
        vars(self).pop("signals", None)
        return self

    def equipped_equations(self, signals: Mapping[str, Expression]) -> Equations:
        """`equations`, with the outputs of the hardware."""
        derivatives, outputs = self.equations(signals)
        known, added = {**signals, **outputs}, {signal.name for signal in self.hardware.outputs}
        drops = {
            name: self.element_constant(known, machine) * flow * ca.fabs(flow)
            for machine in self.machines
            if (name := machine.signal("flow_dp")) in added
            for flow in [known[machine.signal("mass_flow")]]
        }
        return Equations(derivatives, {**outputs, **drops})

    def element_constant(self, signals: Mapping[str, Expression], machine: Machine) -> Expression:
        """k in the flow element's Δp = k·w². It goes with T/p at the inlet, as for an ideal gas."""
        point = self.hardware.flow_element
        assert point is not None
        pressure = signals.get(machine.signal("suction_pressure"), point.pressure)
        temperature = signals.get(machine.signal("suction_temperature"), point.temperature)
        return (
            point.differential_pressure
            / point.flow**2
            * (point.pressure / pressure)
            * (temperature / point.temperature)
        )

    def valve_flow(
        self, name: str, signals: Mapping[str, Expression], gas: Gas, own_law: Callable[[Expression], Expression]
    ) -> Expression:
        """The mass flow through a valve: by its Kvs if the config gives one, or else by the model's `own_law`.

        `own_law` takes the open share of the valve's capacity.
        """
        valve = self.hardware.valves.get(name, Valve())
        share = capacity_share(valve, signals[name])
        flow = own_law(share) if valve.capacity is None else standard_flow(share * valve.capacity, valve.xt, gas)
        return flow * signals.get(capacity_name(name), 1.0)

    def trim(self, valve: str) -> TrimCurve:
        return TrimCurve(self.hardware.valves.get(valve, Valve()))

    @cached_property  # not a property, so that a model may also assign it
    def inlet_temperature(self) -> float:
        """The temperature in K at which the map holds."""
        return ROOM_TEMPERATURE

    def temperature_ratio(self, signals: Mapping[str, Expression], suffix: str = "") -> Expression:
        """θ, the inlet's temperature over the map's. The map takes the speed over √θ, and the flow times √θ.

        θ is 1 unless the config added that temperature. A subclass that declares its own also accounts for it.
        """
        name = f"suction_temperature{suffix}"
        is_added = any(signal.dimension == TEMPERATURE for signal in self.hardware.disturbances)
        return signals[name] / self.inlet_temperature if is_added and name in signals else 1.0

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
