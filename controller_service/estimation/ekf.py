"""The extended Kalman filter's equations, as two CasADi functions on shared buffers."""

import math

import casadi as ca
import numpy as np

from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.dynamics import substeps
from surgeline_core.physics.model import Expression, capacity_name

SKIP, FORCE = 0.0, np.inf  # gate widths that refuse and that accept any measurement
_READING_DRIFT = 0.01  # of a lagging transmitter's variance, added to that of its state in each scan
_LEAST_NOISE = 1e-5  # of a sensor's span, so that a noiseless sensor leaves the covariance regular
# An opening that accounts for the valve's capacity too may go beyond full travel, up to this share of the capacity.
LARGEST_CAPACITY = 1.6


def _symmetric(matrix: Expression) -> Expression:
    return ca.triu2symm(ca.triu(ca.densify(matrix)))


def _power(matrix: Expression, exponent: int) -> Expression:
    if exponent == 1:
        return matrix
    half = _power(matrix, exponent // 2)
    return half @ half @ matrix if exponent % 2 else half @ half


def _valves_told_by_flow(config: Config) -> set[str]:
    """Those whose opening the filter can take from a measured flow, if their own transmitter is absent or lost."""
    return set(config.line_valves).intersection(config.document.table["sensors"]) if config.measures_flow else set()


def _estimated_disturbances(config: Config) -> list[str]:
    """Without its transmitter a disturbance stays nominal, as nothing else could tell it apart.

    A valve is the exception, if the flow is measured. Its opening then accounts for its capacity too.
    """
    absent = set(config.document.table["sensors"]) - set(config.sensors)
    valves = absent & _valves_told_by_flow(config)
    absent = (absent - valves) | set(map(capacity_name, valves))
    return [name for name in config.disturbances if name in config.estimated and name not in absent]


def lag_state(sensor: str) -> str:
    """The name of the filter's state for what a lagging transmitter reads."""
    return f"{sensor}.reading"


class Ekf:
    """The filter's state is the model's, each estimated disturbance as a random walk, then each lagging reading.

    `predict()` turns `posterior` into `prior`, and `correct()` does the reverse. Each is the state followed by the
    covariance, in one flat array.
    """

    def __init__(self, config: Config) -> None:
        self._config, dynamics = config, config.dynamics
        period, self.disturbances = config.control.period, _estimated_disturbances(config)
        shortest_lag = max(period / 2, config.estimator.substep)  # a shorter one hardly shows between two scans
        self.lagging = {name: sensor for name, sensor in config.sensors.items() if sensor.lag > shortest_lag}
        self.names = [*dynamics.state_names, *self.disturbances, *map(lag_state, self.lagging)]
        self.size = size = len(self.names)
        ranges = [config.sensors.get(name) or config.disturbances[name] for name in self.disturbances]
        self.low = np.array([*dynamics.low, *(r.min for r in ranges), *(s.min - s.span for s in self.lagging.values())])
        self.high = np.array(
            [*dynamics.high, *(r.max for r in ranges), *(s.max + s.span for s in self.lagging.values())]
        )
        for valve in _valves_told_by_flow(config).intersection(self.disturbances):
            place = self.names.index(valve)
            self.high[place] = max(self.high[place], config.model.trim(valve).travel(LARGEST_CAPACITY))
        tuned = [config.estimated.get(name) for name in self.names]
        self.initial_variance = np.array([t.uncertainty**2 if t else 0.0 for t in tuned])
        self.process_variance = np.array([t.drift**2 * period if t else 0.0 for t in tuned])
        self.measurement_variance = [
            config.measurement_noise.get(name, max(sensor.deviation, _LEAST_NOISE * sensor.span)) ** 2
            for name, sensor in config.sensors.items()
        ]
        for name, variance in zip(config.sensors, self.measurement_variance, strict=True):
            if name in self.lagging:
                place = self.names.index(lag_state(name))
                self.initial_variance[place], self.process_variance[place] = variance, _READING_DRIFT * variance

        z, u = ca.SX.sym("z", size), dynamics.u
        x = z[: len(dynamics.state_names)]
        d = ca.vertcat(
            ca.SX(0, 1),
            *(z[self.names.index(n)] if n in self.disturbances else s.nominal for n, s in config.disturbances.items()),
        )
        held = ca.SX(len(self.disturbances), 1)
        signals = dynamics.signals(x, u, d)
        later = dynamics.advance(x, u, d, period, config.estimator.substep)
        later_signals, walks = dynamics.signals(later, u, d), z[x.numel() : size - len(self.lagging), 0]
        readings = {name: signals[dynamics.index[name]] for name in config.sensors}
        reading_rates, later_readings = [], []
        for name, sensor in self.lagging.items():
            # τ·dy/dt = value − y, solved for a value that moves in a straight line through the scan
            value, readings[name] = readings[name], z[self.names.index(lag_state(name))]
            later_value, decay = later_signals[dynamics.index[name]], math.exp(-period / sensor.lag)
            ramp_lag = sensor.lag / period * (1 - decay) * (later_value - value)
            reading_rates.append((value - readings[name]) / sensor.lag)
            later_readings.append(later_value + decay * (readings[name] - value) - ramp_lag)
        rates = ca.vertcat(dynamics.derivative(x, u, d), held, *reading_rates)
        self.derivative = ca.Function("derivative", [z, u], [rates])
        self.transition = ca.Function("transition", [z, u], [ca.vertcat(later, walks, *later_readings)])
        self.signals = ca.Function("signals", [z, u], [signals])
        self.measured = ca.Function("measured", [z, u], [ca.vertcat(*readings.values())])

        self.prior, self.posterior = np.zeros(size + size * size), np.zeros(size + size * size)
        self.commands = np.zeros(u.numel())
        self.gates = np.zeros(len(config.sensors))
        self.measurements = np.zeros(len(config.sensors))
        packed = ca.SX.sym("covariance", size * size)
        covariance = _symmetric(ca.reshape(packed, size, size))
        self._predict = self._prediction(z, u, packed, covariance)
        self._correct = self._correction(z, u, packed, covariance)
        self.predict, self.correct = self._predict.run, self._correct.run
        # After correct(): every signal of the model, each sensor's innovation and test ratio, and a health figure.
        self.results = self._correct.outputs[1]

    def _prediction(self, z: Expression, u: Expression, packed: Expression, covariance: Expression) -> BufferedFunction:
        period = self._config.control.period
        count = substeps(period, self._config.estimator.substep)
        # Φ = (I + Ah + (Ah)²/2 + (Ah)³/6 + (Ah)⁴/24)ⁿ: what n Runge-Kutta steps do to the model linearised at z.
        scaled = ca.jacobian(self.derivative(z, u), z) * (period / count)
        identity = one_step = ca.SX.eye(self.size)
        for order in (4, 3, 2, 1):
            one_step = identity + (scaled / order) @ one_step
        transition = _power(one_step, count)
        # P⁻ = Φ·P·Φᵀ + Q
        spread = _symmetric(transition @ covariance @ transition.T + ca.diag(self.process_variance))
        prior = ca.vertcat(self.transition(z, u), ca.vec(spread))
        buffers = [self.posterior, self.commands], [self.prior]
        return BufferedFunction([ca.vertcat(z, packed), u], [prior], *buffers)

    def _correction(self, z: Expression, u: Expression, packed: Expression, covariance: Expression) -> BufferedFunction:
        measurements, gates = (ca.SX.sym(name, len(self.gates)) for name in ("measurements", "gates"))
        expected = self.measured(z, u)
        slopes = ca.jacobian(expected, z)
        shift, innovations, ratios = ca.SX(self.size, 1), [], []
        # The sensors' noises are independent, so one scalar update each is exact and needs no inverse.
        for i, noise in enumerate(self.measurement_variance):
            row = slopes[i, :]
            cross = covariance @ row.T
            variance = row @ cross + noise
            innovation = ca.if_else(gates[i] > 0, measurements[i] - expected[i] - row @ shift, 0)
            deviations = ca.fabs(innovation) / ca.sqrt(variance)
            gain = cross * ((deviations < gates[i]) / variance)
            shift = shift + gain * innovation
            # Joseph form, P = (I − KC)·P·(I − KC)ᵀ + K·R·Kᵀ, multiplied out for one row C.
            reduced = covariance - gain @ cross.T
            covariance = _symmetric(reduced + (gain * noise - reduced @ row.T) @ gain.T)
            innovations.append(innovation)
            ratios.append(deviations / self._config.estimator.gate)
        state = z + shift
        span = self.high - self.low
        # Below 1 while the estimate is sane; NaN or large once it has diverged.
        health = ca.sumsqr((state - (self.low + span / 2)) / (2 * span)) / self.size
        health += ca.sum1(ca.fabs(ca.diag(covariance)) / span**2) / 100
        state = ca.fmin(ca.fmax(state, self.low), self.high)
        return BufferedFunction(
            [ca.vertcat(z, packed), u, measurements, gates],
            [ca.vertcat(state, ca.vec(covariance)), ca.vertcat(self.signals(state, u), *innovations, *ratios, health)],
            [self.prior, self.commands, self.measurements, self.gates],
            [self.posterior],
        )

    def restart(self, state: np.ndarray) -> None:
        self.prior[: self.size] = np.clip(state, self.low, self.high)
        self.prior[self.size :] = np.diag(self.initial_variance).ravel()

    def prior_covariance(self) -> np.ndarray:
        """A view that can be written to."""
        return self.prior[self.size :].reshape(self.size, self.size)
