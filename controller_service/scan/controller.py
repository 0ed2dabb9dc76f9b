"""The scan as a pure step: validate, estimate, law, protect, limit. No I/O and no clock."""

import math
from collections.abc import Callable

from controller_service.estimation.estimator import Estimator
from controller_service.estimation.validation import Validator
from controller_service.laws.base import Situation
from controller_service.laws.runner import LawRunner
from controller_service.protection.actuator_monitor import ActuatorMonitor
from controller_service.protection.anti_surge import AntiSurge, ValveRole
from controller_service.protection.interlocks import Interlocks
from controller_service.protection.limiter import Limiter
from controller_service.protection.link_monitor import LinkMonitor
from controller_service.protection.measured_margin import MeasuredMargin
from controller_service.protection.modes import Mode, Modes, Refusal, Sequence
from controller_service.protection.references import References
from controller_service.protection.sequences import Sequences
from controller_service.protection.shaft import Shaft
from controller_service.protection.speed_driven_shaft import SpeedDrivenShaft
from controller_service.protection.torque_driven_shaft import TorqueDrivenShaft
from controller_service.scan.layout import (
    BY_OPERATOR,
    BY_SHADOW,
    BY_SHUTDOWN,
    NO_CAUSE,
    Layout,
)
from controller_service.scan.output_image import OutputImage
from controller_service.scan.telemetry import Telemetry
from controller_service.signals.alarms import AlarmBoard
from controller_service.signals.reading import Claim, Reading
from surgeline_core.config.load import Config
from surgeline_core.schema.section import at_key

# A stopped shaft turns again from this many times its standstill speed, so that noise cannot flip the sequence.
TURNING_AGAIN = 2.0


def never_late() -> bool:
    return False


