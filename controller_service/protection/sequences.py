"""The open-loop start and stop. The stop is the safe action: every trip ends in `Sequences.stop`.

The commands that are returned here still pass through `AntiSurge.keep_open` and the `Limiter`.
"""

import math

from controller_service.protection.actuator_monitor import ActuatorMonitor
from controller_service.protection.shaft import Shaft
from surgeline_core.config.validated import Config
from surgeline_core.schema.signals import Actuator

# A machine counts as running from this share of the map's lowest speed.
RUNNING_SHARE = 0.95
# A command that is read back from a PLC may have been rounded by this share of its range.
READ_BACK_ROUNDING = 1e-3
# A start closes the recycle valve until the margin is down to this many times the control line.
LOADED_MARGIN_FACTOR = 2


def _start_target(actuator: Actuator, *, is_drive: bool) -> float:
    """Return the command at which an actuator's start ramp ends."""
    if actuator.start is not None:
        return actuator.start
    return actuator.min if is_drive else actuator.safe


class Sequences:
    """Computes the commands of a start or a stop, one scan at a time.

    In every method, `applied` has the commands that act now, and `signals` is the estimate, both in SI.
    """

    def __init__(self, config: Config, shafts: list[Shaft], monitor: ActuatorMonitor) -> None:
        names, machines, index = list(config.actuators), config.model.machines, config.dynamics.index
        self._period = config.control.period
        self._shafts = shafts
        self._actuator_monitor = monitor
        self._actuators = list(config.actuators.values())
        self._wired = [config.is_wired(f"Commands.{name}") for name in names]
        self._drives = [names.index(machine.drive) for machine in machines]

        # The operating range: each machine's drive, that drive's least command, and the machine's speed signal.
        least_commands = [actuator.min - READ_BACK_ROUNDING * actuator.span for actuator in self._actuators]
        self._range_checks = [
            (drive, least_commands[drive], index[machine.signal("speed")])
            for drive, machine in zip(self._drives, machines, strict=True)
        ]
        self._lowest_speed = RUNNING_SHARE * config.model.speed_range[0]

        # The stop.
        self._ceilings: list[float] = []  # on each shaft's drive command; they only fall during a stop
        self._not_following: set[int] = set()  # the shafts that have failed to follow their drives in this stop
        self._last_stop_scans = math.inf

        # The start.
        protection = config.protection
        self._start_targets = [
            _start_target(actuator, is_drive=i in self._drives) for i, actuator in enumerate(self._actuators)
        ]
        self._loading = False
        # Each recycle valve that a start closes, with its machine's margin signal.
        self._recycles = [
            (names.index(machine.recycle), index[machine.signal("surge_margin")])
            for machine in machines
            if machine.recycle and protection.enabled and protection.close_on_start
        ]
        self._loaded_margin = LOADED_MARGIN_FACTOR * protection.control_line
        self._close_step = protection.close_rate * self._period

    def in_range(self, signals: list[float], applied: list[float]) -> bool:
        """Return whether every machine's speed and drive command have reached the operating range."""
        for drive, least_command, speed in self._range_checks:
            if not (applied[drive] >= least_command and signals[speed] >= self._lowest_speed):
                return False
        return True

    def stop(self, applied: list[float], scans: int, periods: float) -> list[float]:
        """Return the next commands of the safe action: the ramps of `stop_ramps`, with a ceiling on each drive.

        A drive's command that would speed its shaft up falls at once, even during its `safe_delay`:

            command = min(ramp, max(ceiling, safe value))
            ceiling = min(the command that holds the shaft's speed, the least that the drive has delivered in this stop)

        Args:
            applied: The previous commands.
            scans: The number of periods since the safe action began.
            periods: The number of periods since `applied` was sent.
        """
        if scans <= self._last_stop_scans:  # the count has started again
            self._begin_stop(applied)
        self._last_stop_scans = scans
        commands = self.stop_ramps(applied, scans, periods)
        for i, shaft in enumerate(self._shafts):
            present = applied[shaft.drive]
            if self._actuator_monitor.is_not_following(shaft.drive):
                self._not_following.add(i)
            delivered = shaft.delivered_command(present, not_following=i in self._not_following)
            ceiling = self._ceilings[i] = min(self._ceilings[i], delivered)
            if shaft.load_matters:
                ceiling = min(ceiling, shaft.steady_command(present))
            commands[shaft.drive] = min(commands[shaft.drive], max(ceiling, shaft.actuator.safe))
        return commands

    def _begin_stop(self, applied: list[float]) -> None:
        """Set the first ceilings. A steady command that changes with the load is computed in each scan instead."""
        self._not_following.clear()
        self._ceilings = [
            math.inf if shaft.load_matters else shaft.steady_command(applied[shaft.drive]) for shaft in self._shafts
        ]

    def stop_ramps(self, applied: list[float], scans: int, periods: float) -> list[float]:
        """Return the next commands of the safe action's ramps alone. The arguments are those of `stop`.

        Each actuator waits for its `safe_delay`, then moves to `safe` at `safe_rate`. No drive's command rises. This
        needs no measurement, so it also serves after an error in the scan.
        """
        period = self._period
        since = scans * period
        commands = []
        for actuator, command in zip(self._actuators, applied, strict=True):
            # The ramp makes up for missed periods, but only for those after the delay.
            ramp_time = min(periods * period, since - actuator.safe_delay + period)
            commands.append(actuator.toward_safe(command, since, ramp_time))
        for drive in self._drives:
            commands[drive] = min(commands[drive], applied[drive])
        return commands

    def ramp_origin(self, applied: list[float]) -> list[float]:
        """Return the commands from which the limiter counts its rate limits in a stop.

        They are `applied`, except for a drive that does not follow: its command may step down to what it delivers. With
        a slower fall, the drive would start the shaft again if it came back meanwhile.
        """
        origin = applied.copy()
        for i in self._not_following:
            shaft = self._shafts[i]
            origin[shaft.drive] = min(applied[shaft.drive], max(self._ceilings[i], shaft.actuator.safe))
        return origin

    def commands_are_safe(self, applied: list[float], unknown: set[int]) -> bool:
        """Return whether the safe action has nothing left to move. The commands with an index in `unknown` are skipped.

        A drive may also be below its safe value, because a stop never raises it.
        """
        for i, (command, actuator, wired) in enumerate(zip(applied, self._actuators, self._wired, strict=True)):
            if wired and i not in unknown:
                is_safe = command <= actuator.safe if i in self._drives else command == actuator.safe
                if not is_safe:
                    return False
        return True

    def start(self, applied: list[float], scans: int, signals: list[float]) -> tuple[list[float], bool]:
        """Return the next commands of a start that began `scans` periods ago, and whether the start is complete.

        Each actuator ramps to its start value after its `safe_delay`, so a drive with a longer delay moves after
        the valves. With `protection.close_on_start`, the machine is then loaded.
        """
        if scans <= 0:
            self._loading = False
        if self._loading:
            return self._load(applied, signals)
        commands = []
        for actuator, command, target in zip(self._actuators, applied, self._start_targets, strict=True):
            step = actuator.start_rate * self._period if scans * self._period >= actuator.safe_delay else 0.0
            commands.append(min(max(target, command - step), command + step))
        ramps_are_done = all(
            command == target or not wired
            for command, target, wired in zip(applied, self._start_targets, self._wired, strict=True)
        )
        if not self._recycles:
            return commands, ramps_are_done
        self._loading = ramps_are_done and self.in_range(signals, applied)
        return commands, False

    def _load(self, applied: list[float], signals: list[float]) -> tuple[list[float], bool]:
        """Close the recycle valves at low speed. Otherwise the law would raise the speed to cover their flow."""
        commands = applied.copy()
        for valve, margin in self._recycles:
            if signals[margin] > self._loaded_margin:
                commands[valve] = max(applied[valve] - self._close_step, self._actuators[valve].min)
        return commands, commands == applied
