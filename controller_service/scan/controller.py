"""One scan, stage by stage. There is no I/O and no clock here: `field/cycle.py` reads before it and writes after it.

Every trip takes the same path. A block raises an alarm of severity TRIP, which puts it in `alarms.trip_causes`. The
next `_update_modes` enters safe mode: in the same scan, unless the alarm comes from `finish`. From then on `_decide`
takes the commands from `StartStop`, which opens the valves and brings the drives down, and `_limit` keeps them within
their ranges and rates. protection/__init__.py follows a Bad reading along this path.

An exception inside one of the two `try` blocks is such a trip too. Any other ends the process with no safe action, and
then only the plant's watchdog stops the machine.
"""

import math
from collections.abc import Callable

from controller_service.protection.modes import BY_SHUTDOWN, Refusal, Sequence
from controller_service.protection.state_machine import Event
from controller_service.scan.blocks import Blocks
from controller_service.scan.layout import Layout
from controller_service.scan.regulator import Regulator
from controller_service.scan.requests import Requests
from controller_service.scan.start_stop import StartStop
from controller_service.scan.telemetry import Telemetry
from controller_service.signals.reading import Claim, Reading
from surgeline_core.config.validated import Config

# The event for a lost link, by `supervision.on_reconnect`. Under "safe", the alarm `link_lost` trips like any other.
_LINK_LOSS_EVENTS = {"shadow": Event.LINK_LOST_TO_SHADOW, "resume": Event.LINK_LOST_TO_RESUME}
# No block clears these causes, since the activity that raised them ends with the trip.
_CAUSES_ENDED_BY_A_TRIP = ("start_failed", "law_failed", "internal_error")
_NO_REFUSAL = Refusal.NONE  # looking up a member of an enum is slow, and each scan needs this one twice
_NOT_STOPPING = -1.0  # in place of the time since a stop began


def never_late() -> bool:
    """The `is_late` of a scan that has no deadline."""
    return False


