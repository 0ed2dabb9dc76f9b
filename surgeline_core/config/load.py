"""A whole config: the layers merged, and every table checked against the plant's declaration."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pydantic import Field

from surgeline_core.config.document import MAX_NESTING, Document, Layer, Table, locate, merged, shipped
from surgeline_core.config.equipment import FLOW_SENSORS, default_tables, hardware_of, read_valves
from surgeline_core.config.inputs import nominal_inputs, read_input_tags, read_interlock
from surgeline_core.errors import BadInputError, unknown
from surgeline_core.physics.dynamics import Dynamics
from surgeline_core.physics.model import Machine, PlantModel, Signal, State
from surgeline_core.plugins import load_plugin
from surgeline_core.schema.control import Control, Estimator, Plant, Protection, Realtime, Supervision, Tables
from surgeline_core.schema.field_io import FieldIo, TagMapping
from surgeline_core.schema.hardware import FlowElement
from surgeline_core.schema.section import Key, Section, SectionT, SettingError, at_key, validate
from surgeline_core.schema.services import Recorder, Servers
from surgeline_core.schema.signals import Actuator, Disturbance, Estimated, Sensor, Setpoint
from surgeline_core.tags import HEARTBEAT, OUTPUTS, Kind
from surgeline_core.units import NUMBER, Dimension, conversion, parse_quantity

DEFAULT_CONFIG = "gt2252"
PLANT_HEARTBEAT, HEARTBEAT_ECHO = "Plant.heartbeat", "Plant.heartbeat_echo"
_PATH_KEYS = ("certificate", "private_key", "trust_list", "password_file", "user_certificate", "user_private_key")


class _File(Section):
    description: str = ""
    demo: str | None = None
    tuned_for: str | None = None
    model: str
    parameters: Table = Field(default_factory=dict)
    valves: Tables = Field(default_factory=dict)
    flow_element: FlowElement | None = None
    actuators: Tables
    sensors: Tables
    disturbances: Tables = Field(default_factory=dict)
    setpoints: Tables
    inputs: Tables = Field(default_factory=dict)
    interlocks: Tables = Field(default_factory=dict)
    laws: Tables
    control: Control
    plant: Plant
    estimator: Estimator
    protection: Protection = Field(default_factory=Protection)
    supervision: Supervision = Field(default_factory=Supervision)
    realtime: Realtime = Field(default_factory=Realtime)
    io: FieldIo = Field(default_factory=FieldIo)
    servers: Servers = Field(default_factory=Servers)
    recorder: Recorder = Field(default_factory=Recorder)


@dataclass(frozen=True)
class ProtectionLimits:
    """The protection settings whose unit depends on the plant."""

    drive_fall_rate: float = math.inf
    reference_fall_rate: float = math.inf
    detection_swing: float = math.inf
    slowing_rate: float = math.inf


def _signal(signals: Mapping[str, Signal], name: str, key: Key) -> Signal:
    if name not in signals:
        raise SettingError(key, unknown("signal", name, signals))
    return signals[name]


def _by_signal(
    section: type[SectionT], tables: Tables, signals: Iterable[Signal], key: Key, *, complete: bool = False
) -> dict[str, SectionT]:
    """Validate a table for each signal, in the order of the declaration."""
    known = {signal.name: signal for signal in signals}
    for name in tables:
        _signal(known, name, (*key, name))
    names = [name for name in known if complete or name in tables]
    return {name: validate(section, tables.get(name, {}), (*key, name), known[name].dimension) for name in names}


def _positive(key: Key, written: object, dimension: Dimension) -> float:
    value = math.inf if written is None else at_key(key, parse_quantity, written, dimension, difference=True)
    if value <= 0:
        raise SettingError(key, "should be greater than 0")
    return value


def _model(name: str, parameters: Table, name_key: Key, parameters_key: Key) -> PlantModel:
    declared: type[PlantModel] = at_key(name_key, load_plugin, "plant", name)
    return at_key(parameters_key, declared, validate(declared.Parameters, parameters, parameters_key))


class Config:
    """A validated config in SI. `model` and `actuators` are what the controller believes; `true_*` are the plant's."""

    def __init__(self, document: Document) -> None:
        self.document = document
        with document.blame():
            file = validate(_File, document.table)
            self.description, self.demo, self.model_name = file.description, file.demo, file.model
            self.control, self.plant, self.estimator, self.laws = file.control, file.plant, file.estimator, file.laws
            self.protection, self.supervision, self.realtime = file.protection, file.supervision, file.realtime
            self.io, self.servers, self.recorder = file.io, file.servers, file.recorder

            self.model = model = _model(file.model, file.parameters, ("model",), ("parameters",))
            model.equip(hardware_of(model, file))
            ranges, estimated = default_tables(model, file.sensors)
            signals = model.signals.values()
            self.actuators = _by_signal(Actuator, file.actuators, model.actuators, ("actuators",), complete=True)
            self.disturbances = _by_signal(
                Disturbance, merged(ranges, file.disturbances), model.disturbances, ("disturbances",), complete=True
            )
            self.setpoints = _by_signal(Setpoint, file.setpoints, signals, ("setpoints",))
            declared = _by_signal(Sensor, file.sensors, signals, ("sensors",))
            fitted = {name: sensor for name, sensor in declared.items() if sensor.fitted}
            self.true_sensors = fitted | self._plant_sensors(file, fitted)
            self.true_inputs = read_input_tags(file.inputs, model.signals)
            self.tag_mappings = self._tag_mappings()
            self.sensors = {name: s for name, s in fitted.items() if self.is_wired(f"Sensors.{name}")}
            self.inputs = {name: tag for name, tag in self.true_inputs.items() if self.is_wired(tag.name)}
            self.interlocks = {
                name: read_interlock(name, table, model.signals, self.true_inputs)
                for name, table in file.interlocks.items()
            }
            self.nominal_inputs = nominal_inputs(file.inputs, self.true_inputs, self.interlocks)
            self._read_estimator(merged(estimated, file.estimator.states))
            self._read_true_plant(file)
            self.protection_limits = self._protection_limits()
            self._check_wiring(declared)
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
        return self.tag_mappings is None or tag in self.tag_mappings

    def flow_sensors(self, machine: Machine) -> list[str]:
        """The names of the sensors that measure this machine's flow, for the measured margin.

        That margin puts a reading in place of the flow's state, so a model whose flow is only an output has none.
        """
        if not isinstance(self.model.signals.get(machine.signal("mass_flow")), State):
            return []
        return [name for name in map(machine.signal, FLOW_SENSORS) if name in self.sensors]

    @property
    def measures_flow(self) -> bool:
        return any(map(self.flow_sensors, self.model.machines))

    @property
    def drives(self) -> set[str]:
        """The names of the actuators that turn a shaft."""
        return {machine.drive for machine in self.model.machines}

    @property
    def line_valves(self) -> list[str]:
        """The openings of the valves that the controller does not move, such as a throttle."""
        return [name for name in self.model.valves if name in self.disturbances]

    def with_layers(self, *layers: Layer) -> "Config":
        return Config(Document((*self.document.layers, *layers)))

    def with_settings(self, settings: Mapping[str, object]) -> "Config":
        """The same config with some dotted keys changed."""
        return self.with_layers(*(Layer.setting(key, value) for key, value in settings.items()))

    def _tag_mappings(self) -> dict[str, TagMapping] | None:
        if self.io.tags is None:
            return None
        signals = self.model.signals
        groups: dict[str, Iterable[str]]
        groups = {"Sensors": self.true_sensors, "Commands": self.actuators, "Disturbances": self.disturbances}
        known = {f"{group}.{name}": signals[name].dimension for group, names in groups.items() for name in names}
        known |= {tag.name: tag.dimension for tag in self.true_inputs.values()}
        known |= dict.fromkeys((HEARTBEAT, PLANT_HEARTBEAT, HEARTBEAT_ECHO, *OUTPUTS), NUMBER)
        booleans = {*OUTPUTS, *(tag.name for tag in self.true_inputs.values() if tag.kind is Kind.FLAG)}
        mappings = {}
        for written, table in self.io.tags.items():
            key = ("io", "tags", written)
            name = next((name for name in known if name.lower() == written.lower()), None)
            if name is None:
                raise SettingError(key, unknown("tag", written, known) + "; a tag's name goes in quotes")
            if name in booleans and isinstance(table, dict) and (scaled := {"unit", "raw", "range"} & set(table)):
                raise SettingError((*key, min(scaled)), f"{name} is a Boolean, and is not scaled; give only its node")
            mappings[name] = mapping = validate(TagMapping, table, key, known[name])
            if mapping.unit is not None:
                at_key((*key, "unit"), conversion, mapping.unit, known[name])
        return mappings

    def _read_estimator(self, states: Tables) -> None:
        model, key = self.model, ("estimator", "states")
        signals = (*model.states, *model.actuators, *model.disturbances)
        self.estimated = _by_signal(Estimated, states, signals, key)
        for state in model.states:
            if state.name not in self.estimated:
                raise SettingError((*key, state.name), "this key is required")
        self.measurement_noise = {}
        for name, written in self.estimator.measurement_noise.items():
            place = ("estimator", "measurement_noise", name)
            self.measurement_noise[name] = _positive(place, written, _signal(model.signals, name, place).dimension)

    def _plant_sensors(self, file: _File, fitted: Mapping[str, Sensor]) -> dict[str, Sensor]:
        key = ("plant", "sensors")
        for name, table in file.plant.sensors.items():
            if name not in fitted:
                raise SettingError((*key, name), unknown("sensor", name, fitted))
            if own := next((word for word in ("fitted", "required", "frozen_after") if word in table), None):
                raise SettingError((*key, name, own), f"is a setting of the controller; give it in sensors.{name}")
        tables = {name: merged(file.sensors[name], table) for name, table in file.plant.sensors.items()}
        return _by_signal(Sensor, tables, self.model.signals.values(), key)

    def _read_true_plant(self, file: _File) -> None:
        plant = file.plant
        self.true_model = self.model
        name, parameters, valves = file.model, file.parameters, file.valves
        if plant.preset:
            if plant.preset not in shipped("presets"):
                raise SettingError(("plant", "preset"), unknown("preset", plant.preset, shipped("presets")))
            preset = validate(_File, read_document(plant.preset).table)
            name, parameters, valves = preset.model, preset.parameters, preset.valves
            self.plant = plant.model_copy(update={"substep": min(plant.substep, preset.plant.substep)})
        if plant.preset or plant.model or plant.parameters or plant.valves:
            parameters = merged(parameters, plant.parameters)
            model = _model(plant.model or name, parameters, ("plant", "model"), ("plant", "parameters"))
            true_valves = read_valves(model, merged(valves, plant.valves), ("plant", "valves"))
            self.true_model = model.equip(replace(self.model.hardware, valves=true_valves))
        if list(self.true_model.signals) != list(self.model.signals):
            raise SettingError(("plant", "model"), f"must declare the same signals as {file.model!r}")
        tables = merged(file.actuators, plant.actuators)
        self.true_actuators = _by_signal(Actuator, tables, self.model.actuators, ("plant", "actuators"))

    def _protection_limits(self) -> ProtectionLimits:
        protection, signals, machine = self.protection, self.model.signals, self.model.machines[0]
        if not protection.enabled:
            return ProtectionLimits()
        if machine.recycle is None:
            raise SettingError(("protection", "enabled"), "this plant has no recycle valve")
        if protection.mismatch_by and machine.signal("head_error") not in self.estimated:
            raise SettingError(("protection", "mismatch_by"), "needs head_error among estimator.states")
        swing = math.inf
        if detection := protection.detection:
            key = ("protection", "detection")
            sensed = _signal(signals, detection.sensor + machine.suffix, (*key, "sensor"))
            swing = _positive((*key, "swing"), detection.swing, sensed.dimension)
        drive, controlled = (signals[name].dimension for name in (machine.drive, next(iter(self.setpoints))))
        return ProtectionLimits(
            _positive(("protection", "drive_fall_rate"), protection.drive_fall_rate, drive.per_second()),
            _positive(("protection", "reference_fall_rate"), protection.reference_fall_rate, controlled.per_second()),
            swing,
            _positive(("protection", "slowing_rate"), protection.slowing_rate, drive.per_second()),
        )

    def _check_wiring(self, declared_sensors: Mapping[str, Sensor]) -> None:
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
        if self.control.law not in self.laws:
            raise SettingError(("control", "law"), unknown("law", self.control.law, self.laws))

    def _check_timing(self) -> None:
        period, timeout = self.control.period, self.supervision.link_timeout
        if timeout < 2 * period:
            raise SettingError(("supervision", "link_timeout"), f"must be at least two periods, {2 * period:g} s")
        if self.plant.watchdog <= timeout:
            problem = "must be shorter than plant.watchdog, so that the controller knows when that may have acted"
            raise SettingError(("supervision", "link_timeout"), problem)


