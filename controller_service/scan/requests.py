"""Carrying out a write from SCADA, the page, a scenario or the service itself. This happens between two scans."""

from controller_service.protection.modes import BY_OPERATOR, BY_SHUTDOWN, Mode, Refusal
from controller_service.protection.state_machine import SELECT, Event
from controller_service.scan.blocks import Blocks
from controller_service.scan.layout import Layout
from controller_service.scan.regulator import Regulator
from controller_service.scan.telemetry import Telemetry
from controller_service.signals.alarms import builtin_alarm_name
from surgeline_core.config.validated import Config


class Requests:
    """Checks each request, and passes it to the block that it concerns."""

    def __init__(
        self, config: Config, layout: Layout, blocks: Blocks, regulator: Regulator, telemetry: Telemetry
    ) -> None:
        self._config, self._layout, self._blocks = config, layout, blocks
        self._regulator, self._telemetry = regulator, telemetry

    def handle(self, name: str, value: float) -> Refusal:
        """Write `value`, in SI, to the tag `name` of `layout.requests`. Returns the refusal, or `Refusal.NONE`."""
        group, _, item = name.partition(".")
        if self._blocks.modes.shutting_down and group != "Service":
            return Refusal.SHUTTING_DOWN
        try:
            value = self._layout.requests[self._layout.request_codes[name]].checked(value)
            return self._carry_out(group, item, value)
        except ValueError:
            return Refusal.INVALID

    def _carry_out(self, group: str, item: str, value: float) -> Refusal:
        modes = self._blocks.modes
        match group, item:
            case "Control", "mode":
                return self._select_mode(Mode(int(value)))
            case "Control", "start" | "stop" | "reset" if not value:
                pass  # an action is called by writing true
            case "Control", "start":
                return modes.handle(Event.START)
            case "Control", "stop":
                return modes.handle(Event.STOP)
            case "Control", "reset":
                return self._reset()
            case "Control", "law":
                self._select_law(int(value))
            case "Tuning", _:
                self._retune(item, value)
            case "Manual", _:
                return self._set_manual_command(item, value)
            case "Setpoints", _:
                self._change_setpoint(item, value)
            case "Service", "shut_down":
                modes.handle(Event.SHUT_DOWN, BY_SHUTDOWN)
            case "Service", _:
                self._blocks.alarms.set_cause(builtin_alarm_name(self._config, item), bool(value))
        return Refusal.NONE

    def _select_mode(self, mode: Mode) -> Refusal:
        blocks = self._blocks
        stops_writing = mode is Mode.SHADOW and blocks.modes.mode in (Mode.MANUAL, Mode.AUTO)
        if stops_writing and any(anti_surge.is_opening(blocks.outputs.applied) for anti_surge in blocks.anti_surge):
            return Refusal.SURGE_RESPONSE
        return blocks.modes.handle(SELECT[mode], BY_OPERATOR)

    def _reset(self) -> Refusal:
        """Leave safe mode, clear the latched alarms, and take back the control line's shift after surge."""
        blocks = self._blocks
        runs_machine = blocks.modes.writes and blocks.modes.wants_to_run
        if runs_machine and any(anti_surge.is_holding for anti_surge in blocks.anti_surge):
            return Refusal.SURGE_RESPONSE
        if refusal := blocks.modes.handle(Event.RESET):
            return refusal
        blocks.alarms.unlatch()
        for anti_surge in blocks.anti_surge:
            anti_surge.reset()
        return Refusal.NONE

    def _set_manual_command(self, actuator: str, value: float) -> Refusal:
        modes = self._blocks.modes
        if not (modes.mode is Mode.MANUAL and modes.is_running):
            return Refusal.NOT_IN_MANUAL
        self._regulator.manual[list(self._config.actuators).index(actuator)] = value
        return Refusal.NONE

    def _change_setpoint(self, name: str, value: float) -> None:
        blocks, i = self._blocks, list(self._config.setpoints).index(name)
        blocks.references.setpoints[i] = value
        self._telemetry.write_setpoint(name, value)
        signals, applied = blocks.estimator.signals, blocks.outputs.applied
        if self._regulator.law_ran and blocks.references.drop_unreached(i, signals, applied):
            self._regulator.engage_again()

    def _select_law(self, number: int) -> None:
        laws = self._blocks.laws
        laws.select(list(laws.laws)[number])
        self._regulator.engage_again()
        self._telemetry.write_laws()

    def _retune(self, law_and_field: str, value: float) -> None:
        law, _, field = law_and_field.partition(".")
        self._blocks.laws.retune(law, field, value)
        if law == self._blocks.laws.name:
            self._regulator.engage_again()
        self._telemetry.write_laws()
