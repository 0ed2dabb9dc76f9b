"""The open-loop moves between standstill and the operating range. Stopping is the safe action."""

import math

from controller_service.protection.actuator_monitor import ActuatorMonitor
from controller_service.protection.shaft import Shaft
from surgeline_core.config.load import Config

# A machine counts as running from this share of the map's lowest speed.
RUNNING_SHARE = 0.95


class Sequences:
    def __init__(self, config: Config, shafts: list[Shaft], monitor: ActuatorMonitor) -> None:
        self._period, self._shafts, self._actuator_monitor = config.control.period, shafts, monitor
        self._actuators = list(config.actuators.values())
        self._wired = [config.is_wired(f"Commands.{name}") for name in config.actuators]
        names, machines = list(config.actuators), config.model.machines
        self._drives = [names.index(machine.drive) for machine in machines]
        least = [a.min - 1e-3 * a.span for a in self._actuators]  # a command read back from a PLC has been rounded
        self._machines = [
            (drive, least[drive], config.dynamics.index[machine.signal("speed")])
            for drive, machine in zip(self._drives, machines, strict=True)
        ]
        self._ceilings: list[float] = []  # for each drive, during a stop
        self._not_following: set[int] = set()  # the shafts that have not answered their drives in this stop
        self._stopping_for = math.inf
        self._lowest_speed = RUNNING_SHARE * config.model.speed_range[0]
        self._started = [
            (a.min if i in self._drives else a.safe) if a.start is None else a.start
            for i, a in enumerate(self._actuators)
        ]
        protection, self._loading = config.protection, False
        self._recycles = [
            (names.index(machine.recycle), config.dynamics.index[machine.signal("surge_margin")])
            for machine in machines
            if machine.recycle and protection.enabled and protection.close_on_start
        ]
        self._loaded_margin, self._close_step = 2 * protection.control_line, protection.close_rate * self._period

    def in_range(self, signals: list[float], applied: list[float]) -> bool:
        for drive, least_command, speed in self._machines:
            if not (applied[drive] >= least_command and signals[speed] >= self._lowest_speed):
                return False
        return True

    def _reached(self, applied: list[float], targets: list[float]) -> bool:
        return all(a == t or not wired for a, t, wired in zip(applied, targets, self._wired, strict=True))

    def commands_are_safe(self, applied: list[float], unknown: set[int]) -> bool:
        """Whether the safe action has nothing left to move. The commands at the places in `unknown` do not count."""
        return all(
            not wired or i in unknown or (value <= actuator.safe if i in self._drives else value == actuator.safe)
            for i, (value, actuator, wired) in enumerate(zip(applied, self._actuators, self._wired, strict=True))
        )

    def plain_stop(self, applied: list[float], scans: int, periods: int) -> list[float]:
        """The safe action's ramps alone, which need no measurement. No drive's command rises."""
        since = scans * self._period
        commands = [
            a.toward_safe(value, since, min(periods * self._period, since - a.safe_delay + self._period))
            for a, value in zip(self._actuators, applied, strict=True)
        ]
        for drive in self._drives:
            commands[drive] = min(commands[drive], applied[drive])
        return commands

    def stop(self, applied: list[float], scans: int, periods: int) -> list[float]:
        """The next commands of the safe action, which began `scans` periods ago. `applied` is `periods` old.

        A drive's command that would speed its shaft up falls at once, even during its `safe_delay`.
        """
        if scans <= self._stopping_for:  # a new stop
            self._not_following.clear()
            self._ceilings = [
                math.inf if shaft.load_matters else shaft.steady_command(applied[shaft.drive]) for shaft in self._shafts
            ]
        self._stopping_for, commands = scans, self.plain_stop(applied, scans, periods)
        for i, shaft in enumerate(self._shafts):
            present = applied[shaft.drive]
            if self._actuator_monitor.is_not_following(shaft.drive):
                self._not_following.add(i)
            self._ceilings[i] = min(
                self._ceilings[i], shaft.delivered_command(present, not_following=i in self._not_following)
            )
            ceiling = min(self._ceilings[i], shaft.steady_command(present) if shaft.load_matters else math.inf)
            commands[shaft.drive] = min(commands[shaft.drive], max(ceiling, shaft.actuator.safe))
        return commands

    def ramp_origin(self, applied: list[float]) -> list[float]:
        """Where the rate limits count from in a stop. For a drive that does not answer, that is what it delivers.

        A command that came down no faster than the rate would start the shaft again if the drive came back meanwhile.
        """
        origin = applied.copy()
        for i in self._not_following:
            shaft = self._shafts[i]
            origin[shaft.drive] = min(applied[shaft.drive], max(self._ceilings[i], shaft.actuator.safe))
        return origin

    def start(self, applied: list[float], scans: int, signals: list[float]) -> tuple[list[float], bool]:
        """The valves move first, and each drive follows after its `safe_delay`. Then the machine may be loaded."""
        self._loading = self._loading and scans > 0
        if self._loading:
            return self._load(applied, signals)
        commands = []
        for actuator, value, target in zip(self._actuators, applied, self._started, strict=True):
            reach = actuator.start_rate * self._period if scans * self._period >= actuator.safe_delay else 0.0
            commands.append(min(max(target, value - reach), value + reach))
        reached = self._reached(applied, self._started)
        self._loading = reached and bool(self._recycles) and self.in_range(signals, applied)
        return commands, reached and not self._recycles

    def _load(self, applied: list[float], signals: list[float]) -> tuple[list[float], bool]:
        """Close the recycle valves at low speed: a law would race the shaft to make up for them."""
        commands = applied.copy()
        for valve, margin in self._recycles:
            if signals[margin] > self._loaded_margin:
                commands[valve] = max(applied[valve] - self._close_step, self._actuators[valve].min)
        return commands, commands == applied