class Controller:
    """Call `step`, send its commands if there are any, then call `settle`. `request` goes between scans.

    `step` does only what the commands depend on. After `settle`, `row` holds the scan's telemetry by `layout`.
    """

    def __init__(self, config: Config) -> None:
        self.config, self.layout = config, Layout(config)
        self.alarms = alarms = AlarmBoard(config)
        self.modes, self.laws = Modes(config), LawRunner(config, alarms)
        self._validator = Validator(config, alarms)
        with config.document.blame():
            self.estimator = at_key(("setpoints",), Estimator, config, self._validator, alarms)
        self._link, self._interlocks = LinkMonitor(config, alarms), Interlocks(config, alarms)
        self._shafts: list[Shaft] = [
            (SpeedDrivenShaft if machine.drive == machine.signal("speed") else TorqueDrivenShaft)(config, machine)
            for machine in config.model.machines
        ]
        self._actuator_monitor = ActuatorMonitor(config, alarms, self._shafts)
        self._sequences = Sequences(config, self._shafts, self._actuator_monitor)
        self._references, self._limiter = References(config), Limiter(config)
        machines = config.model.machines
        measured = {m: MeasuredMargin(config, m) for m in machines if config.flow_sensors(m)}
        self._measured_margins = list(measured.values())
        protected = machines if config.protection.enabled else ()
        self._protections = [AntiSurge(config, m, alarms, measured.get(m)) for m in protected]
        self._start_scans = config.control.scans(config.supervision.start_timeout)

        self._image = OutputImage(config, alarms, self._limiter, self.estimator.nominal_commands)
        self._unknown = self._image.unknown
        self._manual = self.applied.copy()
        self._acted: list[float] | None = None
        lines = [config.protection.control_line] * len(machines)
        references = self._references
        self._situation = Situation([], references.targets, references.values, self.applied, lines)
        self._engaged_at = self._loop_closed_at = -1
        self._law_ran = self._surging = self._was_lost = False
        self._lost_sensors: set[int] = set()
        self._in_contact = self.commands_are_safe = False
        self._standing: bool | None = None
        self._first_trip = NO_CAUSE
        self.error: Exception | None = None

        self._telemetry = Telemetry(self.layout, self.laws)
        self.row = self._telemetry.row
        for name, value in zip(config.setpoints, references.setpoints, strict=True):
            self._telemetry.write_setpoint(name, value)
        self._telemetry.write_laws()
        alarms.changed = True

    @property
    def applied(self) -> list[float]:
        """The commands that act now, in SI."""
        return self._image.applied

    @applied.setter
    def applied(self, commands: list[float]) -> None:
        self._image.applied = commands

    def step(self, reading: Reading, is_late: Callable[[], bool] = never_late) -> list[float] | None:
        """The commands for this reading, then Outputs.run and Outputs.fault; or None if nothing may be written.

        A NaN among them is not to be written. `is_late` is asked once after an optimising law has solved; its answer is
        part of the telemetry.
        """
        modes = self.modes
        self._reading, self._law_ran, self.laws.late = reading, False, False
        self._image.grow_older(reading.elapsed)
        if modes.scans_in_state:
            modes.scans_in_state += reading.elapsed - 1
        try:
            self._observe(reading)
            wanted = self._decide(is_late)
        except Exception as error:  # a bug must end in the safe action too
            self._fail(error)
            wanted = self._sequences.plain_stop(self.applied, modes.scans_in_state, self._image.age)
        running = modes.sequence is Sequence.RUNNING
        origin = self._sequences.ramp_origin(self.applied) if modes.is_stopping else self.applied
        commands = self._limiter.limit(wanted, origin, running=running, periods=self._image.age)
        if not (modes.writes and reading.link_ok):
            return None
        if self._unknown.places:
            stopping_for = -1.0 if modes.wants_to_run else modes.scans_in_state * self.config.control.period
            self._unknown.replace_guesses(commands, stopping_for)
        self._sent = [*commands, *self._discrete_outputs()]
        return self._sent

    def _discrete_outputs(self) -> tuple[float, float]:
        """A stop leaves Outputs.run as it is: false would cut the ramp short, and true might start a shaft."""
        modes = self.modes
        complete = modes.sequence is Sequence.STOPPED or (modes.shutting_down and self.commands_are_safe)
        run = 1.0 if modes.wants_to_run else 0.0 if complete else math.nan
        return run, float(modes.mode is Mode.SAFE and self._first_trip != BY_SHUTDOWN)

    def _fail(self, error: Exception) -> None:
        self.error = error
        self.alarms.put("internal_error", True)
        self._trip()

    def _observe(self, reading: Reading) -> None:
        estimator, validator = self.estimator, self._validator
        self._follow_link(reading)
        acting = self._acted or self.applied
        validator.check(reading, acting)
        self._references.limit_to(validator.saturation.tops)
        if validator.lost != self._lost_sensors:
            self._lost_sensors = validator.lost
            for protection in self._protections:
                protection.set_lost_sensors(validator.lost)
        if not self._link.lost:
            estimator.correct(reading, acting, surging=self._surging)
        self._interlocks.check(reading, validator.usable, estimator.signals)
        for shaft in self._shafts:
            shaft.observe(reading, validator.usable, estimator.signals if estimator.ready else None)
            if shaft.drive in self._unknown.places:
                shaft.assume_top_speed()
        estimator.on_map = in_range = estimator.ready and self._sequences.in_range(estimator.signals, acting)
        self._watch_for_surge(reading, acting, armed=in_range)
        self._update_modes(reading, in_range)

    def _follow_link(self, reading: Reading) -> None:
        """While somebody else may have moved the commands, take them from the plant."""
        modes, link = self.modes, self._link
        link.check(reading, self.laws.law.tuning)
        if link.lost and not self._was_lost:
            self.estimator.discard_estimate()
            modes.lose_link()
            for protection in self._protections:
                protection.restart_detector()
        self._was_lost = link.lost
        if reading.link_ok and (
            link.lost or not (modes.writes and self._in_contact) or reading.claim == Claim.LISTENING
        ):
            about_to_trip = link.lost and modes.writes
            self._image.take_from_plant(reading, self._lost_sensors, stopping=modes.is_stopping or about_to_trip)
            self._manual = self.applied.copy()  # manual may begin in this very scan
        elif reading.link_ok:
            self._image.follow_until_written(reading, self._lost_sensors, stopping=modes.is_stopping)
        self._in_contact = not link.lost

    def _update_modes(self, reading: Reading, in_range: bool) -> None:
        modes, causes = self.modes, self.alarms.trip_causes
        if reading.claim == Claim.TAKEN:
            obstacle = Refusal.TAKEN
        elif not self.estimator.ready or reading.claim == Claim.LISTENING:
            obstacle = Refusal.NOT_READY
        elif causes:
            obstacle = Refusal.CAUSE_PRESENT
        else:
            obstacle = Refusal.COMMAND_UNKNOWN if self._unknown.places else Refusal.NONE
        if self._link.too_slow_for_law and modes.mode is Mode.AUTO and self.laws.fall_back():
            self._link.restart_law_check()
            self._engaged_at = -1
        if self._link.too_slow:
            auto_obstacle = Refusal.LINK_TOO_SLOW
        else:
            auto_obstacle = Refusal.ESTIMATE_LOST if self.estimator.is_lost else Refusal.NONE
        self._standing = standing = None if in_range and modes.wants_to_run else self._shafts_stand()
        blocked = bool(self._interlocks.blocking or (causes and causes != ["link_lost"]))
        modes.observe(obstacle, in_range, standing=standing, auto_obstacle=auto_obstacle, start_blocked=blocked)
        if causes:
            self._trip()

    def _shafts_stand(self) -> bool | None:
        """None if a speed is not known."""
        if any(math.isnan(shaft.speed) for shaft in self._shafts):
            return None
        allowance = TURNING_AGAIN if self.modes.sequence is Sequence.STOPPED else 1.0
        return all(abs(s.speed) < allowance * s.standstill_speed and not s.may_be_faster for s in self._shafts)

    def _watch_for_surge(self, reading: Reading, acting: list[float], *, armed: bool) -> None:
        validator = self._validator
        for measured in self._measured_margins if validator.fresh else ():
            measured.update(reading.values, validator.usable, self.estimator.signals, acting)
        self._surging = False
        for protection in self._protections:
            sensor = protection.sensor
            usable = sensor is not None and validator.usable[sensor] and validator.fresh
            protection.detect_surge(reading.values[sensor or 0] if usable else None, armed=armed)
            self._surging |= protection.surging

    def _trip(self) -> None:
        self.modes.trip(linked=not self._link.lost)
        if self.modes.mode is Mode.SAFE:
            self.alarms.latch_trip_causes()
            self._note_first_trip(self.alarms.trip_causes[0])

    def _note_first_trip(self, cause: str) -> None:
        if self.modes.mode is Mode.SAFE and self._first_trip == NO_CAUSE:
            self._first_trip = cause

    def _decide(self, is_late: Callable[[], bool]) -> list[float]:
        modes, self.commands_are_safe = self.modes, False
        if modes.mode is Mode.SHADOW:
            for protection in self._protections:
                protection.stand_by()
            return self.applied
        if modes.sequence is Sequence.RUNNING:
            return self._regulate(is_late)
        commands = self._start() if modes.sequence is Sequence.STARTING else self._stop()
        for protection in self._protections:
            protection.keep_open(commands)
        return commands

    def _start(self) -> list[float]:
        modes = self.modes
        commands, done = self._sequences.start(self.applied, modes.scans_in_state, self.estimator.signals)
        self.alarms.put("start_failed", modes.scans_in_state > self._start_scans)
        if done and modes.in_range and not (modes.mode is Mode.AUTO and modes.auto_obstacle):
            modes.finish_sequence()
        return commands

    def _stop(self) -> list[float]:
        modes, unknown = self.modes, self._unknown
        commands = self._sequences.stop(self.applied, modes.scans_in_state, self._image.age)
        self.commands_are_safe = unknown.places <= unknown.never_written and self._sequences.commands_are_safe(
            self.applied, unknown.places
        )
        if modes.sequence is Sequence.STOPPING and self.commands_are_safe and self._standing and not unknown.places:
            modes.finish_sequence()
        elif modes.sequence is Sequence.STOPPED and self._standing is False:
            modes.resume_stop()
        return commands

    def _regulate(self, is_late: Callable[[], bool]) -> list[float]:
        situation, auto = self._situation, self.modes.mode is Mode.AUTO
        situation.signals, situation.applied = self.estimator.signals, self.applied
        situation.elapsed = self._reading.elapsed
        if self._engaged_at != self.modes.transfers:
            self._engage(auto)
        if auto:
            commands = self.laws.command(situation, is_late)
            if commands is None:  # the fallback takes over from the next scan
                self._engaged_at = -1
                return self.applied
            self._law_ran = True
        else:
            commands = self._manual.copy()
        for protection in self._protections:
            protection.protect(commands, situation, self._valve_role)
        if auto and self._validator.saturation.holds_drives:
            for shaft in self._shafts:
                commands[shaft.drive] = min(commands[shaft.drive], shaft.hold_speed(self.applied[shaft.drive]))
        return commands

    def _engage(self, auto: bool) -> None:
        """Bumpless transfer: every stage begins from the commands that act now."""
        situation, transfers = self._situation, self.modes.transfers
        if auto and self._loop_closed_at != transfers:
            self._references.start_from(situation.signals)
        self._engaged_at = self._loop_closed_at = transfers
        if auto:
            self.laws.engage(situation)
        self._valve_role = (
            ValveRole.OVERRIDES_OPERATOR
            if not auto
            else ValveRole.BACKS_UP_LAW
            if self.laws.law.handles_surge
            else ValveRole.SETS_VALVE
        )
        for protection in self._protections:
            protection.engage(situation.signals, self.applied, owns_valve=self._valve_role == ValveRole.SETS_VALVE)

    def settle(self, delivered: bool = True, refused: int = 0, acted: list[float] | None = None) -> None:
        """Finish the scan, knowing whether its commands arrived; `refused` has a bit for each that was turned down.

        `acted` is for replay: the commands that the plant really had, which the filter and the checks must go by.
        """
        self._acted = acted
        modes = self.modes
        delivered = delivered and modes.writes and self._reading.link_ok
        if delivered:
            self._image.note_delivery(self._sent, refused)
        try:
            self._review(delivered, refused)
        except Exception as error:
            self._fail(error)
        self._write_row(delivered, refused)
        modes.scans_in_state += 1
        self._references.advance()
        self.estimator.predict(acted or self.applied)

    def _review(self, delivered: bool, refused: int) -> None:
        """Tell the law and the checks what became of the commands."""
        reading, modes, acted = self._reading, self.modes, self._acted
        if self._law_ran:
            own = self.applied.copy()
            for protection in self._protections:
                protection.remove_feed_forward(own)
            self.laws.track(own)
            self._telemetry.write_terms()
        self._link.count_failures(reading, undelivered=modes.writes and not delivered)
        running = modes.sequence is Sequence.RUNNING
        following, usable = self._actuator_monitor, self._validator.usable
        following.check_positions(reading, usable, self._lost_sensors, acted or self.applied, self._unknown.places)
        following.check_refusals(refused if delivered or not modes.writes else None, reading.elapsed)
        following.check_stall(running and modes.writes and not modes.in_range, reading.elapsed)
        following.check_coasting(self.commands_are_safe and self._standing is False, reading.elapsed)
        if not (running and modes.mode is Mode.AUTO):
            for protection in self._protections:
                protection.drive_limits.release()
        if not (running and modes.mode is Mode.AUTO and self._validator.saturation.holds_drives):
            for shaft in self._shafts:
                shaft.end_hold()
        self.estimator.check_health(reading.elapsed, running=running)
        if not (running and modes.mode is Mode.MANUAL):
            self._manual = self.applied.copy()
        self.alarms.age(reading.elapsed)

    def _write_row(self, delivered: bool, refused: int) -> None:
        reading, modes, alarms, protecting = self._reading, self.modes, self.alarms, list[float]()
        for i, protection in enumerate(self._protections):
            protection.update_mismatch_shift(self.estimator.signals)
            protecting += (protection.control_line, protection.demand, protection.cycles)
            self._situation.control_lines[i] = protection.control_line + protection.shortfall
        for measured in self._measured_margins:
            protecting.append(measured.value)
        if modes.mode is not Mode.SAFE:
            self._first_trip = NO_CAUSE
        telemetry = self._telemetry
        telemetry.write_scan(
            *reading.values, *reading.qualities, *reading.present_commands,
            *reading.inputs, *reading.input_qualities, reading.command_delay,
            reading.link_ok, reading.elapsed, reading.claim, self.laws.late, delivered, refused,
            modes.mode, modes.sequence,
            telemetry.trip_codes[self._first_trip], telemetry.block_codes[self._start_block()],
            self._image.run, self._image.fault, *self.applied, *self._manual, *self._references.values,
            *self.estimator.signals, *protecting,
        )  # fmt: skip
        alarms.put("safe_mode", modes.mode is Mode.SAFE)
        if alarms.changed:
            alarms.changed = False
            telemetry.write_alarms(alarms)
        if modes.mode is Mode.SAFE:  # these causes end with the activity that they belong to
            for name in ("start_failed", "law_failed", "internal_error"):
                alarms.put(name, False)

    def _start_block(self) -> str:
        """The first thing that has to be put right before the machine can start."""
        modes, causes, blocking = self.modes, self.alarms.trip_causes, self._interlocks.blocking
        if modes.wants_to_run:
            return NO_CAUSE
        if causes or blocking:
            return (causes or blocking)[0]
        return "safe_mode" if modes.mode is Mode.SAFE else BY_SHADOW if modes.mode is Mode.SHADOW else NO_CAUSE

    def request(self, name: str, value: float = 1.0) -> Refusal:
        """Carry out a write to one of `layout.requests`, with its value in SI."""
        group, _, item = name.partition(".")
        if self.modes.shutting_down and group != "Service":
            return Refusal.SHUTTING_DOWN
        try:
            value = self.layout.requests[self.layout.request_codes[name]].checked(value)
            return self._carry_out(group, item, value)
        except ValueError:
            return Refusal.INVALID

    def _carry_out(self, group: str, item: str, value: float) -> Refusal:
        modes = self.modes
        match group, item:
            case "Control", "mode":
                return self._select(Mode(int(value)))
            case "Control", "start" | "stop":
                return modes.run(item == "start") if value else Refusal.NONE
            case "Control", "reset":
                return self._reset() if value else Refusal.NONE
            case "Manual", _:
                if modes.mode is not Mode.MANUAL or modes.sequence is not Sequence.RUNNING:
                    return Refusal.NOT_IN_MANUAL
                self._manual[list(self.config.actuators).index(item)] = value
            case "Setpoints", _:
                self._change_setpoint(item, value)
            case "Service", "shut_down":
                modes.shut_down()
                self._note_first_trip(BY_SHUTDOWN)
            case "Service", _:
                self.alarms.put(item, bool(value))
            case _:
                self._change_law(item, value)
        return Refusal.NONE

    def _select(self, mode: Mode) -> Refusal:
        lets_go = mode is Mode.SHADOW and self.modes.mode in (Mode.MANUAL, Mode.AUTO)
        if lets_go and any(protection.is_opening(self.applied) for protection in self._protections):
            return Refusal.SURGE_RESPONSE
        refusal = self.modes.select(mode)
        self._note_first_trip(BY_OPERATOR)
        return refusal

    def _change_setpoint(self, name: str, value: float) -> None:
        i = list(self.config.setpoints).index(name)
        self._references.setpoints[i] = value
        self._telemetry.write_setpoint(name, value)
        if self._law_ran and self._references.drop_unreached(i, self.estimator.signals, self.applied):
            self._engaged_at = -1

    def _change_law(self, item: str, value: float) -> None:
        law, _, field = item.partition(".")
        if field:
            self.laws.retune(law, field, value)
        else:
            law = list(self.laws.laws)[int(value)]
            self.laws.select(law)
        if law == self.laws.name:
            self._engaged_at = -1
        self._telemetry.write_laws()

    def _reset(self) -> Refusal:
        running = self.modes.writes and self.modes.wants_to_run
        if running and any(protection.is_holding for protection in self._protections):
            return Refusal.SURGE_RESPONSE
        refusal = self.modes.reset()
        if not refusal:
            self._first_trip = NO_CAUSE
            self.alarms.unlatch()
            for protection in self._protections:
                protection.reset()
        return refusal
