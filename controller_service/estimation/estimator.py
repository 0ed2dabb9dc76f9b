"""Running the filter: gating with a time limit, coasting, and resets."""

import math
from typing import NamedTuple

import numpy as np

from controller_service.estimation.ekf import FORCE, SKIP, Ekf, lag_state
from controller_service.estimation.first_estimate import FirstEstimate
from controller_service.estimation.validation import Validator
from controller_service.signals.alarms import AlarmBoard
from controller_service.signals.reading import Reading
from surgeline_core.config.load import Config
from surgeline_core.physics.command_path import CommandPaths
from surgeline_core.physics.model import capacity_name

# A sensor is implausible when it has been rejected this many separate times, less one for each second since.
IMPLAUSIBLE_REJECTIONS = 3.5
# An unmeasured disturbance beyond this share of its range, from nominal, no longer counts as model error.
MISMATCH_SHARE = 0.75
WARM_UP_SCANS = 20
# Without a flow measurement, a head error beyond this many times its uncertainty is put down to smaller valves.
PLAUSIBLE_HEAD_ERROR = 2.0
# How fast they shrink at twice that error, in 1/s. They grow back far more slowly, or they would swing with the filter.
SHRINKING_RATE, GROWING_RATE = 0.2, 0.02
# Below this share of its capacity a valve follows no trim curve, so its flow tells nothing about that capacity.
LEAST_TELLING_SHARE = 0.08
# An actuator may still move for this many of its lags after the model has it at rest.
MOTION_MEMORY = 2.0
# The filter has lost the plant once a required sensor has forced it the same way so many times, with no calm between.
LOST_AFTER_FORCINGS, CALM_SCANS = 10, 10
# It is not fit for a law from so many such forcings on, and until this long after a reset, in s.
DOUBTFUL_FORCINGS, RECOVERY_TIME = 3, 1.0


class _Valve(NamedTuple):
    """Its places among the signals, the filter's states and the sensors."""

    position: int
    nearly_shut: float
    capacity: int | None
    is_commanded: bool
    sensor: int | None


class _Motion:
    """While an actuator moves, its position is as uncertain as its speed. So the filter follows the transmitter."""

    def __init__(self, command: int, state: int, lag: float, config: Config) -> None:
        period = config.control.period
        self._command, self._state = command, state
        self._share = config.estimator.motion_uncertainty * -math.expm1(-period / lag)
        self._decay, self._doubt = math.exp(-period / (MOTION_MEMORY * lag)), 0.0

    def add_doubt(self, ekf: Ekf, commands: list[float]) -> None:
        move = self._share * abs(commands[self._command] - ekf.prior.item(self._state))
        self._doubt = move if not move <= self._decay * self._doubt else self._decay * self._doubt
        ekf.prior[ekf.size + self._state * (ekf.size + 1)] += self._doubt**2


