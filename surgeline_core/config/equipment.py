"""Equipping a plant model with the hardware of a config, which can add signals to it."""

from typing import Protocol

from surgeline_core.errors import unknown
from surgeline_core.physics.model import Hardware, PlantModel, Signal, capacity_name
from surgeline_core.schema.control import Estimator, Protection, Tables
from surgeline_core.schema.hardware import FlowElement, Valve
from surgeline_core.schema.section import Key, SettingError, validate
from surgeline_core.units import DIFFERENTIAL_PRESSURE, FRACTION, TEMPERATURE

FLOW_SENSORS = ("mass_flow", "flow_dp")
_MEASURED_CAPACITY = {"drift": "2 %", "uncertainty": "20 %"}
# Without a flow measurement the filter leaves a capacity alone; only a large head error moves it.
_ASSUMED_CAPACITY = {"drift": "0 %", "uncertainty": "0.001 %"}


class HardwareTables(Protocol):
    """The parts of a config that say what hardware there is."""

    valves: Tables
    flow_element: FlowElement | None
    sensors: Tables
    disturbances: Tables
    estimator: Estimator
    protection: Protection


def read_valves(model: PlantModel, tables: Tables, key: Key) -> dict[str, Valve]:
    for name in tables:
        if name not in model.valves:
            raise SettingError((*key, name), unknown("valve", name, model.valves))
    return {name: validate(Valve, table, (*key, name)) for name, table in tables.items()}


def _measures_flow(model: PlantModel, sensors: Tables) -> bool:
    fitted = {name for name, table in sensors.items() if table.get("fitted", True)}
    return any(machine.signal(name) in fitted for machine in model.machines for name in FLOW_SENSORS)


def hardware_of(model: PlantModel, file: HardwareTables) -> Hardware:
    """Raises SettingError.

    The valves' capacities become signals where a flow measurement or the map can tell something about them. That is
    not so on a plant whose filter has to infer an opening, unless the config names them.
    """
    sensors, named, flow_element = file.sensors, {*file.disturbances, *file.estimator.states}, file.flow_element
    positions_are_known = {*sensors, *(actuator.name for actuator in model.actuators)}.issuperset(model.valves)
    by_default = positions_are_known and (_measures_flow(model, sensors) or file.protection.mismatch_by > 0)
    disturbances = [
        Signal(capacity_name(valve), FRACTION, f"Capacity of {valve}'s valve, as a share of the configured one")
        for valve in model.valves
        if by_default or capacity_name(valve) in named
    ]
    outputs = []
    for machine in model.machines:
        temperature, drop = machine.signal("suction_temperature"), machine.signal("flow_dp")
        if temperature in (*sensors, *named) and temperature not in model.signals:
            disturbances.append(Signal(temperature, TEMPERATURE, "Temperature at the compressor's inlet"))
        if drop in sensors and drop not in model.signals:
            if flow_element is None:
                raise SettingError(("sensors", drop), "needs [flow_element], one point from the element's data sheet")
            outputs.append(Signal(drop, DIFFERENTIAL_PRESSURE, "Differential pressure of the flow element"))
    return Hardware(read_valves(model, file.valves, ("valves",)), flow_element, tuple(disturbances), tuple(outputs))


def default_tables(model: PlantModel, sensors: Tables) -> tuple[Tables, Tables]:
    """The entries of `[disturbances]` and of `[estimator.states]` for the disturbances that the hardware added."""
    ranges, estimated = {}, {}
    for signal in model.hardware.disturbances:
        if signal.dimension == TEMPERATURE:
            ranges[signal.name] = {"nominal": f"{model.inlet_temperature!r} K", "min": "150 K", "max": "600 K"}
            if signal.name in sensors:
                estimated[signal.name] = {"drift": "0.2 K", "uncertainty": "20 K"}
        else:
            ranges[signal.name] = {"nominal": "100 %", "min": "2 %", "max": "300 %"}
            estimated[signal.name] = _MEASURED_CAPACITY if _measures_flow(model, sensors) else _ASSUMED_CAPACITY
    return ranges, estimated