def _with_absolute_paths(table: Table, folder: Path) -> Table:
    """Paths in a config are relative to its own file."""
    io: Any = table.get("io")
    security = io.get("security") if isinstance(io, dict) else None
    if not isinstance(security, dict):
        return table
    paths = {key: str(folder.resolve() / security[key]) for key in _PATH_KEYS if isinstance(security.get(key), str)}
    return merged(table, {"io": {"security": paths}})


def _layers(path: Path, chain: tuple[Path, ...] = ()) -> list[Layer]:
    layer = Layer.read(path)
    table = _with_absolute_paths(dict(layer.table), path.parent)
    extends = table.pop("extends", None)
    own = replace(layer, table=table)
    if extends is None:
        return [own]
    with Document((layer,)).blame():
        base = at_key(("extends",), locate, "presets", str(extends), path.parent)
        chain = (*chain, path.resolve())
        if base.resolve() in chain or len(chain) > MAX_NESTING:
            raise SettingError(("extends",), f"the files extend each other in a circle, or over {MAX_NESTING} deep")
    return [*_layers(base, chain), own]


def read_document(name: str, beside: Path = Path()) -> Document:
    """Read a preset or a file, with those that it extends, without validating it."""
    try:
        return Document(tuple(_layers(locate("presets", name, beside))))
    except ValueError as error:
        raise BadInputError(str(error)) from None


def load_config(name: str = DEFAULT_CONFIG, overrides: Sequence[Layer] = (), beside: Path = Path()) -> Config:
    """Load a preset by name or a file by path. Raises BadInputError with the file, line and key."""
    return Config(Document((*read_document(name, beside).layers, *overrides)))


def config_from_table(table: Table, source: str) -> Config:
    """Rebuild a config from `config.document.table`, as stored in a recording or passed to another process."""
    return Config(Document((Layer(source, table),)))
