"""Running the filter of ekf.py: its start, the innovation gates, coasting without a sensor, and resets.

A reading more than `estimator.gate` standard deviations from the prediction is rejected. If the filter rejects a sensor
for longer than `gate_time`, it accepts that sensor again. That is called a forced update here. The filter is reset if
its state diverges, or if it needs too many forced updates in a row.
"""

import math
from typing import Any

import numpy as np

from controller_service.estimation.ekf import FORCE, SKIP, Ekf, lag_state
from controller_service.estimation.first_estimate import FirstEstimate
from controller_service.estimation.validation import Validator
from controller_service.estimation.valve_capacities import ValveCapacities
from controller_service.signals.alarms import AlarmBoard
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.physics.command_path import CommandPaths

# A sensor is implausible once its count of separate rejections reaches this. The count falls by one each second.
IMPLAUSIBLE_REJECTIONS = 3.5
# `model_mismatch` is raised when an unmeasured disturbance has gone this share of the way from nominal to a bound.
MISMATCH_SHARE = 0.75
# At the start, the covariance is run through this many scans.
WARM_UP_SCANS = 20
# After missed scans, the filter predicts for at most this long, in s. More work would cause more missed scans.
LONGEST_CATCH_UP = 0.02
# An actuator may still move for this many of its lags after the model has it at rest.
MOTION_MEMORY = 2.0
# These count the forced updates by required sensors, in a row and in the same direction. From the first number on, the
# estimate is not fit for a law. At the second, the filter is reset.
FORCED_UPDATES_TO_LOSE = 3
FORCED_UPDATES_TO_RESET = 10
# That count restarts after this many scans without a rejection.
CLEAN_SCANS = 10
# After a reset, the estimate is not fit for a law for this long, in s.
RECOVERY_TIME = 1.0


class _MotionNoise:
    """Process noise on the position of a moving actuator, so that the filter follows its transmitter.

    σ = max(motion_uncertainty·|the model's move in this period|, the previous σ decayed over MOTION_MEMORY lags)
    """

    def __init__(self, ekf: Ekf, command: int, state: int, lag: float, config: Config) -> None:
        self._prior: Any = ekf.prior.data  # a memoryview reaches single numbers faster than NumPy does
        self._variance = ekf.size + state * (ekf.size + 1)  # the place of the position's variance in it
        period = config.control.period
        self._command = command
        self._state = state
        self._deviation_per_gap = config.estimator.motion_uncertainty * -math.expm1(-period / lag)
        self._decay = math.exp(-period / (MOTION_MEMORY * lag))
        self._deviation = 0.0

    def add_process_noise(self, commands: list[float]) -> None:
        """Add σ² to the position's variance in the prior."""
        from_motion = self._deviation_per_gap * abs(commands[self._command] - self._prior[self._state])
        decayed = self._decay * self._deviation
        self._deviation = decayed if from_motion <= decayed else from_motion
        self._prior[self._variance] += self._deviation**2


def _mismatch_bounds(config: Config, ekf: Ekf) -> list[tuple[int, float, float]]:
    """Return each unmeasured disturbance's signal index, and the low and high values that raise `model_mismatch`."""
    bounds = []
    for name in set(ekf.disturbances) - set(config.document.table["sensors"]):
        disturbance = config.disturbances[name]
        nominal = disturbance.nominal
        # A nominal value at one end of its range, such as that of a fully open valve, must not raise the alarm.
        low, high = (
            nominal + MISMATCH_SHARE * (end - nominal) if end != nominal else end
            for end in (disturbance.min, disturbance.max)
        )
        bounds.append((config.dynamics.index[name], low, high))
    return bounds