class Estimator:
    """After `correct`, `signals` holds an estimate of every signal, in the order of `config.dynamics.index`."""

    def __init__(self, config: Config, validator: Validator, alarms: AlarmBoard) -> None:
        self._config, self._validator, self._alarms = config, validator, alarms
        self.ekf = ekf = Ekf(config)
        self._first = FirstEstimate(config, ekf)
        self.nominal_commands = self._first.nominal_commands
        self.ready = False
        self.on_map = False  # below the map's speeds the model is a guess, and to contradict it is no fault
        self._sensors = list(config.sensors)
        count, signal_count = len(self._sensors), len(config.dynamics.index)
        self._ratios = slice(signal_count + count, signal_count + 2 * count)
        self._innovations = signal_count
        self.signals = [math.nan] * len(ekf.results)
        self.rejecting = False
        self._state_of = {i: ekf.names.index(name) for i, name in enumerate(self._sensors) if name in ekf.names}
        self._reading_of = {self._sensors.index(name): ekf.names.index(lag_state(name)) for name in ekf.lagging}
        self._map_errors = [place for place, name in enumerate(ekf.names) if name.startswith("head_error")]
        valves = config.model.valves
        self._capacities = {v: ekf.names.index(capacity_name(v)) for v in valves if capacity_name(v) in ekf.names}
        self._flow_sensors = [self._sensors.index(n) for m in config.model.machines for n in config.flow_sensors(m)]
        self._valves = [
            _Valve(
                config.dynamics.index[valve],
                config.model.trim(valve).travel(LEAST_TELLING_SHARE),
                self._capacities.get(valve),
                valve in config.actuators,
                self._sensors.index(valve) if valve in self._sensors else None,
            )
            for valve in valves
            if self._flow_sensors and self._capacities
        ]
        doubts_valves = not self._flow_sensors and self._map_errors and ekf.initial_variance[self._map_errors[0]]
        self._least_capacity = 1 / (1 + config.protection.mismatch_by) if doubts_valves else 1.0
        self._paths = CommandPaths(config.actuators.values(), config.control.period, config.io.cycle / 2)
        self._moving = [
            _Motion(i, ekf.names.index(name), actuator.lag, config)
            for i, (name, actuator) in enumerate(config.actuators.items())
            if config.estimator.motion_uncertainty and actuator.lag and name in config.sensors
        ]
        self._gate = config.estimator.gate
        self._gate_scans = round(config.estimator.gate_time / config.control.period)
        self._rejected_for = [0] * count
        self._suspicion = [0.0] * count
        self._required = [sensor.required for sensor in config.sensors.values()]
        self._forcings = self._calm_for = 0  # forcings count up or down, by their direction
        self._recovering_for = 0  # periods that are left
        self._all_usable, self._gates_plain = [True] * count, False
        self._bounds = []
        for name in set(ekf.disturbances) - set(config.document.table["sensors"]):
            low, high, nominal = (getattr(config.disturbances[name], key) for key in ("min", "max", "nominal"))
            # A nominal value at one end of its range, such as a valve that is fully open, is no sign of trouble.
            ends = [nominal + MISMATCH_SHARE * (end - nominal) if end != nominal else end for end in (low, high)]
            self._bounds.append((config.dynamics.index[name], *ends))

    @property
    def is_lost(self) -> bool:
        """Whether the estimate has lately failed to follow the measurements, on the map."""
        return self._recovering_for > 0

    def discard_estimate(self) -> None:
        """Start afresh from the next good reading, as the plant may be anywhere by then."""
        self.ready = False

    def predict(self, applied: list[float]) -> None:
        ekf = self.ekf
        ekf.commands[:] = acting = self._paths.advance(applied) if self.ready else applied
        if self.ready:
            ekf.predict()
            for motion in self._moving:
                motion.add_doubt(ekf, acting)
            if self._least_capacity < 1:
                self._blame_the_valves()
            if self._valves:
                self._hold_unknowable_capacities()

    def _hold_unknowable_capacities(self) -> None:
        """The flow tells a capacity only while that valve is open, and no other is open by an unknown amount."""
        signals, usable = self.signals, self._validator.usable
        unknown_flow = any(
            not (valve.is_commanded or (valve.sensor is not None and usable[valve.sensor]))
            and signals[valve.position] >= valve.nearly_shut
            for valve in self._valves
        )
        for valve in self._valves:
            if valve.capacity is not None and (unknown_flow or signals[valve.position] < valve.nearly_shut):
                self._hold(valve.capacity)

    def _hold(self, state: int) -> None:
        """Keep the next correction from moving a state that no sensor reads. It stays as uncertain as it is."""
        covariance = self.ekf.prior_covariance()
        variance = min(covariance.item(state, state), self.ekf.initial_variance.item(state))
        covariance[state, :] = covariance[:, state] = 0.0
        covariance[state, state] = variance

    def _blame_the_valves(self) -> None:
        """More head than any map's error explains means less flow than the valves suggest. It never means more."""
        prior, error = self.ekf.prior, self._map_errors[0]
        excess = prior.item(error) / (PLAUSIBLE_HEAD_ERROR * math.sqrt(self.ekf.initial_variance.item(error))) - 1
        step = (SHRINKING_RATE if excess > 0 else GROWING_RATE) * self._config.control.period * excess
        for place in self._capacities.values():
            if excess > 0 or prior.item(place) < 0.999:
                prior[place] = min(max(prior.item(place) - step, self._least_capacity), 1.0)

    def correct(self, reading: Reading, applied: list[float], *, surging: bool) -> None:
        ekf, usable = self.ekf, self._validator.usable
        if not self.ready:
            if not self._validator.required_usable:
                return
            ekf.commands[:] = applied
            self._paths.restart(applied)
            ekf.restart(self._first.fit(reading.values, usable, applied))
            self._warm_up(reading, usable)
            self.ready = True
        elif reading.elapsed > 1:
            for _ in range(min(reading.elapsed - 1, self._config.control.scans(0.02))):  # more would miss more scans
                ekf.posterior[:] = ekf.prior
                self.predict(applied)
        ekf.measurements[:] = reading.values
        if not self._validator.fresh:
            ekf.gates[:], self._gates_plain = SKIP, False
            ekf.correct()
            self.signals = ekf.results.tolist()
            return
        plain = usable == self._all_usable and not self.rejecting and not surging
        if not (plain and self._gates_plain):
            self._set_gates(usable, surging)
        self._gates_plain = plain
        ekf.correct()
        signals = ekf.results.tolist()
        if not signals[-1] < 1 or abs(self._forcings) >= LOST_AFTER_FORCINGS:
            signals = self._reset(reading, applied)
        self.signals = signals
        if self.rejecting or max(signals[self._ratios]) >= 1:
            self._follow_rejections(surging)
        elif self._forcings:
            self._calm_for += 1
            self._forcings *= self._calm_for < CALM_SCANS

    def _warm_up(self, reading: Reading, usable: list[bool]) -> None:
        """A fresh covariance knows nothing of how the states go together, and lets the first noise throw them about."""
        ekf, state = self.ekf, self.ekf.prior[: self.ekf.size].copy()
        ekf.measurements[:], ekf.gates[:] = reading.values, [FORCE if ok else SKIP for ok in usable]
        self._gates_plain = False
        for _ in range(WARM_UP_SCANS):
            ekf.correct()
            ekf.posterior[: ekf.size] = state
            ekf.predict()
            ekf.prior[: ekf.size] = state

    def _set_gates(self, usable: list[bool], surging: bool) -> None:
        limit = max(self._gate_scans, 1)
        for i, ok in enumerate(usable):
            self.ekf.gates[i] = SKIP if not ok else FORCE if surging or self._rejected_for[i] >= limit else self._gate
            if ok and self._rejected_for[i] == limit:
                self._give_way_to(i)
        for state in self._unobservable(usable):
            self._hold(state)

    def _give_way_to(self, sensor: int) -> None:
        """The sensor was rejected for the whole time limit, so it is the estimate that has to move."""
        ekf, covariance, state = self.ekf, self.ekf.prior_covariance(), self._state_of.get(sensor)
        moved = [place for place in (state, self._reading_of.get(sensor)) if place is not None]
        covariance[np.ix_(moved, moved)] += self.signals[self._innovations + sensor] ** 2
        # The map is the likely cause, and for a flow the valves' capacities too. Those are in doubt again.
        is_flow = sensor in self._flow_sensors
        causes = self._map_errors * (is_flow or (state is not None and state < len(self._config.model.states)))
        for cause in (*causes, *(self._capacities.values() if is_flow else ())):
            covariance[cause, cause] += ekf.initial_variance[cause]

    def _unobservable(self, usable: list[bool]) -> list[int]:
        """The states that the usable sensors cannot tell from others. They are held where they are."""
        flow_is_measured = any(usable[i] for i in self._flow_sensors)
        held = list(self._capacities.values()) if self._flow_sensors and not flow_is_measured else []
        for i, name in enumerate(self._sensors):
            if usable[i] or name not in self.ekf.disturbances:
                continue
            if name not in self._config.model.valves or not (flow_is_measured or i in self._validator.lost):
                held.append(self._state_of[i])
            elif not flow_is_measured:  # the pressure then tells the opening, if the map stays as it was
                held += self._map_errors
            elif name in self._capacities:
                held.append(self._capacities[name])
        return held

    def _reset(self, reading: Reading, applied: list[float]) -> list[float]:
        if self.on_map:
            self._alarms.pulse("estimator_reset")
            self._recovering_for = self._config.control.scans(RECOVERY_TIME)
        self.ekf.restart(self._first.guess(reading.values, self._validator.usable, applied))
        self.ekf.gates[:], self._forcings = SKIP, 0
        self._gates_plain = False
        self.ekf.correct()
        return self.ekf.results.tolist()

    def _follow_rejections(self, surging: bool) -> None:
        for i, ratio in enumerate(self.signals[self._ratios]):
            if ratio >= 1 and not self._rejected_for[i] and self.on_map and not surging:
                self._suspicion[i] = min(self._suspicion[i] + 1, 2 * IMPLAUSIBLE_REJECTIONS)
            self._rejected_for[i] = self._rejected_for[i] + 1 if ratio >= 1 else 0
            if self._required[i] and self._rejected_for[i] == max(self._gate_scans, 1) and not surging:
                direction, self._calm_for = 1 if self.signals[self._innovations + i] > 0 else -1, 0
                self._forcings = direction + self._forcings * (direction * self._forcings > 0)
        self.rejecting = any(self._rejected_for)

    def check_health(self, elapsed: int, *, running: bool) -> None:
        """Raise the filter's slow alarms; this can wait until the commands are out."""
        self._validator.compare_with(self.signals, on_map=self.on_map, running=running)
        if self._recovering_for:
            self._recovering_for = max(self._recovering_for - elapsed, 0)
        if self.on_map and abs(self._forcings) >= DOUBTFUL_FORCINGS:
            self._recovering_for = max(self._recovering_for, 1)
        if any(self._suspicion):
            for i, name in enumerate(self._sensors):
                self._suspicion[i] = max(self._suspicion[i] - elapsed * self._config.control.period, 0.0)
                if not 0 < self._suspicion[i] < IMPLAUSIBLE_REJECTIONS:
                    self._alarms.put(f"{name}_implausible", self._suspicion[i] > 0)
        mismatch = False
        for place, low, high in self._bounds:
            mismatch = mismatch or self.signals[place] < low or self.signals[place] > high
        if mismatch and running:
            self._alarms.pulse("model_mismatch")
