"""The page's indicators, trends and maps, derived from the config and the plant's declaration."""

from dataclasses import replace
from functools import cached_property, lru_cache, partial
from importlib.metadata import version

from controller_service.exchange.hub import Hub
from controller_service.scan.layout import ACTIONS, MEASURED_MARGIN, reference_names
from controller_service.signals.alarms import builtin_alarm_name, protection_alarm
from controller_service.web.inputs import input_infos, shown_outputs
from controller_service.web.schemas import (
    Action,
    Indicator,
    MachineInfo,
    Map,
    Pen,
    Plant,
    TagInfo,
    TrendPane,
    rounded,
)
from controller_service.web.trend_buffer import TRAIL_SECONDS
from surgeline_core.analysis.map_view import MapView, control_line, map_views
from surgeline_core.physics.model import Machine
from surgeline_core.tags import Role, Tag
from surgeline_core.units import SPEED

# A trend never zooms in further than this share of the signal's range, so that noise does not look like an event.
LEAST_TREND_SPAN = 0.04
# The control line moves all the time. Its surge margin (a share of 1) is rounded to this step, so it can be cached.
LINE_STEP = 0.005
HARDWARE_TITLES = {"flow_dp": "Flow element Δp", "suction_temperature": "Inlet temperature"}
MARGIN_SCALE = (0.0, 100.0)  # %, the range of a surge margin's bar
# %, the limits of its trend. In surge the margin swings by many hundred per cent, which would hide all detail.
MARGIN_TREND = (-20.0, 150.0)


def role_name(role: Role) -> str:
    """Return a role's name as the API spells it."""
    return role.name.lower()


def _title(name: str) -> str:
    return name.replace("_", " ").capitalize()


def _tag_info(tag: Tag) -> TagInfo:
    return TagInfo(
        name=tag.name,
        description=tag.description,
        kind=tag.kind.value,
        unit=tag.dimension.display,
        min=rounded(tag.low / tag.dimension.scale),
        max=rounded(tag.high / tag.dimension.scale),
        choices=list(tag.choices),
        writer=None if tag.writer is None else role_name(tag.writer),
        label=tag.label,
    )


