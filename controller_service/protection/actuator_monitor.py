"""Trips for a machine that does not answer its commands: they are refused, or an actuator does not follow them."""

import math

from controller_service.protection.persistence import Persistence
from controller_service.protection.shaft import Shaft
from controller_service.signals.alarms import OUTPUT_REFUSALS, AlarmBoard, own_alarm
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.physics.command_path import CommandPaths

# A shaft may coast for this many times as long as a start may take.
COASTING_STARTS = 2


class ActuatorMonitor:
    """An actuator with a transmitter and a `follow_tolerance` is judged by that. Any other drive is, by its shaft."""

    def __init__(self, config: Config, alarms: AlarmBoard, shafts: list[Shaft]) -> None:
        self._period, sensors, actuators = config.control.period, list(config.sensors), config.actuators
        by_drive = {shaft.name: shaft for shaft in shafts}
        self._timers: dict[int, Persistence] = {}
        self._checks: list[tuple[int, float, int | None, float, Shaft | None]] = []
        for i, (name, actuator) in enumerate(actuators.items()):
            sensor = sensors.index(name) if name in sensors and actuator.follow_tolerance is not None else None
            if (sensor is not None or name in by_drive) and config.is_wired(f"Commands.{name}"):
                alarm = own_alarm(config, f"{name}_not_following")
                self._timers[i] = Persistence(config, alarms, alarm, actuator.follow_time)
                decay = math.exp(-self._period / actuator.lag) if actuator.lag else 0.0
                self._checks.append((i, decay, sensor, actuator.follow_tolerance or 0.0, by_drive.get(name)))
        self._expected = [math.nan] * len(actuators)
        # A transmitter's lag shows as a delay.
        delayed = [
            actuator.model_copy(update={"dead_time": actuator.dead_time + config.sensors[name].lag})
            if name in sensors
            else actuator
            for name, actuator in actuators.items()
        ]
        self._paths, self._started = CommandPaths(delayed, self._period, config.io.cycle), False
        self._most_steps = config.control.scans(config.supervision.link_timeout)
        refusals = [*(f"{name}_refused" for name in actuators), *(own_alarm(config, n) for n in OUTPUT_REFUSALS)]
        self._refusals = [Persistence(config, alarms, name, config.supervision.link_timeout) for name in refusals]
        self._refusing = False
        stall_time = max(shaft.actuator.follow_time for shaft in shafts)
        self._shafts = shafts
        self._stall = Persistence(config, alarms, own_alarm(config, "stalled"), stall_time)
        coasting_time = COASTING_STARTS * config.supervision.start_timeout
        self._coasting = Persistence(config, alarms, own_alarm(config, "still_turning"), coasting_time)

    def is_not_following(self, actuator: int) -> bool:
        return actuator in self._timers and self._timers[actuator].raised

    def check_positions(
        self, reading: Reading, usable: list[bool], lost_sensors: set[int], commands: list[float], unknown: set[int]
    ) -> None:
        """`commands` act from this scan on. Those at the places in `unknown` are not known."""
        if not self._started:
            self._paths.restart(commands)
            self._before = commands
        self._started = not unknown
        for _ in range(min(reading.elapsed - 1, self._most_steps)):
            self._advance(self._before)
        self._advance(commands)
        self._before = commands
        for i, _, sensor, tolerance, shaft in self._checks:
            not_following = shaft.is_not_following(self._expected[i], lost_sensors) if shaft else None
            if sensor is not None and usable[sensor]:
                not_following = abs(reading.values[sensor] - self._expected[i]) > tolerance
            if i in unknown:
                not_following, self._expected[i] = False, math.nan
            if not_following or self._timers[i].present_for:
                self._timers[i].update(not_following, reading.elapsed)

    def _advance(self, commands: list[float]) -> None:
        """Where each actuator should be one period later."""
        expected, acting = self._expected, self._paths.advance(commands)
        for i, decay, _, _, _ in self._checks:
            expected[i] = acting[i] if math.isnan(expected[i]) else acting[i] + decay * (expected[i] - acting[i])

    def check_stall(self, off_the_map: bool, elapsed: int) -> None:
        """`off_the_map`: a machine that is meant to run is below its operating range."""
        if not (off_the_map or self._stall.present_for):
            return
        speeds = [shaft.speed - shaft.standstill_speed for shaft in self._shafts] if off_the_map else []
        self._stall.update(None if any(map(math.isnan, speeds)) else any(speed < 0 for speed in speeds), elapsed)

    def check_coasting(self, turns_with_safe_commands: bool, elapsed: int) -> None:
        self._coasting.update(turns_with_safe_commands, elapsed)

    def check_refusals(self, refused: int | None, elapsed: int) -> None:
        """`refused` has one bit for each command and output that the plant would not take; None if none reached it."""
        if refused or self._refusing:
            for i, timer in enumerate(self._refusals):
                timer.update(None if refused is None else bool(refused >> i & 1), elapsed)
            self._refusing = any(timer.present_for for timer in self._refusals)
