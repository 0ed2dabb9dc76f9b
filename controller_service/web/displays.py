"""What the page shows, derived from the plant's declaration."""

from dataclasses import replace
from functools import cached_property, lru_cache, partial
from importlib.metadata import version

from controller_service.exchange.hub import Hub
from controller_service.scan.layout import ACTIONS, MEASURED_MARGIN, reference_names
from controller_service.signals.alarms import own_alarm, protection_alarm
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
LINE_STEP = 0.005  # the control line moves all the time, and is drawn to this much surge margin
HARDWARE_TITLES = {"flow_dp": "Flow element Δp", "suction_temperature": "Inlet temperature"}
MARGIN_SCALE = (0.0, 100.0)
MARGIN_TREND = (-20.0, 150.0)  # in surge the margin swings by many hundred per cent, which would hide all the rest


def role_name(role: Role) -> str:
    return role.name.lower()


def _words(name: str) -> str:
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
    def __init__(self, hub: Hub, emulator_tags: list[Tag]) -> None:
        self._hub, self._config = hub, hub.config
        self._tags = {tag.name: _tag_info(tag) for tag in hub.public_tags}
        self._control_line = lru_cache(maxsize=128)(partial(control_line, hub.config))
        config, machines = hub.config, hub.config.model.machines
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
            machines=[self._machine(machine) for machine in machines],
            trail_seconds=TRAIL_SECONDS,
            inputs=input_infos(config),
            outputs=shown_outputs(config),
        )

    def _present(self, name: str) -> str | None:
        return name if name in self._tags else None

    def _range(self, name: str) -> dict[str, float]:
        tag = self._tags[name]
        return {"min": tag.min or 0.0, "max": tag.max or 0.0}

    def _machine(self, machine: Machine) -> MachineInfo:
        return MachineInfo(
            title=_words(machine.signal("compressor")),
            flow=machine.signal(f"Estimates.{machine.map_flow}"),
            ratio=machine.signal("Estimates.pressure_ratio"),
            control_line=self._present(machine.signal("Protection.control_line")),
            alarms=[machine.signal(name) for name in ("repeated_surge", "surge", "surge_margin_low")],
        )

    def _indicator(self, signal: str, scale: str, note: str, mark: str | None = None) -> Indicator:
        """The measurement where there is one, because it is what the plant says."""
        tag = self._present(f"Sensors.{signal}") or f"Estimates.{signal}"
        alarms = [name for name, interlock in self._config.interlocks.items() if interlock.signal == signal]
        alarms += [f"{signal}_{problem}" for problem in ("refused", "implausible")]
        alarms += [own_alarm(self._config, f"{signal}_{p}") for p in ("not_following", "saturated", "unknown")]
        title = _words(signal) + (", estimate" if tag.startswith("Estimates.") and mark else "")
        return Indicator(title=title, tag=tag, note=note, mark=mark, alarms=alarms, **self._range(scale))  # type: ignore[arg-type]

    def _margin_indicators(self, machine: Machine) -> list[Indicator]:
        info, margin = self._machine(machine), machine.signal("surge_margin")
        alarm = partial(protection_alarm, self._config, machine)
        speed = self._present(machine.signal("Estimates.speed"))
        estimated = Indicator(
            title=_words(margin),
            tag=f"Estimates.{margin}",
            min=MARGIN_SCALE[0],
            max=MARGIN_SCALE[1],
            note="Control line" if info.control_line else "Estimated",
            mark=info.control_line,
            alarms=[*info.alarms, alarm("margin_unknown"), alarm("recycle_exhausted")],
            only_running=True,
            least_speed=(speed, self._config.model.speed_range[0] / SPEED.scale) if speed else None,
        )
        tag = self._present(machine.signal(MEASURED_MARGIN))
        if not tag or len(self._config.model.machines) > 1:  # with two there is room only in the trend
            return [estimated]
        measured = {
            "title": _words(machine.signal("measured_margin")),
            "tag": tag,
            "note": "Control line" if info.control_line else "Measured",
            "alarms": [alarm("margin_from_valves")],
        }
        return [estimated, estimated.model_copy(update=measured)]

    def _hardware_indicators(self, machine: Machine) -> list[Indicator]:
        """For the sensors whose signals the config has added to the plant's own."""
        config = self._config
        added = {signal.name for signal in (*config.model.hardware.outputs, *config.model.hardware.disturbances)}
        return [
            self._indicator(signal, f"Sensors.{signal}", "Measured").model_copy(update={"title": title})
            for name, title in HARDWARE_TITLES.items()
            if (signal := machine.signal(name)) in added and signal in config.sensors
        ]

    def _indicators(self) -> list[Indicator]:
        config = self._config
        shown = [self._indicator(n, f"Setpoints.{n}", "Set point", f"Setpoints.{n}") for n in config.setpoints]
        for machine in config.model.machines:
            shown += self._margin_indicators(machine)
        if len(config.model.machines) == 1:  # with two there is no room, and their maps show the flows
            for name in (n for n in ("discharge_pressure", "mass_flow") if n not in config.setpoints):
                signal = config.model.machines[0].signal(name)
                shown.append(
                    self._indicator(
                        signal, f"Estimates.{signal}", "Measured" if signal in config.sensors else "Estimated"
                    )
                )
            shown += self._hardware_indicators(config.model.machines[0])
        return shown + [self._indicator(n, f"Commands.{n}", "Command", f"Commands.{n}") for n in config.actuators]

    def _pane(
        self, title: str, scale: str, pens: list[tuple[str, str, str]], bounds: tuple[float, float] | None = None
    ) -> TrendPane:
        low, high = self._range(scale).values()
        ends = bounds or [end for tag, _, _ in pens if tag in self._tags for end in self._range(tag).values()]
        return TrendPane(
            title=title,
            unit=self._tags[scale].unit,
            min=min(ends),
            max=max(ends),
            least_span=LEAST_TREND_SPAN * (high - low),
            pens=[Pen(tag=tag, label=label, style=style) for tag, label, style in pens if tag in self._tags],  # type: ignore[arg-type]
        )

    def _setpoint_panes(self) -> list[TrendPane]:
        return [
            self._pane(
                _words(name),
                f"Setpoints.{name}",
                [
                    (f"Setpoints.{name}", "Set point", "setpoint"),
                    (f"Estimates.{name}", "Estimate", "estimate"),
                    (f"Sensors.{name}", "Measured", "measurement"),
                    (reference, "Reference", "reference"),
                ],
            )
            for name, reference in zip(self._config.setpoints, reference_names(self._config), strict=True)
        ]

    def _margin_pane(self) -> TrendPane:
        machines, pens = self._config.model.machines, []
        for i, machine in enumerate(machines):
            number = machine.suffix.replace("_", " ")
            pens += [
                (machine.signal("Estimates.surge_margin"), f"Estimate{number}", "second" if i else "estimate"),
                (machine.signal("Protection.control_line"), f"Control line{number}", "reference" if i else "setpoint"),
            ]
        pens += [(m.signal(MEASURED_MARGIN), _words(m.signal("measured")), "measurement") for m in machines]
        return self._pane("Surge margin", pens[0][0], pens, MARGIN_TREND)

    def _command_panes(self) -> list[TrendPane]:
        """Like actuators of two machines share a pane."""
        suffixes = [machine.suffix for machine in self._config.model.machines]
        alike: dict[str, list[str]] = {}
        for name in self._config.actuators:
            stem = next((name.removesuffix(suffix) for suffix in suffixes if name.endswith(suffix)), name)
            alike.setdefault(stem, []).append(name)
        panes = []
        for stem, names in alike.items():
            pens = [
                (f"Commands.{name}", _words(name.replace(stem, "command")), "second" if i else "estimate")
                for i, name in enumerate(names)
            ]
            if len(names) == 1:
                pens.append((f"Sensors.{names[0]}", "Measured", "measurement"))
            panes.append(self._pane(_words(stem), pens[0][0], pens))
        return panes

    @cached_property
    def _views(self) -> list[MapView]:
        return map_views(self._config)

    def maps(self) -> list[Map]:
        """With each control line where protection has it now."""
        hub, maps = self._hub, []
        for machine, info, view in zip(self._config.model.machines, self.plant.machines, self._views, strict=True):
            if info.control_line and hub.latest is not None:
                margin = LINE_STEP * round(hub.latest[hub.index[info.control_line]] / LINE_STEP)
                view = replace(view, control_line=self._control_line(machine, margin))
            maps.append(Map.model_validate(view, from_attributes=True))
        return maps