class Displays:
    """Describes what the page shows. Ranges are in each tag's display unit.

    `emulator_tags` are the tags that the page may set under `demo`. `plant` is the response to `GET /plant`.
    """

    def __init__(self, hub: Hub, emulator_tags: list[Tag]) -> None:
        self._hub = hub
        self._config = config = hub.config
        self._tags = {tag.name: _tag_info(tag) for tag in hub.public_tags}
        self._control_line = lru_cache(maxsize=128)(partial(control_line, hub.config))
        self.plant = Plant(
            model=config.model_name,
            description=config.description,
            version=version("surgeline"),
            run=hub.run.started,
            period=config.control.period,
            demo=hub.run.demo,
            tags=list(self._tags.values()),
            actions=[
                Action(name=tag.name.partition(".")[2], description=tag.description, role=role_name(tag.writer))
                for tag in ACTIONS
                if tag.writer is not None
            ],
            emulator_tags=[_tag_info(tag) for tag in emulator_tags],
            indicators=self._indicators(),
            trends=[*self._setpoint_panes(), self._margin_pane(), *self._command_panes()],
            machines=[self._machine(machine) for machine in config.model.machines],
            trail_seconds=TRAIL_SECONDS,
            inputs=input_infos(config),
            outputs=shown_outputs(config),
        )

    def _if_present(self, name: str) -> str | None:
        return name if name in self._tags else None

    def _range(self, name: str) -> tuple[float, float]:
        tag = self._tags[name]
        return tag.min or 0.0, tag.max or 0.0

    def _machine(self, machine: Machine) -> MachineInfo:
        return MachineInfo(
            title=_title(machine.signal("compressor")),
            flow=machine.signal(f"Estimates.{machine.map_flow}"),
            ratio=machine.signal("Estimates.pressure_ratio"),
            control_line=self._if_present(machine.signal("Protection.control_line")),
            alarms=[machine.signal(name) for name in ("repeated_surge", "surge", "surge_margin_low")],
        )

    def _indicator(self, signal: str, scale: str, note: str, mark: str | None = None) -> Indicator:
        """Return the indicator of a signal. It shows the measurement if there is one, or else the estimate.

        Args:
            signal: The name of the plant's signal.
            scale: The tag whose range the bar has.
            note: The text under the bar.
            mark: The tag whose value is marked on the bar, such as the set point.
        """
        tag = self._if_present(f"Sensors.{signal}") or f"Estimates.{signal}"
        alarms = [name for name, interlock in self._config.interlocks.items() if interlock.signal == signal]
        alarms += [f"{signal}_{problem}" for problem in ("refused", "implausible")]
        alarms += [builtin_alarm_name(self._config, f"{signal}_{p}") for p in ("not_following", "saturated", "unknown")]
        title = _title(signal) + (", estimate" if tag.startswith("Estimates.") and mark else "")
        low, high = self._range(scale)
        return Indicator(title=title, tag=tag, min=low, max=high, note=note, mark=mark, alarms=alarms)

    def _margin_indicators(self, machine: Machine) -> list[Indicator]:
        """Return the indicator of the estimated surge margin, and one of the measured margin if there is room."""
        info = self._machine(machine)
        margin = machine.signal("surge_margin")
        alarm = partial(protection_alarm, self._config, machine)
        speed = self._if_present(machine.signal("Estimates.speed"))
        estimated = Indicator(
            title=_title(margin),
            tag=f"Estimates.{margin}",
            min=MARGIN_SCALE[0],
            max=MARGIN_SCALE[1],
            note="Control line" if info.control_line else "Estimated",
            mark=info.control_line,
            alarms=[*info.alarms, alarm("margin_unknown"), alarm("recycle_exhausted")],
            only_running=True,
            least_speed=(speed, self._config.model.speed_range[0] / SPEED.scale) if speed else None,
        )
        tag = self._if_present(machine.signal(MEASURED_MARGIN))
        if not tag or len(self._config.model.machines) > 1:  # with two machines, only the trend shows it
            return [estimated]
        measured = {
            "title": _title(machine.signal("measured_margin")),
            "tag": tag,
            "note": "Control line" if info.control_line else "Measured",
            "alarms": [alarm("margin_from_valves")],
        }
        return [estimated, estimated.model_copy(update=measured)]

    def _hardware_indicators(self, machine: Machine) -> list[Indicator]:
        """Return indicators for the measured signals that the config's hardware adds to the plant model."""
        config = self._config
        added = {signal.name for signal in (*config.model.hardware.outputs, *config.model.hardware.disturbances)}
        return [
            self._indicator(signal, f"Sensors.{signal}", "Measured").model_copy(update={"title": title})
            for name, title in HARDWARE_TITLES.items()
            if (signal := machine.signal(name)) in added and signal in config.sensors
        ]

    def _process_indicators(self, machine: Machine) -> list[Indicator]:
        """Return indicators for the discharge pressure and the mass flow, unless they have set points."""
        indicators = []
        for name in ("discharge_pressure", "mass_flow"):
            if name not in self._config.setpoints:
                signal = machine.signal(name)
                note = "Measured" if signal in self._config.sensors else "Estimated"
                indicators.append(self._indicator(signal, f"Estimates.{signal}", note))
        return indicators

    def _indicators(self) -> list[Indicator]:
        config = self._config
        machines = config.model.machines
        shown = [self._indicator(n, f"Setpoints.{n}", "Set point", f"Setpoints.{n}") for n in config.setpoints]
        for machine in machines:
            shown += self._margin_indicators(machine)
        if len(machines) == 1:  # with two machines there is no room for these, and their maps show the flows
            shown += self._process_indicators(machines[0])
            shown += self._hardware_indicators(machines[0])
        return shown + [self._indicator(n, f"Commands.{n}", "Command", f"Commands.{n}") for n in config.actuators]

    def _pane(self, title: str, scale: str, pens: list[Pen], bounds: tuple[float, float] | None = None) -> TrendPane:
        """Return one trend chart.

        Args:
            title: The chart's title.
            scale: The tag that gives the unit and the least span of the axis.
            pens: The lines. Those whose tag does not exist in this config are left out.
            bounds: The limits of the axis. By default they cover the ranges of all pens.
        """
        pens = [pen for pen in pens if pen.tag in self._tags]
        low, high = self._range(scale)
        limits = bounds or [limit for pen in pens for limit in self._range(pen.tag)]
        return TrendPane(
            title=title,
            unit=self._tags[scale].unit,
            min=min(limits),
            max=max(limits),
            least_span=LEAST_TREND_SPAN * (high - low),
            pens=pens,
        )

    def _setpoint_panes(self) -> list[TrendPane]:
        return [
            self._pane(
                _title(name),
                f"Setpoints.{name}",
                [
                    Pen(tag=f"Setpoints.{name}", label="Set point", style="setpoint"),
                    Pen(tag=f"Estimates.{name}", label="Estimate", style="estimate"),
                    Pen(tag=f"Sensors.{name}", label="Measured", style="measurement"),
                    Pen(tag=reference, label="Reference", style="reference"),
                ],
            )
            for name, reference in zip(self._config.setpoints, reference_names(self._config), strict=True)
        ]

    def _margin_pane(self) -> TrendPane:
        machines = self._config.model.machines
        pens = []
        for i, machine in enumerate(machines):
            number = machine.suffix.replace("_", " ")
            margin = machine.signal("Estimates.surge_margin")
            line = machine.signal("Protection.control_line")
            pens.append(Pen(tag=margin, label=f"Estimate{number}", style="estimate" if i == 0 else "second"))
            pens.append(Pen(tag=line, label=f"Control line{number}", style="setpoint" if i == 0 else "reference"))
        for machine in machines:
            label = _title(machine.signal("measured"))
            pens.append(Pen(tag=machine.signal(MEASURED_MARGIN), label=label, style="measurement"))
        return self._pane("Surge margin", pens[0].tag, pens, MARGIN_TREND)

    def _command_panes(self) -> list[TrendPane]:
        """Return a pane for each kind of actuator. Actuators that differ only in their machine's suffix share one."""
        suffixes = [machine.suffix for machine in self._config.model.machines]
        names_by_stem: dict[str, list[str]] = {}
        for name in self._config.actuators:
            stem = next((name.removesuffix(suffix) for suffix in suffixes if name.endswith(suffix)), name)
            names_by_stem.setdefault(stem, []).append(name)
        panes = []
        for stem, names in names_by_stem.items():
            pens = [
                Pen(
                    tag=f"Commands.{name}",
                    label=_title(name.replace(stem, "command")),
                    style="estimate" if i == 0 else "second",
                )
                for i, name in enumerate(names)
            ]
            if len(names) == 1:
                pens.append(Pen(tag=f"Sensors.{names[0]}", label="Measured", style="measurement"))
            panes.append(self._pane(_title(stem), pens[0].tag, pens))
        return panes

    @cached_property
    def _views(self) -> list[MapView]:
        return map_views(self._config)

    def maps(self) -> list[Map]:
        """Return each machine's map, with its control line at the surge margin that protection keeps now."""
        hub = self._hub
        maps = []
        for machine, info, view in zip(self._config.model.machines, self.plant.machines, self._views, strict=True):
            if info.control_line and hub.latest is not None:
                margin = LINE_STEP * round(hub.latest[hub.index[info.control_line]] / LINE_STEP)
                view = replace(view, control_line=self._control_line(machine, margin))
            maps.append(Map.model_validate(view, from_attributes=True))
        return maps
