"""Trips for a machine that does not respond to its commands: they are refused, or an actuator does not follow them."""

import math
from dataclasses import dataclass

from controller_service.protection.persistence import Persistence
from controller_service.protection.shaft import Shaft
from controller_service.signals.alarms import OUTPUT_REFUSALS, AlarmBoard, builtin_alarm_name
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.physics.command_path import CommandPaths

# A shaft may coast for this many times `supervision.start_timeout`.
COASTING_TIMEOUTS = 2


@dataclass(slots=True)
class _FollowingCheck:
    """The check that one actuator follows its command."""

    command: int
    sensor: int | None  # None unless the actuator has a transmitter and a `follow_tolerance`
    tolerance: float
    shaft: Shaft | None  # None unless the actuator is a drive
    decay: float  # exp(−period/lag)
    timer: Persistence
    expected: float = math.nan  # the position to which the commands should have moved the actuator by the next scan
    expected_now: float = math.nan  # the same, by this scan


def _following_checks(config: Config, alarms: AlarmBoard, shafts: list[Shaft]) -> list[_FollowingCheck]:
    """Return a check for each wired actuator that has a transmitter and a `follow_tolerance`, or is a drive."""
    sensors = list(config.sensors)
    shaft_of = {shaft.name: shaft for shaft in shafts}
    checks = []
    for i, (name, actuator) in enumerate(config.actuators.items()):
        sensor = sensors.index(name) if name in sensors and actuator.follow_tolerance is not None else None
        if (sensor is not None or name in shaft_of) and config.is_wired(f"Commands.{name}"):
            check = _FollowingCheck(
                command=i,
                sensor=sensor,
                tolerance=actuator.follow_tolerance or 0.0,
                shaft=shaft_of.get(name),
                decay=math.exp(-config.control.period / actuator.lag) if actuator.lag else 0.0,
                timer=Persistence(
                    config, alarms, builtin_alarm_name(config, f"{name}_not_following"), actuator.follow_time
                ),
            )
            checks.append(check)
    return checks


def _command_paths(config: Config) -> CommandPaths:
    """Return the model of each command's dead time and dead band. A transmitter's lag counts as more dead time."""
    actuators = [
        actuator.model_copy(update={"dead_time": actuator.dead_time + config.sensors[name].lag})
        if name in config.sensors
        else actuator
        for name, actuator in config.actuators.items()
    ]
    return CommandPaths(actuators, config.control.period, config.io.cycle)


class ActuatorMonitor:
    """Checks that the plant accepts the commands and follows them. Call each `check_` method once in a scan.

    Their `elapsed` is the number of periods since the previous scan.
    """

    def __init__(self, config: Config, alarms: AlarmBoard, shafts: list[Shaft]) -> None:
        link_timeout = config.supervision.link_timeout
        self._checks = _following_checks(config, alarms, shafts)
        self._following_timers = {check.command: check.timer for check in self._checks}
        self._paths = _command_paths(config)
        self._paths_are_started = False
        self._last_commands: list[float] = []
        self._most_catch_up_steps = config.control.scans(link_timeout)

        refusals = [f"{name}_refused" for name in config.actuators]
        refusals += [builtin_alarm_name(config, name) for name in OUTPUT_REFUSALS]
        self._refusal_timers = [Persistence(config, alarms, name, link_timeout) for name in refusals]
        self._refusal_is_timed = False

        self._shafts = shafts
        stall_time = max(shaft.actuator.follow_time for shaft in shafts)
        self._stall_timer = Persistence(config, alarms, builtin_alarm_name(config, "stalled"), stall_time)
        coasting_time = COASTING_TIMEOUTS * config.supervision.start_timeout
        self._coasting_timer = Persistence(config, alarms, builtin_alarm_name(config, "still_turning"), coasting_time)

    def is_not_following(self, actuator: int) -> bool:
        """Return whether the actuator with this index has its `not_following` alarm raised."""
        return actuator in self._following_timers and self._following_timers[actuator].raised

    def check_positions(
        self, reading: Reading, usable: list[bool], lost_sensors: set[int], commands: list[float], unknown: set[int]
    ) -> None:
        """Raise `<actuator>_not_following` once an actuator has been away from its expected position for `follow_time`.

        A usable transmitter with a `follow_tolerance` decides. Without one, a drive is checked by its `Shaft`.

        Args:
            reading: This scan's reading.
            usable: Whether each sensor's reading can be used.
            lost_sensors: The indices of the lost sensors.
            commands: The commands that act from this scan on, in SI.
            unknown: The indices of the commands whose value is not known. They are not checked.
        """
        if not self._paths_are_started:
            self._paths.restart(commands)
            self._last_commands = commands
        self._paths_are_started = not unknown
        if reading.elapsed > 1:
            for _ in range(min(reading.elapsed - 1, self._most_catch_up_steps)):
                self._advance_expected_positions(self._last_commands)
        self._advance_expected_positions(commands)
        self._last_commands = commands

        for check in self._checks:
            # The shaft is asked even where the transmitter decides, because this call also updates its torque filters.
            not_following = check.shaft.is_not_following(check.expected, lost_sensors) if check.shaft else None
            if check.sensor is not None and usable[check.sensor]:
                # At a long period, one scan's move alone may exceed the tolerance.
                position = reading.values[check.sensor]
                not_following = (
                    abs(position - check.expected) > check.tolerance
                    and abs(position - check.expected_now) > check.tolerance
                )
            if check.command in unknown:
                not_following = False
                check.expected = math.nan
            if not_following or check.timer.present_for:
                check.timer.update(not_following, reading.elapsed)

    def _advance_expected_positions(self, commands: list[float]) -> None:
        """Advance each actuator's model by one period: dead time, dead band, then a first-order lag."""
        acting = self._paths.advance(commands)
        for check in self._checks:
            target = acting[check.command]
            if math.isnan(check.expected):
                check.expected = check.expected_now = target
            else:
                check.expected_now = check.expected
                check.expected = target + check.decay * (check.expected - target)

    def check_stall(self, off_the_map: bool, elapsed: int) -> None:
        """Raise `stalled` if a shaft stands. `off_the_map` says that the machine should run, but is below its range."""
        if off_the_map:
            if any(math.isnan(shaft.speed) for shaft in self._shafts):
                stands = None
            else:
                stands = any(shaft.speed < shaft.standstill_speed for shaft in self._shafts)
            self._stall_timer.update(stands, elapsed)
        elif self._stall_timer.present_for:
            self._stall_timer.update(False, elapsed)

    def check_coasting(self, turns_with_safe_commands: bool, elapsed: int) -> None:
        """Raise the warning `still_turning` if a shaft turns for too long after all commands have become safe."""
        self._coasting_timer.update(turns_with_safe_commands, elapsed)

    def check_refusals(self, refused: int | None, elapsed: int) -> None:
        """Raise `<name>_refused` once the plant has refused a command or an output for the link timeout.

        `refused` has one bit for each command, then for Outputs.run and Outputs.fault. It is None if no write arrived.
        """
        if refused or self._refusal_is_timed:
            for i, timer in enumerate(self._refusal_timers):
                timer.update(None if refused is None else bool(refused >> i & 1), elapsed)
            self._refusal_is_timed = any(timer.present_for for timer in self._refusal_timers)