class Controller:
    """The soft PLC's program. For each scan: call `step`, send its commands if there are any, then call `finish`.

    `step` does only what the commands depend on, so that they leave early. `request` is called between scans.

    Attributes:
        row: After `finish`, the scan's telemetry in SI, in the order of `layout.tags`.
        error: The latest exception that a scan has raised. It has tripped the controller.
    """

    def __init__(self, config: Config) -> None:
        self.config, self.layout = config, Layout(config)
        self._blocks = blocks = Blocks(config)
        self.alarms, self.modes, self.laws, self.estimator = blocks.alarms, blocks.modes, blocks.laws, blocks.estimator
        self._regulator = Regulator(config, blocks)
        self._start_stop = StartStop(config, blocks)
        self._telemetry = Telemetry(config, self.layout, blocks)
        self._requests = Requests(config, self.layout, blocks, self._regulator, self._telemetry)
        self._lost_sensors: set[int] = set()
        self._surging = False
        self._recorded_commands: list[float] | None = None  # only in a replay
        self.row = self._telemetry.row
        self.error: Exception | None = None

    @property
    def applied(self) -> list[float]:
        """The commands that act now, in SI and in the order of `config.actuators`. Only a replay sets them."""
        return self._blocks.outputs.applied

    @applied.setter
    def applied(self, commands: list[float]) -> None:
        self._blocks.outputs.applied = commands

    @property
    def commands_are_safe(self) -> bool:
        """Whether the safe action has no command left to move."""
        return self._start_stop.commands_are_safe

    def request(self, name: str, value: float = 1.0) -> Refusal:
        """Write `value`, in SI, to the tag `name` of `layout.requests`. Returns the refusal, or `Refusal.NONE`."""
        return self._requests.handle(name, value)

    def step(self, reading: Reading, is_late: Callable[[], bool] = never_late) -> list[float] | None:
        """Turn a reading into commands.

        Args:
            reading: What the link has read.
            is_late: Whether the scan's deadline has passed. It is asked once, after an optimising law has solved.

        Returns:
            A command in SI for each actuator, then Outputs.run and Outputs.fault. A NaN among them must not be written.
            None if nothing may be written.
        """
        self._begin(reading)
        try:
            self._check_link(reading)
            acting = self._recorded_commands or self._blocks.outputs.applied
            self._validate(reading, acting)
            self._estimate(reading, acting)
            in_range = self._check_machine(reading, acting)
            self._detect_surge(reading, acting, in_range)
            self._update_modes(reading, in_range)
            demanded = self._decide(reading, is_late)
        except Exception as error:
            self._trip_on_error(error)
            demanded = self._start_stop.commands_after_error()
        return self._limit(reading, demanded)

    def finish(self, delivered: bool = True, refused: int = 0) -> None:
        """End the scan, once it is known what became of its commands.

        Args:
            delivered: The commands have reached the plant.
            refused: A bit for each value of `step` that the plant refused, the first in the lowest bit.
        """
        reading, blocks, modes = self._reading, self._blocks, self.modes
        delivered = delivered and modes.writes and reading.link_ok
        if delivered:
            blocks.outputs.note_delivery(self._sent, refused)
        self._recorded_commands = reading.recorded_commands
        acting = reading.recorded_commands or blocks.outputs.applied
        try:
            self._track()
            self._check_response(reading, acting, delivered, refused)
        except Exception as error:
            self._trip_on_error(error)
        self._regulator.update_control_lines()
        self._report(reading, delivered, refused)
        modes.periods_in_sequence += 1
        blocks.references.advance()
        self.estimator.predict(acting)

    # The stages of `step`, in their order. `acting` are the commands that have driven the plant since the last scan.

    def _begin(self, reading: Reading) -> None:
        """Forget the previous scan's results, and count the periods that were missed."""
        self._reading = reading
        self._regulator.law_ran = self.laws.late = False
        self._blocks.outputs.add_periods(reading.elapsed)
        if self.modes.periods_in_sequence:
            self.modes.periods_in_sequence += reading.elapsed - 1

    def _check_link(self, reading: Reading) -> None:
        """Notice a lost link. While somebody else may have moved the commands, take them from the plant."""
        modes, link, outputs = self.modes, self._blocks.link_monitor, self._blocks.outputs
        was_lost = link.lost
        link.check(reading, self.laws.law.tuning)
        if link.lost and not was_lost:
            self._on_link_lost()
        if not reading.link_ok:
            return
        if link.lost or was_lost or not modes.writes or reading.claim == Claim.LISTENING:
            about_to_trip = link.lost and modes.writes
            outputs.take_from_plant(reading, self._lost_sensors, stopping=modes.is_stopping or about_to_trip)
            self._regulator.manual = outputs.applied.copy()  # manual may begin in this scan
        elif not outputs.has_written:
            outputs.follow_plant(reading, self._lost_sensors, stopping=modes.is_stopping)

    def _on_link_lost(self) -> None:
        self.estimator.discard_estimate()
        if event := _LINK_LOSS_EVENTS.get(self.config.supervision.on_reconnect):
            self.modes.handle(event)
        for anti_surge in self._blocks.anti_surge:
            anti_surge.restart_detector()

    def _validate(self, reading: Reading, acting: list[float]) -> None:
        """Decide which sensors are usable. A required sensor that stays unusable raises a trip alarm here."""
        blocks, validator = self._blocks, self._blocks.validator
        validator.check(reading, acting)
        blocks.references.update_targets(validator.saturation.high_limit_readings)
        if validator.lost != self._lost_sensors:
            self._lost_sensors = validator.lost
            for anti_surge in blocks.anti_surge:
                anti_surge.set_lost_sensors(validator.lost)

    def _estimate(self, reading: Reading, acting: list[float]) -> None:
        """Correct the filter with the usable sensors. For the others it goes on from its model."""
        if not self._blocks.link_monitor.lost:
            self.estimator.correct(reading, acting, surging=self._surging)

    def _check_machine(self, reading: Reading, acting: list[float]) -> bool:
        """Check the interlocks and find each shaft's speed. Returns whether the machine is in its operating range."""
        blocks, estimator, usable = self._blocks, self.estimator, self._blocks.validator.usable
        blocks.interlocks.check(reading, usable, estimator.signals)
        for shaft in blocks.shafts:
            shaft.observe(reading, usable, estimator.signals if estimator.ready else None)
            if shaft.drive in blocks.outputs.unknown.indices:
                shaft.assume_top_speed()
        estimator.on_map = in_range = estimator.ready and blocks.sequences.in_range(estimator.signals, acting)
        return in_range

    def _detect_surge(self, reading: Reading, acting: list[float], in_range: bool) -> None:
        """Update the margins that come from the transmitters, and look for surge cycles in the raw readings."""
        blocks, validator = self._blocks, self._blocks.validator
        if validator.fresh:
            for margin in blocks.measured_margins:
                margin.update(reading.values, validator.usable, self.estimator.signals, acting)
        self._surging = False
        for anti_surge in blocks.anti_surge:
            sensor, sample = anti_surge.detection_sensor, None
            if sensor is not None and validator.usable[sensor] and validator.fresh:
                sample = reading.values[sensor]
            anti_surge.detect_surge(sample, armed=in_range)
            self._surging |= anti_surge.surging

    def _update_modes(self, reading: Reading, in_range: bool) -> None:
        """Tell the state machine what is permitted now, and trip if any trip alarm has its cause present."""
        blocks, modes, causes = self._blocks, self.modes, self.alarms.trip_causes
        if blocks.link_monitor.too_slow_for_law and modes.in_auto and self.laws.fall_back():
            blocks.link_monitor.restart_law_check()
            self._regulator.engage_again()
        permissives = modes.permissives
        permissives.takeover_refusal = self._takeover_refusal(reading)
        permissives.auto_refusal = self._auto_refusal()
        permissives.start_blocked = bool(blocks.interlocks.blocking or (causes and causes != ["link_lost"]))
        permissives.in_range = in_range
        permissives.at_standstill = None if in_range and modes.wants_to_run else self._start_stop.shafts_at_standstill()
        modes.apply_permissives()
        if causes:
            self._trip()

    def _takeover_refusal(self, reading: Reading) -> Refusal:
        if reading.claim == Claim.TAKEN:
            return Refusal.TAKEN
        if not self.estimator.ready or reading.claim == Claim.LISTENING:
            return Refusal.NOT_READY
        if self.alarms.trip_causes:
            return Refusal.CAUSE_PRESENT
        return Refusal.COMMAND_UNKNOWN if self._blocks.outputs.unknown.indices else _NO_REFUSAL

    def _auto_refusal(self) -> Refusal:
        if self._blocks.link_monitor.too_slow:
            return Refusal.LINK_TOO_SLOW
        return Refusal.ESTIMATE_LOST if self.estimator.is_lost else _NO_REFUSAL

    def _trip(self) -> None:
        """Enter safe mode, unless the controller is in shadow. The trip alarms then stay on until a reset."""
        event = Event.TRIP_WITHOUT_LINK if self._blocks.link_monitor.lost else Event.TRIP
        self.modes.handle(event, cause=self.alarms.trip_causes[0])
        if self.modes.in_safe_mode:
            self.alarms.latch_trip_causes()

    def _trip_on_error(self, error: Exception) -> None:
        self.error = error
        self.alarms.set_cause("internal_error", True)
        self._trip()

    def _decide(self, reading: Reading, is_late: Callable[[], bool]) -> list[float]:
        """The commands that the mode and the sequence ask for. In safe mode the sequence is always a stop."""
        self._start_stop.commands_are_safe = False
        if not self.modes.writes:
            for anti_surge in self._blocks.anti_surge:
                anti_surge.stand_by()
            return self._blocks.outputs.applied
        if self.modes.is_running:
            return self._regulator.commands(reading.elapsed, is_late)
        return self._start_stop.commands()

    def _limit(self, reading: Reading, demanded: list[float]) -> list[float] | None:
        """Keep the commands finite and within their ranges and rates, and add the discrete outputs."""
        blocks, modes, outputs = self._blocks, self.modes, self._blocks.outputs
        origin = blocks.sequences.ramp_origin(outputs.applied) if modes.is_stopping else outputs.applied
        commands = blocks.limiter.limit(demanded, origin, running=modes.is_running, periods=outputs.age)
        if not (modes.writes and reading.link_ok):
            return None
        if outputs.unknown.indices:
            stopping_for = (
                _NOT_STOPPING if modes.wants_to_run else modes.periods_in_sequence * self.config.control.period
            )
            outputs.unknown.replace_guesses(commands, stopping_for)
        self._sent = [*commands, *self._run_and_fault()]
        return self._sent

    def _run_and_fault(self) -> tuple[float, float]:
        """Outputs.run and Outputs.fault, as 0 or 1.

        During a stop, Outputs.run is NaN, and so is not written: 0 would cut the ramp short, and 1 might start a shaft.
        """
        modes = self.modes
        if modes.wants_to_run:
            return 1.0, 0.0
        stop_is_complete = modes.sequence is Sequence.STOPPED or (modes.shutting_down and self.commands_are_safe)
        has_tripped = modes.in_safe_mode and modes.first_trip != BY_SHUTDOWN
        return 0.0 if stop_is_complete else math.nan, float(has_tripped)

    # The stages of `finish`, in their order.

    def _track(self) -> None:
        self._regulator.track()
        if self._regulator.law_ran:
            self._telemetry.write_terms()

    def _check_response(self, reading: Reading, acting: list[float], delivered: bool, refused: int) -> None:
        """Check that the link, the actuators and the estimate respond. A trip from here acts in the next scan."""
        blocks, modes, elapsed = self._blocks, self.modes, reading.elapsed
        undelivered = modes.writes and not delivered
        blocks.link_monitor.count_failures(reading, undelivered=undelivered)
        monitor, unknown = blocks.actuator_monitor, blocks.outputs.unknown.indices
        monitor.check_positions(reading, blocks.validator.usable, self._lost_sensors, acting, unknown)
        monitor.check_refusals(None if undelivered else refused, elapsed)
        monitor.check_stall(modes.is_running and modes.writes and not modes.permissives.in_range, elapsed)
        monitor.check_coasting(self._start_stop.commands_are_safe and modes.permissives.at_standstill is False, elapsed)
        self.estimator.check_health(elapsed, running=modes.is_running)
        self.alarms.count_down_pulses(elapsed)

    def _report(self, reading: Reading, delivered: bool, refused: int) -> None:
        in_safe_mode = self.modes.in_safe_mode
        self.alarms.set_cause("safe_mode", in_safe_mode)
        self._telemetry.write_scan(reading, self._regulator.manual, delivered, refused)
        if in_safe_mode:  # only after the row has shown them
            for name in _CAUSES_ENDED_BY_A_TRIP:
                self.alarms.set_cause(name, False)
