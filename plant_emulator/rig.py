"""The emulated rig as a process image and a fixed step. It has no clock and no I/O."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from random import Random

import casadi as ca
import numpy as np

from plant_emulator.faults import ActuatorFaults, LinkFaults, SensorFaults
from plant_emulator.transmitter import Transmitter
from plant_emulator.watchdog import Watchdog
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.load import Config
from surgeline_core.errors import RunError
from surgeline_core.physics.command_path import CommandPaths
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.plant_tags import plant_tags
from surgeline_core.tags import FAULT, HEARTBEAT, RUN
from surgeline_core.units import DIFFERENTIAL_PRESSURE

# A surge cycle is counted when the flow falls to half the surge flow, and again only after it has recovered.
COLLAPSED_MARGIN = -0.5
RECOVERED_MARGIN = -0.2
_NOISE_BLOCK = 64


class Rig:
    """`image` holds one SI value for each of `tags`, all from the same step."""

    def __init__(self, config: Config, start: OperatingPoint, step: float, seed: int) -> None:
        self.config, self.step_size, self.steps = config, step, 0
        self.tags = plant_tags(config)
        self.index = {tag.name: place for place, tag in enumerate(self.tags)}
        self.image = [0.0] * len(self.tags)
        self.sensor_count = len(config.true_sensors)
        self.bad_status = [False] * self.sensor_count
        self.bad_inputs = [False] * len(config.true_inputs)
        self.watchdog = Watchdog(config.plant.watchdog)
        self.link = LinkFaults()

        self._random = Random(seed)
        self._noise = self._noise_rows(np.random.default_rng(seed))
        self._sensor_faults = {name: SensorFaults() for name in config.true_sensors}
        self._actuator_faults = {name: ActuatorFaults() for name in config.true_actuators}
        self._faulty_sensors: list[tuple[int, SensorFaults]] = []
        self._faulty_actuators: list[tuple[int, int, ActuatorFaults]] = []
        self._in_transit: deque[tuple[float, int, float]] = deque()

        dynamics = config.true_dynamics
        first_command, self._heartbeat = self.index[f"Commands.{dynamics.command_names[0]}"], self.index[HEARTBEAT]
        self._commands = slice(first_command, self._heartbeat)
        self._inputs = slice(first_command, self._heartbeat + 1 + len(start.disturbances))
        self._measured = slice(self.sensor_count + len(dynamics.index))
        self._time, self._tripped = self.index["Emulator.time"], self.index["Emulator.watchdog_tripped"]
        self._machines = [
            [self.index[machine.signal(f"Truth.{name}")] for name in ("surge_margin", "speed", "surge_cycles")]
            for machine in config.model.machines
        ]
        self._speeds_before = [math.inf] * len(self._machines)
        self._collapsed = [False] * len(self._machines)
        self._lowest_speed = 0.95 * config.true_model.speed_range[0]
        self.image[self._inputs] = [*start.commands.tolist(), 0.0, *start.disturbances.tolist()]
        self._run, self._fault = self.index[RUN], self.index[FAULT]
        self.image[self._inputs.stop : self._run + 1] = [*config.nominal_inputs.values(), 1.0]
        self._output_places = [*range(first_command, self._heartbeat), self._run, self._fault]
        self._acting = self._outputs = self._positions = self.image[self._commands]
        self._install_hardware(start)
        self._state = start.state.copy()
        self._advance = self._build(step)
        self._sample(self._build(0.0), self.image[self._inputs])

    def _install_hardware(self, start: OperatingPoint) -> None:
        config, step = self.config, self.step_size
        self._steps_per_exchange = max(config.io.cycle / step, 1.0)
        self._paths = CommandPaths(config.true_actuators.values(), step)
        self._paths.restart(self._outputs)
        # The model limits the rate of an actuator that has a lag. For the others, the controller's limit may suffice.
        self._rate_limited = [
            (i, actuator.rate * step, actuator.fall_limit * step)
            for i, (name, actuator) in enumerate(config.true_actuators.items())
            if not actuator.lag and (actuator.fall_rate or actuator.rate != config.actuators[name].rate)
        ]
        self._transmitters = []
        for i, (name, sensor) in enumerate(config.true_sensors.items()):
            saturates = config.model.signals[name].dimension == DIFFERENTIAL_PRESSURE
            if sensor.lag or sensor.resolution or saturates:
                transmitter = Transmitter(sensor, step, start.signals[name], saturates=saturates)
                self._transmitters.append((i, self.index[f"Truth.{name}"], transmitter))

    def _exchanges_io(self) -> bool:
        """Whether a cycle of the PLC ends with the present step. Between two, its inputs and outputs stand still."""
        return (self.steps + 1e-6) % self._steps_per_exchange < 1

    def _actuator_inputs(self) -> list[float]:
        """The commands as they reach the actuators in this step."""
        if self._exchanges_io():
            self._outputs = self.image[self._commands]
        commands = self._paths.advance(self._outputs)
        if self._rate_limited:
            commands, before = commands.copy(), self._positions
            for i, rise, fall in self._rate_limited:
                commands[i] = min(max(commands[i], before[i] - fall), before[i] + rise)
            self._positions = commands
        return commands

    def _build(self, duration: float) -> BufferedFunction:
        dynamics = self.config.true_dynamics
        x, u, d = dynamics.x, dynamics.u, dynamics.d
        later = dynamics.advance(x, u, d, duration, self.config.plant.substep) if duration else x
        signals = dynamics.signals(later, u, d)
        noise = ca.SX.sym("noise", self.sensor_count)
        readings = signals[[dynamics.index[name] for name in self.config.true_sensors]] + noise
        inputs = ca.vertcat(u, ca.SX.sym("heartbeat"), d, noise)
        return BufferedFunction(
            [x, inputs], [ca.vertcat(readings, signals), later], [self._state], compiled=duration > 0
        )

    def _noise_rows(self, generator: np.random.Generator) -> Iterator[list[float]]:
        deviations = [sensor.noise for sensor in self.config.true_sensors.values()]
        while True:
            yield from (generator.standard_normal((_NOISE_BLOCK, self.sensor_count)) * deviations).tolist()

    @property
    def time(self) -> float:
        return self.steps * self.step_size

    def __getitem__(self, name: str) -> float:
        return self.image[self.index[name]]

    def is_command(self, place: int) -> bool:
        """Whether a controller writes this tag in its scan: a command, the heartbeat or a discrete output."""
        return self._commands.start <= place <= self._heartbeat or self._run <= place <= self._fault

    def loses_message(self) -> bool:
        """Whether the faulty link swallows the next sample or set of commands."""
        return self.link.loss > 0 and self._random.random() < self.link.loss

    def write(self, place: int, value: float) -> None:
        """Take a checked value for a writable tag."""
        if not self.is_command(place):
            self.image[place] = value
            if place > self._fault:
                self._set_fault(*self.tags[place].name.split(".")[1:], value=value)
        elif self.link.delay or self._in_transit:
            self._in_transit.append((self.time, place, value))
        else:
            self._receive(place, value)

    def write_commands(self, commands: Sequence[float], heartbeat: float) -> None:
        """Take the commands, then any discrete outputs; NaN leaves one as it is.

        The heartbeat goes first, as it may release the watchdog.
        """
        self.write(self._heartbeat, heartbeat)
        for place, command in zip(self._output_places, commands, strict=False):
            if not math.isnan(command):
                self.write(place, command)

    def _receive(self, place: int, value: float) -> None:
        if place == self._heartbeat:
            self.watchdog.beat(value, self.time)
        elif self.watchdog.tripped_at is not None:
            return
        self.image[place] = value

    def _set_fault(self, *names: str, value: float) -> None:
        subject, kind = names
        if subject in self.config.true_inputs and kind == "bad_status":
            self.bad_inputs[list(self.config.true_inputs).index(subject)] = bool(value)
            return
        holders = (self._sensor_faults.get(subject), self._actuator_faults.get(subject), self.link)
        setattr(next(holder for holder in holders if hasattr(holder, kind)), kind, value)
        self._faulty_sensors = [(i, faults) for i, faults in enumerate(self._sensor_faults.values()) if faults.active]
        self.bad_status = [bool(faults.bad_status) for faults in self._sensor_faults.values()]
        self._faulty_actuators = []
        for i, (name, faults) in enumerate(self._actuator_faults.items()):
            if faults.active:
                self._faulty_actuators.append((i, self.index[f"Truth.{name}"], faults))
            else:
                faults.forget()

    def step(self) -> None:
        """Advance by one fixed step under the present commands and disturbances."""
        image, now = self.image, self.steps * self.step_size
        while self._in_transit and self._in_transit[0][0] + self.link.delay <= now + 1e-9:
            self._receive(*self._in_transit.popleft()[1:])
        tripped_at = self.watchdog.check(now)
        image[self._tripped] = float(tripped_at is not None)
        if tripped_at is not None:
            self._apply_safe_action(now - tripped_at)
        self._speeds_before = [image[speed] for _, speed, _ in self._machines]
        inputs = self._actuator_inputs() + image[self._heartbeat : self._inputs.stop]
        for i, position, faults in self._faulty_actuators:
            inputs[i] = faults.distort(inputs[i], self._acting[i], image[position], now)
        self._acting = inputs
        self.steps += 1
        image[self._time] = now + self.step_size
        self._sample(self._advance, inputs)
        self._count_surge_cycles()

    def _apply_safe_action(self, since: float) -> None:
        """The watchdog's. A drive's command never rises, and falls at once while its shaft gains speed."""
        image, step, actuators = self.image, self.step_size, self.config.true_actuators
        before = dict(zip(actuators, image[self._commands], strict=True))
        commands = {name: actuator.toward_safe(before[name], since, step) for name, actuator in actuators.items()}
        for machine, (_, place, _), earlier in zip(
            self.config.model.machines, self._machines, self._speeds_before, strict=True
        ):
            name, drive = machine.drive, actuators[machine.drive]
            ceiling = before[name]
            if image[place] > earlier:
                falling = image[place] if name == machine.signal("speed") else ceiling - drive.fall_limit * step
                ceiling = min(ceiling, max(falling, drive.safe))
            commands[name] = min(commands[name], ceiling)
        image[self._commands] = list(commands.values())
        if all(commands[machine.drive] <= actuators[machine.drive].safe for machine in self.config.model.machines):
            image[self._run] = 0.0

    def _sample(self, function: BufferedFunction, inputs: list[float]) -> None:
        noise = next(self._noise)
        function.inputs[1][:] = inputs + noise
        function.run()
        values = function.outputs[0].tolist()
        if not math.isfinite(sum(values)):
            raise RunError(
                f"the plant's equations ran away at {self.time:.3f} s: it left the region that its map covers, "
                "or plant.substep is too long for these parameters"
            )
        self._state[:] = function.outputs[1]
        for i, truth, transmitter in self._transmitters:
            values[i] = transmitter.read(values[truth], noise[i])
        for i, faults in self._faulty_sensors:
            values[i] = faults.distort(values[i], self.image[i], self.step_size, self._random)
        if not self._exchanges_io():
            values[: self.sensor_count] = self.image[: self.sensor_count]
        self.image[self._measured] = values

    def _count_surge_cycles(self) -> None:
        image = self.image
        for i, (margin, speed, cycles) in enumerate(self._machines):
            if self._collapsed[i]:
                self._collapsed[i] = image[margin] < RECOVERED_MARGIN
            elif image[margin] < COLLAPSED_MARGIN:
                self._collapsed[i] = True
                image[cycles] += image[speed] >= self._lowest_speed
