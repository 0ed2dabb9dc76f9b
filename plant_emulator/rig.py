"""The emulated rig as a process image and a fixed step. It has no clock and no I/O."""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from random import Random

import casadi as ca
import numpy as np

from plant_emulator.faults import ActuatorFaults, LinkFaults, SensorFaults
from plant_emulator.transmitter import Transmitter
from plant_emulator.watchdog import Watchdog
from surgeline_core.analysis.steady_state import OperatingPoint
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.kernels.buffered import Buffer, BufferedFunction
from surgeline_core.physics.command_path import CommandPaths
from surgeline_core.plant_tags import plant_tags
from surgeline_core.tags import FAULT, HEARTBEAT, RUN
from surgeline_core.units import DIFFERENTIAL_PRESSURE

# Surge margins, as shares of 1. A surge cycle is counted when the flow falls to half the surge flow. The next one is
# counted only after the flow has recovered.
COLLAPSED_MARGIN = -0.5
RECOVERED_MARGIN = -0.2
_NOISE_BLOCK = 64  # steps for which noise is drawn at once


@dataclass(slots=True)
class _Machine:
    """Where one machine's true values are in the image, and whether its flow has collapsed."""

    surge_margin: int
    speed: int
    surge_cycles: int
    collapsed: bool = False


class Rig:
    """The plant's true model with its PLC, actuators, sensors, watchdog and faults.

    Args:
        start: The steady state at time 0.
        step: The length of one step, in s.
        seed: The seed of the noise and of the random faults.

    Attributes:
        tags: Every tag of the emulator. The sensors come first.
        index: The position of each tag in `tags` and `image`, by name.
        image: The process image: one SI value for each tag, all from the same step.
        steps: The number of steps taken.
        bad_status: For each sensor, whether a fault gives it a Bad status.
        bad_inputs: The same for each of the config's inputs.
    """

    # Without slots, Python is slow to reach an object that has 30 attributes or more.
    __slots__ = (
        "_acting_inputs", "_actuator_faults", "_advance", "_after_commands_slice", "_command_paths", "_command_slice",
        "_delayed_writes", "_fault_index", "_faulty_actuators", "_faulty_sensors", "_heartbeat_index",
        "_lowest_counted_speed", "_machines", "_model_input_slice", "_model_output_slice", "_next_state", "_noise",
        "_plc_cycle_ends", "_plc_outputs", "_previous_values", "_random", "_rate_limited", "_rate_limited_commands",
        "_run_index", "_scan_indices", "_sensor_faults", "_state", "_steps_per_plc_cycle", "_time_index",
        "_transmitters", "_tripped_index", "_values", "bad_inputs", "bad_status", "config", "image", "index", "link",
        "sensor_count", "step_size", "steps", "tags", "watchdog",
    )  # fmt: skip

    def __init__(self, config: Config, start: OperatingPoint, step: float, seed: int) -> None:
        self.config = config
        self.step_size = step
        self.steps = 0
        self.tags = plant_tags(config)
        self.index = {tag.name: index for index, tag in enumerate(self.tags)}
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
        self._faulty_sensors: list[tuple[int, SensorFaults]] = []  # (sensor's number, faults)
        self._faulty_actuators: list[tuple[int, int, ActuatorFaults]] = []  # (number, index of its position, faults)
        self._delayed_writes: deque[tuple[float, Sequence[int], Sequence[float]]] = deque()  # (time, indices, values)

        self._locate_tags(len(start.disturbances))
        self._values: list[float] = []  # what the model gave in the last step
        self._lowest_counted_speed = 0.95 * config.true_model.speed_range[0]

        # The heartbeat starts at 0, and `Outputs.run` at 1.
        self.image[self._model_input_slice] = [*start.commands.tolist(), 0.0, *start.disturbances.tolist()]
        self.image[self._model_input_slice.stop : self._run_index + 1] = [*config.nominal_inputs.values(), 1.0]
        self._acting_inputs = self._plc_outputs = self._rate_limited_commands = self.image[self._command_slice]
        self._install_actuators()
        self._install_transmitters(start)
        self._state, self._next_state = start.state.copy().data, start.state.copy().data  # memoryviews copy faster
        self._advance = self._step_function(step)
        self._run_model(self._step_function(0.0), self.image[self._model_input_slice])

    def _locate_tags(self, disturbance_count: int) -> None:
        """Find the indices and slices that a step uses.

        They rely on the order of `plant_tags`: sensors, true values, surge cycles, commands, heartbeat, disturbances,
        inputs, run, fault, `Emulator.*`, `Faults.*`.
        """
        dynamics = self.config.true_dynamics
        first_command = self.index[f"Commands.{dynamics.command_names[0]}"]
        self._heartbeat_index = self.index[HEARTBEAT]
        self._run_index = self.index[RUN]
        self._fault_index = self.index[FAULT]
        self._time_index = self.index["Emulator.time"]
        self._tripped_index = self.index["Emulator.watchdog_tripped"]
        self._command_slice = slice(first_command, self._heartbeat_index)
        self._model_input_slice = slice(first_command, self._heartbeat_index + 1 + disturbance_count)
        self._after_commands_slice = slice(self._heartbeat_index, self._model_input_slice.stop)
        self._model_output_slice = slice(self.sensor_count + len(dynamics.index))
        commands = range(first_command, self._heartbeat_index)
        self._scan_indices = [self._heartbeat_index, *commands, self._run_index, self._fault_index]
        self._machines = [
            _Machine(
                surge_margin=self.index[machine.signal("Truth.surge_margin")],
                speed=self.index[machine.signal("Truth.speed")],
                surge_cycles=self.index[machine.signal("Truth.surge_cycles")],
            )
            for machine in self.config.model.machines
        ]

    def _install_actuators(self) -> None:
        """Set up the commands' way to the model: the PLC's cycle, each actuator's command path, and rate limits."""
        config, step = self.config, self.step_size
        self._steps_per_plc_cycle = max(config.io.cycle / step, 1.0)
        self._plc_cycle_ends = True  # with the present step; the PLC's inputs and outputs change only then
        self._command_paths = CommandPaths(config.true_actuators.values(), step)
        self._command_paths.restart(self._plc_outputs)
        # The model limits the rate of an actuator that has a lag. An actuator without one is limited here, if it has a
        # fall rate or its true rate is not the one that the controller keeps to.
        # Each entry is (actuator's number, largest rise in a step, largest fall in a step).
        self._rate_limited = [
            (i, actuator.rate * step, actuator.fall_limit * step)
            for i, (name, actuator) in enumerate(config.true_actuators.items())
            if not actuator.lag and (actuator.fall_rate or actuator.rate != config.actuators[name].rate)
        ]

    def _install_transmitters(self, start: OperatingPoint) -> None:
        """Give a transmitter to each sensor that has a lag, a finite resolution or a range at which it saturates."""
        config, step = self.config, self.step_size
        self._transmitters = []  # (sensor's number, index of its true value, transmitter)
        for i, (name, sensor) in enumerate(config.true_sensors.items()):
            saturates = config.model.signals[name].dimension == DIFFERENTIAL_PRESSURE
            if sensor.lag or sensor.resolution or saturates:
                transmitter = Transmitter(sensor, step, start.signals[name], saturates=saturates)
                self._transmitters.append((i, self.index[f"Truth.{name}"], transmitter))

    def _actuator_inputs(self) -> list[float]:
        """Return the commands as they reach the actuators in this step."""
        if self._plc_cycle_ends:
            self._plc_outputs = self.image[self._command_slice]
        commands = self._command_paths.advance(self._plc_outputs)
        if self._rate_limited:
            commands = commands.copy()
            before = self._rate_limited_commands
            for i, rise, fall in self._rate_limited:
                commands[i] = min(max(commands[i], before[i] - fall), before[i] + rise)
            self._rate_limited_commands = commands
        return commands

    def _step_function(self, duration: float) -> BufferedFunction:
        """Build the function that advances the state by `duration`, in s, and computes the readings and signals."""
        dynamics = self.config.true_dynamics
        x, u, d = dynamics.x, dynamics.u, dynamics.d
        next_state = dynamics.advance(x, u, d, duration, self.config.plant.substep) if duration else x
        signals = dynamics.signals(next_state, u, d)
        noise = ca.SX.sym("noise", self.sensor_count)
        readings = signals[[dynamics.index[name] for name in self.config.true_sensors]] + noise
        # The model does not use the heartbeat. It is an input only because it lies between u and d in the image.
        inputs = ca.vertcat(u, ca.SX.sym("heartbeat"), d, noise)
        return BufferedFunction(
            [inputs, Buffer(x, np.asarray(self._state))],
            [ca.vertcat(readings, signals), Buffer(next_state, np.asarray(self._next_state))],
            compiled=duration > 0,
        )

    def _noise_rows(self, generator: np.random.Generator) -> Iterator[list[float]]:
        """Yield, for each step, one sample of noise for each sensor."""
        deviations = [sensor.noise for sensor in self.config.true_sensors.values()]
        while True:
            yield from (generator.standard_normal((_NOISE_BLOCK, self.sensor_count)) * deviations).tolist()

    @property
    def time(self) -> float:
        """The emulated time since the start, in s."""
        return self.steps * self.step_size

    def __getitem__(self, name: str) -> float:
        """Return the SI value of the tag with this name."""
        return self.image[self.index[name]]

    def is_command(self, index: int) -> bool:
        """Return whether a controller's scan writes this tag: a command, the heartbeat or a discrete output."""
        return (
            self._command_slice.start <= index <= self._heartbeat_index or self._run_index <= index <= self._fault_index
        )

    def loses_message(self) -> bool:
        """Decide at random whether the link loses the next sample or set of commands. Call it once for each."""
        return self.link.loss > 0.0 and self._random.random() < self.link.loss

    def write(self, index: int, value: float) -> None:
        """Write an SI value to the writable tag at `index`. The caller has checked its range.

        Commands go through the link, which may delay them. Other tags change at once.
        """
        if self.is_command(index):
            self.send([index], [value])
            return
        self.image[index] = value
        if index > self._fault_index:  # the only writable tags after `Outputs.fault` are `Faults.*`
            _, subject, kind = self.tags[index].name.split(".")
            self._set_fault(subject, kind, value)

    def write_commands(self, commands: Sequence[float], heartbeat: float) -> None:
        """Write one scan's outputs. The heartbeat is written first, because it may release the watchdog.

        Args:
            commands: An SI value for each actuator, and then optionally `Outputs.run` and `Outputs.fault`. NaN leaves
                a value as it is.
            heartbeat: The controller's heartbeat counter.
        """
        self.send(self._scan_indices, (heartbeat, *commands))

    def send(self, indices: Sequence[int], values: Sequence[float]) -> None:
        """Write SI values, in order, through the link to tags for which `is_command` holds. NaN skips a command."""
        if self.link.delay or self._delayed_writes:
            self._delayed_writes.append((self.time, indices, values))
        else:
            self._receive(indices, values)

    def _receive(self, indices: Sequence[int], values: Sequence[float]) -> None:
        """Take writes that have passed the link. While the watchdog is tripped, only the heartbeat is taken."""
        image, watchdog = self.image, self.watchdog
        for i, value in enumerate(values):
            index = indices[i]
            if index == self._heartbeat_index:
                watchdog.beat(value, self.steps * self.step_size)
                image[index] = value
            elif watchdog.tripped_at is None and not math.isnan(value):
                image[index] = value

    def _set_fault(self, subject: str, kind: str, value: float) -> None:
        """Apply a write to the tag `Faults.<subject>.<kind>`."""
        if subject in self.config.true_inputs and kind == "bad_status":
            self.bad_inputs[list(self.config.true_inputs).index(subject)] = bool(value)
            return
        holders = (self._sensor_faults.get(subject), self._actuator_faults.get(subject), self.link)
        setattr(next(holder for holder in holders if hasattr(holder, kind)), kind, value)
        self._list_active_faults()

    def _list_active_faults(self) -> None:
        """List the faulty sensors and actuators, so that a step spends no time on the healthy ones."""
        self._faulty_sensors = [(i, faults) for i, faults in enumerate(self._sensor_faults.values()) if faults.active]
        self.bad_status = [bool(faults.bad_status) for faults in self._sensor_faults.values()]
        self._faulty_actuators = []
        for i, (name, faults) in enumerate(self._actuator_faults.items()):
            if faults.active:
                self._faulty_actuators.append((i, self.index[f"Truth.{name}"], faults))
            else:
                faults.clear_history()

    def step(self) -> None:
        """Advance by one fixed step under the present commands and disturbances."""
        # This is the emulator's hot path, so the short stages are written in line.
        image = self.image
        now = self.steps * self.step_size

        # The link delivers the writes whose delay has passed.
        while self._delayed_writes and self._delayed_writes[0][0] + self.link.delay <= now + 1e-9:
            _, indices, values = self._delayed_writes.popleft()
            self._receive(indices, values)

        # A tripped watchdog overwrites the commands.
        tripped_at = self.watchdog.check(now)
        image[self._tripped_index] = 0.0 if tripped_at is None else 1.0
        if tripped_at is not None:
            self._apply_safe_action(now - tripped_at)

        # The commands pass through the PLC, the actuators and their faults.
        inputs = self._actuator_inputs() + image[self._after_commands_slice]
        for i, position, faults in self._faulty_actuators:
            inputs[i] = faults.distort(inputs[i], self._acting_inputs[i], image[position], now)
        self._acting_inputs = inputs

        # The model advances, and the sensors read it.
        self.steps += 1
        if self._steps_per_plc_cycle > 1.0:
            self._plc_cycle_ends = (self.steps + 1e-6) % self._steps_per_plc_cycle < 1.0
        image[self._time_index] = now + self.step_size
        self._run_model(self._advance, inputs)
        self._count_surge_cycles()

    def _apply_safe_action(self, since: float) -> None:
        """Move the commands one step toward their safe values, `since` seconds after the watchdog tripped.

        A drive's command never rises. While its shaft gains speed, the command falls at once, without the safe
        action's delay. `Outputs.run` is cleared once every drive's command has reached its safe value.
        """
        image, step, actuators = self.image, self.step_size, self.config.true_actuators
        before = dict(zip(actuators, image[self._command_slice], strict=True))
        commands = {name: actuator.toward_safe(before[name], since, step) for name, actuator in actuators.items()}
        for machine, indices in zip(self.config.model.machines, self._machines, strict=True):
            name = machine.drive
            drive = actuators[name]
            speed = image[indices.speed]
            ceiling = before[name]
            if speed > self._previous_values[indices.speed]:
                # A speed command drops to the present speed. Any other command falls as fast as it may.
                lowered = speed if name == machine.signal("speed") else ceiling - drive.fall_limit * step
                ceiling = min(ceiling, max(lowered, drive.safe))
            commands[name] = min(commands[name], ceiling)
        image[self._command_slice] = list(commands.values())
        if all(commands[machine.drive] <= actuators[machine.drive].safe for machine in self.config.model.machines):
            image[self._run_index] = 0.0

    def _run_model(self, function: BufferedFunction, inputs: list[float]) -> None:
        """Run a step function, pass its readings through the transmitters and the faults, and update the image."""
        noise = next(self._noise)
        values = function(*inputs, *noise)
        if not math.isfinite(sum(values)):
            raise RunError(
                f"the plant's equations ran away at {self.time:.3f} s: it left the region that its map covers, "
                "or plant.substep is too long for these parameters"
            )
        self._state[:] = self._next_state
        for i, truth, transmitter in self._transmitters:
            values[i] = transmitter.read(values[truth], noise[i])
        for i, faults in self._faulty_sensors:
            values[i] = faults.distort(values[i], self.image[i], self.step_size, self._random)
        if not self._plc_cycle_ends:
            values[: self.sensor_count] = self.image[: self.sensor_count]  # the PLC holds its last readings
        self._previous_values = self._values or values
        self.image[self._model_output_slice] = self._values = values

    def _count_surge_cycles(self) -> None:
        image = self.image
        for machine in self._machines:
            margin = image[machine.surge_margin]
            if machine.collapsed:
                machine.collapsed = margin < RECOVERED_MARGIN
            elif margin < COLLAPSED_MARGIN:
                machine.collapsed = True
                if image[machine.speed] >= self._lowest_counted_speed:
                    image[machine.surge_cycles] += 1
