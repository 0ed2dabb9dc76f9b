"""The open-loop moves between standstill and the operating range. Stopping is the safe action."""

import math

from surgeline_core.config.load import Config

# A machine counts as running from this share of the map's lowest speed.
RUNNING_SHARE = 0.95
# A command that leads its shaft by less than this share of the drive's range may differ from it by noise alone.
LEAST_LEAD = 0.01


class Sequences:
    def __init__(self, config: Config) -> None:
        self._period = config.control.period
        self._actuators = list(config.actuators.values())
        self._wired = [config.is_wired(f"Commands.{name}") for name in config.actuators]
        names, machines = list(config.actuators), config.model.machines
        self._drives = [names.index(machine.drive) for machine in machines]
        least = [a.min - 1e-3 * a.span for a in self._actuators]  # a command read back from a PLC has been rounded
        self._machines = [
            (drive, least[drive], config.dynamics.index[machine.signal("speed")])
            for drive, machine in zip(self._drives, machines, strict=True)
        ]
        self._speed_drives = [
            (drive, speed)
            for (drive, _, speed), machine in zip(self._machines, machines, strict=True)
            if machine.drive == machine.signal("speed") and self._actuators[drive].lag
        ]
        self._held_speeds: dict[int, float] = {}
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

    def _present_speeds(self, applied: list[float], signals: list[float]) -> dict[int, float]:
        """For each speed command that leads its shaft: the shaft's speed, as far as the drive's lag can explain it."""
        speeds = {}
        for drive, speed in self._speed_drives:
            actuator, lead = self._actuators[drive], applied[drive] - signals[speed]
            if lead > LEAST_LEAD * actuator.span:
                speeds[drive] = applied[drive] - min(lead, actuator.rate * (actuator.lag + actuator.dead_time))
        return speeds

    def stop(self, applied: list[float], scans: int, signals: list[float]) -> tuple[list[float], bool]:
        """The next commands of the safe action, and whether it is complete. While it waits, a shaft gains no speed."""
        if scans <= self._stopping_for:  # a new stop
            self._held_speeds = self._present_speeds(applied, signals)
        since, self._stopping_for = scans * self._period, scans
        commands = [
            a.toward_safe(value, since, self._period) for a, value in zip(self._actuators, applied, strict=True)
        ]
        for drive, speed in self._held_speeds.items():
            commands[drive] = min(commands[drive], max(speed, self._actuators[drive].safe))
        return commands, self._reached(applied, [actuator.safe for actuator in self._actuators])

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
