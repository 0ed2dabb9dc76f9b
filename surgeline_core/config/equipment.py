"""The hardware that a config describes, and the signals that it adds to the plant model."""

from surgeline_core.config.top_level import ConfigFile
from surgeline_core.errors import unknown
from surgeline_core.physics.model import Hardware, PlantModel, Signal, capacity_name
from surgeline_core.schema.control import Tables
from surgeline_core.schema.hardware import Valve
from surgeline_core.schema.section import Key, SettingError, validate
from surgeline_core.units import DIFFERENTIAL_PRESSURE, FRACTION, TEMPERATURE

FLOW_SENSORS = ("mass_flow", "flow_dp")
# The default `[estimator.states]` table of a valve's capacity, if the flow is measured.
_MEASURED_CAPACITY = {"drift": "2 %", "uncertainty": "20 %"}
# Without a flow measurement, the filter keeps the capacity almost constant. Only a large head error moves it.
_ASSUMED_CAPACITY = {"drift": "0 %", "uncertainty": "0.001 %"}


def read_valves(model: PlantModel, tables: Tables, key: Key) -> dict[str, Valve]:
    """Validate the valves' tables, which are at `key` in the config. Raises SettingError."""
    for name in tables:
        if name not in model.valves:
            raise SettingError((*key, name), unknown("valve", name, model.valves))
    return {name: validate(Valve, table, (*key, name)) for name, table in tables.items()}


def _measures_flow(model: PlantModel, sensors: Tables) -> bool:
    fitted = {name for name, table in sensors.items() if table.get("fitted", True)}
    return any(machine.signal(name) in fitted for machine in model.machines for name in FLOW_SENSORS)


def _capacity_signals(model: PlantModel, file: ConfigFile, configured: set[str]) -> list[Signal]:
    """Return the valve capacities that become disturbances. `configured` has the names that the config uses.

    All of them do if a flow measurement or the map can tell something about them. That needs the opening of every
    valve: if the filter has to infer an opening, it cannot also infer a capacity. Otherwise only those in
    `configured` do.
    """
    measured_or_commanded = {*file.sensors, *(actuator.name for actuator in model.actuators)}
    openings_are_known = measured_or_commanded.issuperset(model.valves)
    add_all = openings_are_known and (_measures_flow(model, file.sensors) or file.protection.mismatch_by > 0)
    return [
        Signal(capacity_name(valve), FRACTION, f"Capacity of {valve}'s valve, as a share of the configured one")
        for valve in model.valves
        if add_all or capacity_name(valve) in configured
    ]


def hardware_of(model: PlantModel, file: ConfigFile) -> Hardware:
    """Return the config's valves and flow element, and the signals to add to the model. Raises SettingError."""
    configured = {*file.disturbances, *file.estimator.states}
    disturbances = _capacity_signals(model, file, configured)
    outputs = []
    for machine in model.machines:
        temperature = machine.signal("suction_temperature")
        if temperature in (*file.sensors, *configured) and temperature not in model.signals:
            disturbances.append(Signal(temperature, TEMPERATURE, "Temperature at the compressor's inlet"))
        drop = machine.signal("flow_dp")
        if drop in file.sensors and drop not in model.signals:
            if file.flow_element is None:
                raise SettingError(("sensors", drop), "needs [flow_element], one point from the element's data sheet")
            outputs.append(Signal(drop, DIFFERENTIAL_PRESSURE, "Differential pressure of the flow element"))
    valves = read_valves(model, file.valves, ("valves",))
    return Hardware(valves, file.flow_element, tuple(disturbances), tuple(outputs))


def default_tables(model: PlantModel, sensors: Tables) -> tuple[Tables, Tables]:
    """Return the defaults of `[disturbances]` and `[estimator.states]` for the signals that the hardware added."""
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
