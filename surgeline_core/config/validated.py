"""A whole config: the layers merged, and every table checked against the plant's declaration."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from surgeline_core.config.document import Document, Layer, Table, merged, shipped
from surgeline_core.config.equipment import FLOW_SENSORS, default_tables, hardware_of, read_valves
from surgeline_core.config.extends import read_document
from surgeline_core.config.inputs import nominal_inputs, read_input_tags, read_interlock
from surgeline_core.config.tag_mappings import read_tag_mappings
from surgeline_core.config.top_level import ConfigFile
from surgeline_core.errors import unknown
from surgeline_core.physics.dynamics import Dynamics
from surgeline_core.physics.model import Machine, PlantModel, Signal, State
from surgeline_core.plugins import load_plugin
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Key, SectionT, SettingError, at_key, validate
from surgeline_core.schema.signals import Actuator, Disturbance, Estimated, Sensor, Setpoint
from surgeline_core.schema.tag_mapping import TagMapping
from surgeline_core.tags import HEARTBEAT, HEARTBEAT_ECHO, OUTPUTS, PLANT_HEARTBEAT, Kind
from surgeline_core.units import NUMBER, Dimension, parse_quantity


@dataclass(frozen=True)
class ProtectionLimits:
    """The settings of `[protection]` whose unit depends on the plant, in SI. A setting that is not given is infinite.

    Attributes:
        drive_fall_rate: In the drive's unit per second.
        reference_fall_rate: In the unit of the first set point, per second.
        detection_swing: `detection.swing`, in the unit of the detection's sensor.
        slowing_rate: In the drive's unit per second.
    """

    drive_fall_rate: float = math.inf
    reference_fall_rate: float = math.inf
    detection_swing: float = math.inf
    slowing_rate: float = math.inf


def _find_signal(signals: Mapping[str, Signal], name: str, key: Key) -> Signal:
    if name not in signals:
        raise SettingError(key, unknown("signal", name, signals))
    return signals[name]


def _validate_by_signal(
    section: type[SectionT], tables: Tables, signals: Iterable[Signal], key: Key, *, complete: bool = False
) -> dict[str, SectionT]:
    """Validate each of the tables at `key` in the unit of the signal that it is named after.

    The result is in the order of `signals`. With `complete`, every signal must have a table.
    """
    known = {signal.name: signal for signal in signals}
    for name in tables:
        _find_signal(known, name, (*key, name))
    names = [name for name in known if complete or name in tables]
    return {name: validate(section, tables.get(name, {}), (*key, name), known[name].dimension) for name in names}


def _positive_or_infinite(key: Key, written: object, dimension: Dimension) -> float:
    """Convert a positive difference or rate to SI. A value that is not given becomes infinity."""
    value = math.inf if written is None else at_key(key, parse_quantity, written, dimension, difference=True)
    if value <= 0:
        raise SettingError(key, "should be greater than 0")
    return value


def _build_model(name: str, parameters: Table, name_key: Key, parameters_key: Key) -> PlantModel:
    """Load the plant class `name`, and construct it. The two keys say where the config has each, for errors."""
    plant_class: type[PlantModel] = at_key(name_key, load_plugin, "plant", name)
    return at_key(parameters_key, plant_class, validate(plant_class.Parameters, parameters, parameters_key))


class Config:
    """A validated config, with its values in SI. The constructor raises BadInputError with the file, line and key.

    It describes the plant twice. `model`, `actuators`, `sensors` and `inputs` are the controller's description. The
    `true_*` attributes are the emulator's, which `[plant]` can make different. A law must use the controller's.

    Attributes:
        document: The layers from which the config was read.
        description: One line about the config.
        demo: The name of the scenario that `surgeline demo` loops, or None.
        model_name: The name of the plant's entry point.
        control, plant, estimator, protection, supervision, realtime, io, servers, recorder: The tables of these names.
        laws: Each law's table, as written.
        model: The plant's equations, with the config's hardware.
        actuators: Every actuator by name, in the order of the command vector.
        disturbances: Every disturbance by name, in the order of the disturbance vector.
        setpoints: The set points, by the name of the controlled signal.
        sensors: The sensors that are fitted and wired, by the name of their signal.
        inputs: The tags of the inputs that are wired, by the input's name.
        interlocks: The interlocks by name.
        tag_mappings: `[io.tags]` by tag name. None if the config has no such table; every tag is then wired.
        estimated: The Kalman filter's settings for each signal in `[estimator.states]`.
        measurement_noise: The standard deviations from `[estimator.measurement_noise]`, by signal.
        protection_limits: The protection settings whose unit depends on the plant.
        true_model, true_actuators: The emulator's model and actuators.
        true_sensors, true_inputs: The emulator's sensors and inputs. They include those that are not wired.
        nominal_inputs: The first value of each input in the emulator.
    """

    def __init__(self, document: Document) -> None:
        self.document = document
        with document.locating_errors():
            file = validate(ConfigFile, document.table)
            self._copy_plain_settings(file)

            self.model = _build_model(file.model, file.parameters, ("model",), ("parameters",))
            self.model.equip(hardware_of(self.model, file))
            default_disturbances, default_estimated = default_tables(self.model, file.sensors)

            self._read_model_inputs(file.actuators, merged(default_disturbances, file.disturbances))
            signals = self.model.signals.values()
            self.setpoints = _validate_by_signal(Setpoint, file.setpoints, signals, ("setpoints",))
            declared_sensors = _validate_by_signal(Sensor, file.sensors, signals, ("sensors",))
            self._read_wiring(file, declared_sensors)
            self._read_interlocks(file)
            self._read_estimator(merged(default_estimated, file.estimator.states))
            self._read_true_plant(file)
            self.protection_limits = self._protection_limits()

            self._check_wiring(declared_sensors)
            self._check_law()
            self._check_timing()

    @cached_property
    def dynamics(self) -> Dynamics:
        """The controller's model, with its actuators' lags."""
        return Dynamics(self.model, self.actuators)

    @cached_property
    def true_dynamics(self) -> Dynamics:
        """The emulator's model, whose actuators also have rate limits."""
        return Dynamics(self.true_model, self.true_actuators, rate_limited=True)

    def is_wired(self, tag: str) -> bool:
        """Whether the controller exchanges a tag, such as "Sensors.speed", with the plant."""
        return self.tag_mappings is None or tag in self.tag_mappings

    def flow_sensors(self, machine: Machine) -> list[str]:
        """Return the names of the sensors from which this machine's measured surge margin can be computed.

        That margin is computed by putting the reading in place of the mass_flow state. So the list is empty for a model
        in which mass_flow is not a state.
        """
        if not isinstance(self.model.signals.get(machine.signal("mass_flow")), State):
            return []
        return [name for name in map(machine.signal, FLOW_SENSORS) if name in self.sensors]

    @property
    def measures_flow(self) -> bool:
        """Whether any machine has `flow_sensors`."""
        return any(map(self.flow_sensors, self.model.machines))

    @property
    def drives(self) -> set[str]:
        """The names of the actuators that turn a shaft."""
        return {machine.drive for machine in self.model.machines}

    @property
    def line_valves(self) -> list[str]:
        """The names of the openings of the valves that the controller does not move, such as a throttle."""
        return [name for name in self.model.valves if name in self.disturbances]

    def with_layers(self, *layers: Layer) -> "Config":
        """Return a new config in which these layers override this config's."""
        return Config(Document((*self.document.layers, *layers)))

    def with_settings(self, settings: Mapping[str, object]) -> "Config":
        """Return a new config with some dotted keys changed, such as `{"control.period": "2 ms"}`."""
        return self.with_layers(*(Layer.setting(key, value) for key, value in settings.items()))

    def _copy_plain_settings(self, file: ConfigFile) -> None:
        """Take over the settings that need no check against the plant."""
        self.description = file.description
        self.demo = file.demo
        self.model_name = file.model
        self.control = file.control
        self.plant = file.plant
        self.estimator = file.estimator
        self.laws = file.laws
        self.protection = file.protection
        self.supervision = file.supervision
        self.realtime = file.realtime
        self.io = file.io
        self.servers = file.servers
        self.recorder = file.recorder

    def _read_model_inputs(self, actuators: Tables, disturbances: Tables) -> None:
        model = self.model
        self.actuators = _validate_by_signal(Actuator, actuators, model.actuators, ("actuators",), complete=True)
        self.disturbances = _validate_by_signal(
            Disturbance, disturbances, model.disturbances, ("disturbances",), complete=True
        )

    def _read_wiring(self, file: ConfigFile, declared_sensors: Mapping[str, Sensor]) -> None:
        """Read which sensors and inputs the plant has, and which of them reach the controller."""
        fitted = {name: sensor for name, sensor in declared_sensors.items() if sensor.fitted}
        self.true_sensors = fitted | self._plant_sensors(file, fitted)
        self.true_inputs = read_input_tags(file.inputs, self.model.signals)
        self.tag_mappings = self._tag_mappings()
        self.sensors = {name: sensor for name, sensor in fitted.items() if self.is_wired(f"Sensors.{name}")}
        self.inputs = {name: tag for name, tag in self.true_inputs.items() if self.is_wired(tag.name)}

    def _mappable_tags(self) -> dict[str, Dimension]:
        """Return the dimension of each tag that `[io.tags]` may name."""
        signals = self.model.signals
        groups: dict[str, Iterable[str]]
        groups = {"Sensors": self.true_sensors, "Commands": self.actuators, "Disturbances": self.disturbances}
        tags = {f"{group}.{name}": signals[name].dimension for group, names in groups.items() for name in names}
        tags |= {tag.name: tag.dimension for tag in self.true_inputs.values()}
        tags |= dict.fromkeys((HEARTBEAT, PLANT_HEARTBEAT, HEARTBEAT_ECHO, *OUTPUTS), NUMBER)
        return tags

    def _tag_mappings(self) -> dict[str, TagMapping] | None:
        booleans = {*OUTPUTS, *(tag.name for tag in self.true_inputs.values() if tag.kind is Kind.FLAG)}
        return read_tag_mappings(self.io, self._mappable_tags(), booleans)

    def _read_interlocks(self, file: ConfigFile) -> None:
        """Read the interlocks, and then the inputs' first values, whose defaults depend on the interlocks."""
        self.interlocks = {
            name: read_interlock(name, table, self.model.signals, self.true_inputs)
            for name, table in file.interlocks.items()
        }
        self.nominal_inputs = nominal_inputs(file.inputs, self.true_inputs, self.interlocks)

    def _read_estimator(self, states: Tables) -> None:
        model = self.model
        key = ("estimator", "states")
        signals = (*model.states, *model.actuators, *model.disturbances)
        self.estimated = _validate_by_signal(Estimated, states, signals, key)
        for state in model.states:
            if state.name not in self.estimated:
                raise SettingError((*key, state.name), "this key is required")
        self.measurement_noise = {}
        for name, written in self.estimator.measurement_noise.items():
            place = ("estimator", "measurement_noise", name)
            signal = _find_signal(model.signals, name, place)
            self.measurement_noise[name] = _positive_or_infinite(place, written, signal.dimension)

    def _plant_sensors(self, file: ConfigFile, fitted: Mapping[str, Sensor]) -> dict[str, Sensor]:
        """Return the emulator's version of each sensor that `[plant.sensors]` changes."""
        key = ("plant", "sensors")
        for name, table in file.plant.sensors.items():
            if name not in fitted:
                raise SettingError((*key, name), unknown("sensor", name, fitted))
            for word in ("fitted", "required", "frozen_after"):
                if word in table:
                    raise SettingError((*key, name, word), f"is a setting of the controller; give it in sensors.{name}")
        tables = {name: merged(file.sensors[name], table) for name, table in file.plant.sensors.items()}
        return _validate_by_signal(Sensor, tables, self.model.signals.values(), key)

    def _read_true_plant(self, file: ConfigFile) -> None:
        """Build the emulator's model and actuators: those of the controller or of a preset, with `[plant]` on top."""
        plant = file.plant
        self.true_model = self.model
        name, parameters, valves = file.model, file.parameters, file.valves
        if plant.preset:
            if plant.preset not in shipped("presets"):
                raise SettingError(("plant", "preset"), unknown("preset", plant.preset, shipped("presets")))
            preset = validate(ConfigFile, read_document(plant.preset).table)
            name, parameters, valves = preset.model, preset.parameters, preset.valves
            self.plant = plant.model_copy(update={"substep": min(plant.substep, preset.plant.substep)})
        if plant.preset or plant.model or plant.parameters or plant.valves:
            parameters = merged(parameters, plant.parameters)
            model = _build_model(plant.model or name, parameters, ("plant", "model"), ("plant", "parameters"))
            true_valves = read_valves(model, merged(valves, plant.valves), ("plant", "valves"))
            self.true_model = model.equip(replace(self.model.hardware, valves=true_valves))
        if list(self.true_model.signals) != list(self.model.signals):
            raise SettingError(("plant", "model"), f"must declare the same signals as {file.model!r}")
        tables = merged(file.actuators, plant.actuators)
        self.true_actuators = _validate_by_signal(Actuator, tables, self.model.actuators, ("plant", "actuators"))

    def _protection_limits(self) -> ProtectionLimits:
        protection = self.protection
        signals = self.model.signals
        machine = self.model.machines[0]
        if not protection.enabled:
            return ProtectionLimits()
        if machine.recycle is None:
            raise SettingError(("protection", "enabled"), "this plant has no recycle valve")
        if protection.mismatch_by and machine.signal("head_error") not in self.estimated:
            raise SettingError(("protection", "mismatch_by"), "needs head_error among estimator.states")
        swing = math.inf
        if detection := protection.detection:
            key = ("protection", "detection")
            sensed = _find_signal(signals, detection.sensor + machine.suffix, (*key, "sensor"))
            swing = _positive_or_infinite((*key, "swing"), detection.swing, sensed.dimension)

        def rate(setting: str, signal: str) -> float:
            written = getattr(protection, setting)
            return _positive_or_infinite(("protection", setting), written, signals[signal].dimension.per_second())

        if not self.setpoints:
            raise SettingError(("setpoints",), "protection needs at least one set point")
        controlled = next(iter(self.setpoints))
        return ProtectionLimits(
            drive_fall_rate=rate("drive_fall_rate", machine.drive),
            reference_fall_rate=rate("reference_fall_rate", controlled),
            detection_swing=swing,
            slowing_rate=rate("slowing_rate", machine.drive),
        )

    def _check_wiring(self, declared_sensors: Mapping[str, Sensor]) -> None:
        """Check that every sensor, input and command that control depends on is there and is wired."""
        for name, sensor in declared_sensors.items():
            if sensor.required and not sensor.fitted:
                raise SettingError(("sensors", name, "fitted"), "control is not possible without this sensor")
            if sensor.required and name not in self.sensors:
                raise SettingError(("io", "tags"), f'"Sensors.{name}" is required')
        if self.is_wired(HEARTBEAT_ECHO) and not self.is_wired(HEARTBEAT):
            raise SettingError(("io", "tags"), f'"{HEARTBEAT_ECHO}" needs "{HEARTBEAT}"')
        for name, interlock in self.interlocks.items():
            if interlock.signal in self.true_inputs and interlock.signal not in self.inputs:
                raise SettingError(("io", "tags"), f'"Inputs.{interlock.signal}" is required by interlocks.{name}')
        for name, setpoint in self.setpoints.items():
            if setpoint.actuator not in self.actuators:
                raise SettingError(
                    ("setpoints", name, "actuator"), unknown("actuator", setpoint.actuator, self.actuators)
                )
            if not self.is_wired(f"Commands.{setpoint.actuator}"):
                raise SettingError(("io", "tags"), f'"Commands.{setpoint.actuator}" is required')

    def _check_law(self) -> None:
        if self.control.law not in self.laws:
            raise SettingError(("control", "law"), unknown("law", self.control.law, self.laws))

    def _check_timing(self) -> None:
        period, timeout = self.control.period, self.supervision.link_timeout
        if timeout < 2 * period:
            raise SettingError(("supervision", "link_timeout"), f"must be at least two periods, {2 * period:g} s")
        if self.plant.watchdog <= timeout:
            problem = "must be shorter than plant.watchdog, so that the controller knows when that may have acted"
            raise SettingError(("supervision", "link_timeout"), problem)
