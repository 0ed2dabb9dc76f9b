"""The declaration of a plant. Tags, recorded columns, the Kalman filter and the displays are derived from it."""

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

ROOM_TEMPERATURE = 293.15  # K


@dataclass(frozen=True)
class Signal:
    """A named value of a plant: an actuator, a disturbance or an output.

    Attributes:
        name: The name in `equations`, in the config and in tags, such as "throttle_opening". Write it in lower case,
            and use it only once in a plant.
        dimension: The kind of quantity, such as PRESSURE. The value is in its SI unit.
        description: One line for the operator, such as "Throttle opening".
    """

    name: str
    dimension: Dimension
    description: str


@dataclass(frozen=True)
class State(Signal):
    """A signal that has a differential equation.

    Attributes:
        name: The name in `equations`, in the config and in tags, such as "discharge_pressure".
        dimension: The kind of quantity, such as PRESSURE.
        description: One line for the operator.
        typical: A usual value in SI, which must not be zero. It scales the state for the solvers, and the search for
            a steady state starts from it.
        low: The lowest possible value, in SI. Leave room for surge, in which the flow reverses.
        high: The highest possible value, in SI. No estimate and no steady state lies outside `low` to `high`.
    """

    typical: float
    low: float
    high: float


@dataclass(frozen=True)
class Machine:
    """One compressor of a plant. It tells surge protection and the displays which signals belong together.

    The plant must declare these signals for it, each with `suffix` at the end of its name: discharge_pressure in Pa,
    mass_flow in kg/s, speed in rad/s, and the outputs of `machine_outputs`.

    Attributes:
        drive: The full name of the actuator that turns the shaft. It is a speed or a torque.
        recycle: The full name of the actuator that opens the recycle valve. With None, there is no surge protection.
        suffix: The end of this machine's signal names, such as "_1". It is "" in a plant with one machine.
        map_flow: The name, without the suffix, of the signal on the flow axis of the map.
    """

    drive: str
    recycle: str | None = None
    suffix: str = ""
    map_flow: str = "mass_flow"

    def signal(self, name: str) -> str:
        """Return `name` with this machine's suffix: "mass_flow" becomes "mass_flow_1"."""
        return name + self.suffix


def machine_outputs(suffix: str = "") -> tuple[Signal, ...]:
    """Return the four outputs that every machine must have, for `PlantModel.outputs`.

    `PlantModel.equations` must give a value for each:

        surge_margin     w/w_surge − 1, as a share of 1. It is negative left of the surge line.
        pressure_ratio   The discharge pressure over the suction pressure.
        recycle_flow     The flow through the recycle valve in kg/s, or 0.0 if there is none.
        power            The power that the impeller takes, in W.

    Args:
        suffix: The machine's `Machine.suffix`, which is added to each name.
    """
    return (
        Signal(f"surge_margin{suffix}", FRACTION, "Flow above the surge flow, as a share of it"),
        Signal(f"pressure_ratio{suffix}", NUMBER, "Discharge over suction pressure"),
        Signal(f"recycle_flow{suffix}", MASS_FLOW, "Flow through the recycle valve"),
        Signal(f"power{suffix}", POWER, "Power that the impeller takes"),
    )


def capacity_name(valve: str) -> str:
    """Return the name of the signal that scales a valve's capacity: throttle_capacity for throttle_opening."""
    return valve.replace("opening", "capacity") if "opening" in valve else f"{valve}_capacity"


@dataclass(frozen=True)
class Hardware:
    """The parts that a config describes by their data sheets, and the signals that they add to the plant.

    Attributes:
        valves: The `[valves]` tables, by the name of each valve's opening.
        flow_element: The `[flow_element]` table, if there is one.
        disturbances: The added disturbances: valve capacities and inlet temperatures.
        outputs: The added outputs: the differential pressure of each flow element.
    """

    valves: Mapping[str, Valve] = field(default_factory=dict)
    flow_element: FlowElement | None = None
    disturbances: tuple[Signal, ...] = ()
    outputs: tuple[Signal, ...] = ()


class Equations(NamedTuple):
    """The result of `PlantModel.equations`. Each value is a CasADi expression or a float.

    Attributes:
        derivatives: For the name of each state, its time derivative in its SI unit per second.
        outputs: For the name of each output, its value in SI.
    """

    derivatives: Mapping[str, Expression]
    outputs: Mapping[str, Expression]