class Estimator:
    """Runs the filter. In each scan, call `correct`, and after the commands are sent, `check_health` and `predict`.

    Attributes:
        signals: After `correct`, the estimate of every signal in SI, by `config.dynamics.index`. The rest of
            `Ekf.results` follows it.
        ready: Whether there is an estimate. The first one needs a usable reading of every required sensor.
        on_map: Set by the caller: whether the machine is within the map's speeds. Below them the model is not reliable,
            so a reading that contradicts it raises no alarm.
        rejecting: Whether the last reading of any sensor was outside its gate.
        nominal_commands: The commands at the config's operating point.
    """

    def __init__(self, config: Config, validator: Validator, alarms: AlarmBoard) -> None:
        self._config = config
        self._validator = validator
        self._alarms = alarms
        self.ekf = ekf = Ekf(config)
        self._first_estimate = FirstEstimate(config, ekf)
        self.nominal_commands = self._first_estimate.nominal_commands
        self.signals = [math.nan] * len(ekf.results)
        self.ready = self.on_map = self.rejecting = False

        # Indices into `signals`, and into the filter's state.
        self._sensors = sensors = list(config.sensors)
        sensor_count, signal_count = len(sensors), len(config.dynamics.index)
        self._first_innovation = signal_count
        self._test_ratios = slice(signal_count + sensor_count, signal_count + 2 * sensor_count)
        self._state_of = {i: ekf.names.index(name) for i, name in enumerate(sensors) if name in ekf.names}
        self._lag_state_of = {sensors.index(name): ekf.names.index(lag_state(name)) for name in ekf.lagging}
        self._head_errors = [state for state, name in enumerate(ekf.names) if name.startswith("head_error")]
        self._flow_sensors = [
            sensors.index(name) for machine in config.model.machines for name in config.flow_sensors(machine)
        ]
        self._capacities = ValveCapacities(config, ekf, self._head_errors)

        # The model of the actuators.
        self._paths = CommandPaths(config.actuators.values(), config.control.period, config.io.cycle / 2)
        self._motion_noises = [
            _MotionNoise(ekf, i, ekf.names.index(name), actuator.lag, config)
            for i, (name, actuator) in enumerate(config.actuators.items())
            if config.estimator.motion_uncertainty and actuator.lag and name in config.sensors
        ]

        # The gates.
        self._gate_scans = max(round(config.estimator.gate_time / config.control.period), 1)
        self._gates_are_normal = False  # whether every sensor has the gate `estimator.gate`
        self._rejected_for = [0] * sensor_count  # in scans

        # The filter's health.
        self._required = [sensor.required for sensor in config.sensors.values()]
        self._rejection_counts = [0.0] * sensor_count
        self._forced_updates = 0  # its sign is that of their innovations
        self._clean_scans = 0
        self._recovery_left = 0  # in periods
        self._mismatch_bounds = _mismatch_bounds(config, ekf)

    @property
    def is_lost(self) -> bool:
        """Whether the estimate has recently failed to follow the measurements, while on the map."""
        return self._recovery_left > 0

    def discard_estimate(self) -> None:
        """Start again from the next good reading, because the plant may be in any state by then."""
        self.ready = False

    def predict(self, applied: list[float]) -> None:
        """Advance the filter by one period, under the commands `applied` in SI."""
        ekf = self.ekf
        if not self.ready:
            ekf.set_commands(*applied)
            return
        acting = self._paths.advance(applied)
        ekf.set_commands(*acting)
        ekf.predict()
        for noise in self._motion_noises:
            noise.add_process_noise(acting)
        self._capacities.update(self.signals, self._validator.usable)

    def correct(self, reading: Reading, applied: list[float], *, surging: bool) -> None:
        """Correct the estimate with the readings that the validator has found usable, and update `signals`.

        Args:
            reading: This scan's reading.
            applied: The commands that act now, in SI.
            surging: Whether the machine is in surge. No reading is then rejected.
        """
        ekf, usable = self.ekf, self._validator.usable

        # 1. Bring the prior up to this scan.
        if not self.ready:
            if not self._validator.required_usable:
                return
            self._start(reading, applied)
        elif reading.elapsed > 1:
            self._catch_up(reading.elapsed - 1, applied)

        # 2. Set the gates. Repeated values carry no new information. Gates that stay normal are not written again.
        ekf.set_measurements(*reading.values)
        if not self._validator.fresh:
            self.signals = self._skip_correction()
            return
        normal = False not in usable and not self.rejecting and not surging
        if not (normal and self._gates_are_normal):
            self._set_gates(usable, surging)
        self._gates_are_normal = normal

        # 3. Correct, and reset a filter that has diverged.
        ekf.correct()
        signals = ekf.results.tolist()
        is_healthy = signals[-1] < 1.0  # false for NaN too
        if not is_healthy or abs(self._forced_updates) >= FORCED_UPDATES_TO_RESET:
            signals = self._reset(reading, applied)
        self.signals = signals

        # 4. Count the rejections.
        if self.rejecting or max(signals[self._test_ratios]) >= 1.0:
            self._count_rejections(surging)
        elif self._forced_updates:
            self._clean_scans += 1
            if self._clean_scans >= CLEAN_SCANS:
                self._forced_updates = 0

    def _start(self, reading: Reading, applied: list[float]) -> None:
        """Start the filter from the near-steady state that fits this reading."""
        usable = self._validator.usable
        self.ekf.set_commands(*applied)
        self._paths.restart(applied)
        self.ekf.restart(self._first_estimate.fit(reading.values, usable, applied))
        self._warm_up(reading, usable)
        self.ready = True

    def _warm_up(self, reading: Reading, usable: list[bool]) -> None:
        """Run the covariance through some scans while the state stays fixed.

        The initial covariance has no correlations between the states, so the first noise would disturb them too much.
        """
        ekf = self.ekf
        state = ekf.prior[: ekf.size].copy()
        ekf.set_measurements(*reading.values)
        ekf.gates[:] = [FORCE if is_usable else SKIP for is_usable in usable]
        self._gates_are_normal = False
        for _ in range(WARM_UP_SCANS):
            ekf.correct()
            ekf.posterior[: ekf.size] = state
            ekf.predict()
            ekf.prior[: ekf.size] = state

    def _catch_up(self, missed: int, applied: list[float]) -> None:
        """Predict through the missed scans."""
        for _ in range(min(missed, self._config.control.scans(LONGEST_CATCH_UP))):
            self.ekf.posterior[:] = self.ekf.prior
            self.predict(applied)

    def _skip_correction(self) -> list[float]:
        """Take the prior as the posterior, and return its signals."""
        self.ekf.gates[:] = SKIP
        self._gates_are_normal = False
        self.ekf.correct()
        return self.ekf.results.tolist()

    def _set_gates(self, usable: list[bool], surging: bool) -> None:
        """Set each sensor's gate, and hold the states that the usable sensors cannot observe."""
        gates = self.ekf.gates
        for i, is_usable in enumerate(usable):
            if not is_usable:
                gates[i] = SKIP
                continue
            gates[i] = FORCE if surging or self._rejected_for[i] >= self._gate_scans else self._config.estimator.gate
            if self._rejected_for[i] == self._gate_scans:
                self._inflate_covariance(i)
        for state in self._unobservable_states(usable):
            self.ekf.hold(state)

    def _inflate_covariance(self, sensor: int) -> None:
        """Prepare a forced update: make the estimate uncertain enough to move to this sensor's reading."""
        ekf, covariance = self.ekf, self.ekf.prior_covariance()
        state = self._state_of.get(sensor)
        measured = [index for index in (state, self._lag_state_of.get(sensor)) if index is not None]
        covariance[np.ix_(measured, measured)] += self.signals[self._first_innovation + sensor] ** 2

        # The likely cause is an error of the map, and for a flow also of the valves' capacities.
        causes: list[int] = []
        if sensor in self._flow_sensors:
            causes = [*self._head_errors, *self._capacities.states.values()]
        elif state is not None and state < len(self._config.model.states):
            causes = self._head_errors
        for cause in causes:
            covariance[cause, cause] += ekf.initial_variance[cause]

    def _unobservable_states(self, usable: list[bool]) -> list[int]:
        """Return the states that the usable sensors cannot tell from others."""
        flow_is_measured = any(usable[i] for i in self._flow_sensors)
        held = list(self._capacities.states.values()) if self._flow_sensors and not flow_is_measured else []
        for i, name in enumerate(self._sensors):
            if usable[i] or name not in self.ekf.disturbances:
                continue
            # A disturbance without its reading is held. But a valve's opening can be estimated in other ways.
            is_valve = name in self._config.model.valves
            if is_valve and flow_is_measured:  # the flow shows the opening, if the capacity is held
                if name in self._capacities.states:
                    held.append(self._capacities.states[name])
            elif is_valve and i in self._validator.lost:  # the pressure shows the opening, if the head error is held
                held += self._head_errors
            else:
                held.append(self._state_of[i])
        return held

    def _reset(self, reading: Reading, applied: list[float]) -> list[float]:
        """Restart the filter from a quick guess, and return the signals of that guess."""
        if self.on_map:
            self._alarms.pulse("estimator_reset")
            self._recovery_left = self._config.control.scans(RECOVERY_TIME)
        self.ekf.restart(self._first_estimate.guess(reading.values, self._validator.usable, applied))
        self._forced_updates = 0
        return self._skip_correction()

    def _count_rejections(self, surging: bool) -> None:
        """Time each sensor's rejection. Count new rejections, and the forced updates that are now due."""
        for i, test_ratio in enumerate(self.signals[self._test_ratios]):
            if test_ratio >= 1:
                if not self._rejected_for[i] and self.on_map and not surging:
                    self._rejection_counts[i] = min(self._rejection_counts[i] + 1, 2 * IMPLAUSIBLE_REJECTIONS)
                self._rejected_for[i] += 1
                if self._required[i] and self._rejected_for[i] == self._gate_scans and not surging:
                    self._count_forced_update(self.signals[self._first_innovation + i])
            else:
                self._rejected_for[i] = 0
        self.rejecting = any(self._rejected_for)

    def _count_forced_update(self, innovation: float) -> None:
        direction = 1 if innovation > 0 else -1
        if direction * self._forced_updates > 0:
            self._forced_updates += direction
        else:
            self._forced_updates = direction
        self._clean_scans = 0

    def check_health(self, elapsed: int, *, running: bool) -> None:
        """Update `is_lost`, and raise the filter's slow alarms. This can wait until the commands are sent.

        Args:
            elapsed: The number of periods since the previous scan.
            running: Whether the sequence is `running`.
        """
        self._validator.set_estimate(self.signals, on_map=self.on_map, running=running)

        if self._recovery_left:
            self._recovery_left = max(self._recovery_left - elapsed, 0)
        if self.on_map and abs(self._forced_updates) >= FORCED_UPDATES_TO_LOSE:
            self._recovery_left = max(self._recovery_left, 1)

        if any(self._rejection_counts):
            self._update_implausible_alarms(elapsed)

        if running:
            for signal, low, high in self._mismatch_bounds:
                if self.signals[signal] < low or self.signals[signal] > high:
                    self._alarms.pulse("model_mismatch")
                    break

    def _update_implausible_alarms(self, elapsed: int) -> None:
        """Let each count of rejections fall. Its alarm is raised at IMPLAUSIBLE_REJECTIONS, and cleared at zero."""
        for i, name in enumerate(self._sensors):
            count = max(self._rejection_counts[i] - elapsed * self._config.control.period, 0.0)
            self._rejection_counts[i] = count
            if count >= IMPLAUSIBLE_REJECTIONS:
                self._alarms.set_cause(f"{name}_implausible", True)
            elif count == 0:
                self._alarms.set_cause(f"{name}_implausible", False)
