"""Running the filter: gating with a time limit, coasting, and resets."""

import math

from controller_service.estimation.ekf import FORCE, SKIP, Ekf
from controller_service.estimation.first_estimate import FirstEstimate
from controller_service.estimation.validation import Validator
from controller_service.scan.reading import Reading
from controller_service.supervision.alarms import AlarmBoard
from surgeline_core.config.load import Config

# A sensor is implausible when it has been rejected this many separate times, less one for each second since.
IMPLAUSIBLE_REJECTIONS = 3.5
# An unmeasured disturbance beyond this share of its range, from nominal, no longer counts as model error.
MISMATCH_SHARE = 0.75
WARM_UP_SCANS = 20
# The filter has lost the plant once a required sensor has forced it the same way so many times, with no calm between.
LOST_AFTER_FORCINGS, CALM_SCANS = 10, 10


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
        self._map_errors = [place for place, name in enumerate(ekf.names) if name.startswith("head_error")]
        self._gate = config.estimator.gate
        self._gate_scans = round(config.estimator.gate_time / config.control.period)
        self._rejected_for = [0] * count
        self._suspicion = [0.0] * count
        self._required = [sensor.required for sensor in config.sensors.values()]
        self._forcings = self._calm_for = 0  # forcings count up or down, by their direction
        self._all_usable, self._gates_plain = [True] * count, False
        self._bounds = []
        for name in set(ekf.disturbances) - set(self._sensors):
            low, high, nominal = (getattr(config.disturbances[name], key) for key in ("min", "max", "nominal"))
            # A nominal value at one end of its range, such as a valve that is fully open, is no sign of trouble.
            ends = [nominal + MISMATCH_SHARE * (end - nominal) if end != nominal else end for end in (low, high)]
            self._bounds.append((config.dynamics.index[name], *ends))

    def forget(self) -> None:
        """Start afresh from the next good reading, as the plant may be anywhere by then."""
        self.ready = False

    def predict(self, applied: list[float]) -> None:
        self.ekf.commands[:] = applied
        if self.ready:
            self.ekf.predict()

    def correct(self, reading: Reading, applied: list[float], *, surging: bool) -> None:
        ekf, usable = self.ekf, self._validator.usable
        if not self.ready:
            if not self._validator.required_usable:
                return
            ekf.commands[:] = applied
            ekf.restart(self._first.fit(reading.values, usable, applied))
            self._warm_up(reading, usable)
            self.ready = True
        elif reading.elapsed > 1:
            for _ in range(min(reading.elapsed - 1, self._config.control.scans(0.02))):  # more would miss more scans
                ekf.posterior[:] = ekf.prior
                ekf.predict()
        ekf.measurements[:] = reading.values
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
        ekf = self.ekf
        for i, ok in enumerate(usable):
            overdue = surging or self._rejected_for[i] >= max(self._gate_scans, 1)
            ekf.gates[i] = SKIP if not ok else FORCE if overdue else self._gate
            state = self._state_of.get(i)
            if state is None:
                continue
            if ok and self._rejected_for[i] == max(self._gate_scans, 1):
                # The sensor has insisted for the whole time limit, so it is the estimate that has to move.
                ekf.prior_covariance()[state, state] += self.signals[self._innovations + i] ** 2
                if state < len(self._config.model.states):  # and the map is likely why, so its error is open again
                    for error in self._map_errors:
                        ekf.prior_covariance()[error, error] += ekf.initial_variance[error]
            elif not ok and self._sensors[i] in ekf.disturbances:
                # Nothing else can tell this disturbance from model error: hold it where it was.
                covariance = ekf.prior_covariance()
                covariance[state, :] = covariance[:, state] = 0.0

    def _reset(self, reading: Reading, applied: list[float]) -> list[float]:
        if self.on_map:
            self._alarms.pulse("estimator_reset")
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

    def judge(self, elapsed: int, *, running: bool) -> None:
        """Raise the filter's slow alarms; this can wait until the commands are out."""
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