class PlantModel(ABC):
    """The base class of a plant: its signals, its differential equations and its compressor map.

    The emulator, the Kalman filter and the laws all use this one model. All values are in SI: Pa (absolute), kg/s,
    rad/s, N·m, K, and shares of 1 for valve openings and margins.

    To write a plant:

    1. Set `Parameters`, `states`, `actuators`, `outputs` and `machines`, and `disturbances` if there are any. Set the
       signals in `__init__` if they depend on the parameters.
    2. Write `equations`. Leave out the lags, dead times and rate limits of actuators and sensors: they come from the
       config.
    3. Describe the map with `speed_range`, `map_pressure_ratio` and `map_surge_flow`.
    4. Register the class under the entry point group `surgeline.plants`. A config selects it with `model = "<name>"`.
       The config needs a table for each actuator, for each disturbance, and under `[estimator.states]` for each state.

    Some signal names have a fixed meaning. `Machine` lists the required ones. These are optional, and take the
    machine's suffix too: suction_pressure, suction_temperature, and head_error, which is a disturbance that is added to
    the map's pressure ratio. docs/how-to/extending.md has a complete example.

    Attributes:
        Parameters: The `Section` subclass that describes the config's `[parameters]` table.
        parameters: The validated instance of `Parameters`.
        states: The signals that have a differential equation.
        actuators: The inputs that the controller moves, such as the speed and the recycle valve's opening.
        disturbances: The inputs that the controller does not move, such as the throttle's opening.
        outputs: The signals that `equations` computes from all of those. They include `machine_outputs` for each
            machine.
        machines: One `Machine` for each compressor.
        valves: The valves that the config's `[valves]` can describe. It maps the name of each valve's opening to the
            name of the parameter that holds its constant. Compute their flows with `valve_flow`.
        hardware: The valves and the flow element from the config. `equip` sets it.
    """

    Parameters: ClassVar[type[Section]]
    states: tuple[State, ...]
    actuators: tuple[Signal, ...]
    disturbances: tuple[Signal, ...] = ()
    outputs: tuple[Signal, ...]
    machines: tuple[Machine, ...]
    valves: ClassVar[Mapping[str, str]] = {}
    hardware = Hardware()

    def __init__(self, parameters: Any) -> None:
        """Keep `parameters`, the validated instance of `Parameters`.

        A subclass may raise ValueError here. The user sees its message as an error in `[parameters]`.
        """
        self.parameters = parameters

    @abstractmethod
    def equations(self, signals: Mapping[str, Expression]) -> Equations:
        """Return the time derivative of each state, and the value of each output.

        This is called with symbols, to build the expressions that every step then evaluates. So use arithmetic and
        CasADi's functions, such as `casadi.sqrt`, `casadi.fmax` and `casadi.if_else`. Do not use `math`, or an `if`
        on a signal. The results must be finite over the whole range of the states, also at standstill and in reverse
        flow. `surgeline identify` passes symbols for the parameters that it fits, too.

        Args:
            signals: The value in SI of each state, actuator and disturbance, by name. An actuator's value is its
                position, after its lag.
        """

    def equip(self, hardware: Hardware) -> Self:
        """Add a config's `hardware` and its signals to this model, and return the model.

        The config calls this once, before the equations are used. A plant need not call or override it.
        """
        self.hardware = hardware
        if hardware.disturbances:
            self.disturbances = (*self.disturbances, *hardware.disturbances)
        if hardware.outputs:
            self.outputs = (*self.outputs, *hardware.outputs)
        vars(self).pop("signals", None)  # clears the cached property
        return self

    def equipped_equations(self, signals: Mapping[str, Expression]) -> Equations:
        """Return `equations(signals)`, with the outputs that the hardware adds. A plant need not override this."""
        derivatives, outputs = self.equations(signals)
        known = {**signals, **outputs}
        added_names = {signal.name for signal in self.hardware.outputs}
        added = {}
        for machine in self.machines:
            name = machine.signal("flow_dp")
            if name in added_names:
                flow = known[machine.signal("mass_flow")]
                # Δp = k·w·|w|
                added[name] = self.element_constant(known, machine) * flow * ca.fabs(flow)
        return Equations(derivatives, {**outputs, **added})

    def element_constant(self, signals: Mapping[str, Expression], machine: Machine) -> Expression:
        """Return k in the flow element's Δp = k·w², in Pa/(kg/s)². The config must have a `[flow_element]`.

        Args:
            signals: Values in SI by name. If the machine's suction pressure or temperature is not among them, that of
                the data sheet is used.
            machine: The machine at whose inlet the element is.
        """
        point = self.hardware.flow_element
        assert point is not None
        pressure = signals.get(machine.signal("suction_pressure"), point.pressure)
        temperature = signals.get(machine.signal("suction_temperature"), point.temperature)
        # k = Δp0/w0² · (p0/p) · (T/T0) for an ideal gas, where 0 marks the data sheet's point
        return (
            point.differential_pressure
            / point.flow**2
            * (point.pressure / pressure)
            * (temperature / point.temperature)
        )

    def valve_flow(
        self, name: str, signals: Mapping[str, Expression], gas: Gas, own_law: Callable[[Expression], Expression]
    ) -> Expression:
        """Return the mass flow through a valve in kg/s, positive from upstream to downstream.

        If the config gives the valve a `kvs` or a `cv`, the flow follows IEC 60534-2-1. Otherwise it is that of
        `own_law`. In both cases the valve's trim applies, and so does its capacity signal if the config added one.

        Args:
            name: The name of the valve's opening, which is a key of `valves`.
            signals: The argument of `equations`.
            gas: The pressures and the density at the valve, for the standard's formula.
            own_law: The model's own formula. It takes the open share of the capacity, from 0 to 1, and returns the
                flow in kg/s. For example: `lambda share: share * constant * signed_root(upstream - downstream)`.
        """
        valve = self.hardware.valves.get(name, Valve())
        share = capacity_share(valve, signals[name])
        flow = own_law(share) if valve.capacity is None else standard_flow(share * valve.capacity, valve.xt, gas)
        return flow * signals.get(capacity_name(name), 1.0)

    def trim(self, valve: str) -> TrimCurve:
        """Return the curve between travel and share of capacity, for the valve whose opening is named `valve`."""
        return TrimCurve(self.hardware.valves.get(valve, Valve()))

    @cached_property  # unlike a property, this lets a subclass assign the attribute
    def inlet_temperature(self) -> float:
        """The inlet temperature for which the map holds, in K. A subclass may override or assign it."""
        return ROOM_TEMPERATURE

    def temperature_ratio(self, signals: Mapping[str, Expression], suffix: str = "") -> Expression:
        """Return θ, the inlet temperature over `inlet_temperature`. Read the map at the flow w·√θ and the speed ω/√θ.

        θ is 1 unless the config added the inlet temperature as a signal, as it does for a sensor of it. If a plant
        declares its own suction_temperature, θ is 1, and the plant's equations must account for the temperature.

        Args:
            signals: The argument of `equations`.
            suffix: The machine's `Machine.suffix`.
        """
        name = f"suction_temperature{suffix}"
        is_added = any(signal.dimension == TEMPERATURE for signal in self.hardware.disturbances)
        return signals[name] / self.inlet_temperature if is_added and name in signals else 1.0

    @property
    @abstractmethod
    def speed_range(self) -> tuple[float, float]:
        """The lowest and the highest speed of the map, in rad/s. Below the lowest, the machine counts as stopped."""

    @abstractmethod
    def map_pressure_ratio(self, flow: Expression, speed: Expression) -> Expression:
        """Return the map's discharge pressure over suction pressure, at nominal inlet conditions.

        The displays draw the speed lines from this, starting at zero flow. Like `equations`, it must accept symbols.

        Args:
            flow: The flow on the map's axis, `Machine.map_flow`, in kg/s.
            speed: The shaft speed in rad/s.
        """

    @abstractmethod
    def map_surge_flow(self, speed: Expression) -> Expression:
        """Return the flow on the map's surge line in kg/s, at `speed` in rad/s. It must accept a symbol."""

    @cached_property
    def signals(self) -> dict[str, Signal]:
        """Every signal by name, in this order: states, actuators, disturbances, outputs."""
        return {signal.name: signal for signal in (*self.states, *self.actuators, *self.disturbances, *self.outputs)}
