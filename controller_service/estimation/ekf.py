"""The extended Kalman filter's equations, as two CasADi functions on shared buffers."""

import math

import casadi as ca
import numpy as np

from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import Buffer, BufferedFunction, writer
from surgeline_core.physics.dynamics import substeps
from surgeline_core.physics.model import Expression, capacity_name
from surgeline_core.physics.sensor_lag import ramp_error_gain

# The gate widths that reject and that accept any measurement.
SKIP = 0.0
FORCE = np.inf
# In each scan, this share of a lagging transmitter's measurement variance is added to the variance of its state.
_READING_DRIFT = 0.01
# A sensor's noise is at least this share of its span, so that a noiseless sensor leaves the covariance regular.
_LEAST_NOISE = 1e-5
# A valve opening that is estimated from the flow includes the error of the valve's capacity. So it may go beyond full
# travel, up to this share of the capacity.
LARGEST_CAPACITY = 1.6


def _symmetric(matrix: Expression) -> Expression:
    return ca.triu2symm(ca.triu(ca.densify(matrix)))


def _power(matrix: Expression, exponent: int) -> Expression:
    if exponent == 1:
        return matrix
    half = _power(matrix, exponent // 2)
    return half @ half @ matrix if exponent % 2 else half @ half


def _valves_observable_by_flow(config: Config) -> set[str]:
    """Return the valves whose opening can be estimated from a measured flow, if their transmitter is absent or lost."""
    return set(config.line_valves).intersection(config.document.table["sensors"]) if config.measures_flow else set()


def _estimated_disturbances(config: Config) -> list[str]:
    """Return the disturbances that are states of the filter.

    One whose transmitter is not fitted stays nominal, because it could not be told from the others. A valve is the
    exception if the flow is measured. Its opening is then estimated, and its capacity is not.
    """
    absent = set(config.document.table["sensors"]) - set(config.sensors)
    valves = absent & _valves_observable_by_flow(config)
    absent = (absent - valves) | set(map(capacity_name, valves))
    return [name for name in config.disturbances if name in config.estimated and name not in absent]


def lag_state(sensor: str) -> str:
    """Return the name of the filter's state for what a lagging transmitter reads."""
    return f"{sensor}.reading"


class Ekf:
    """The filter. Its state z is the model's state, each estimated disturbance, then each lagging reading.

    The disturbances are random walks. Write `commands`, then `predict()` turns `posterior` into `prior`. Write
    `measurements` and `gates`, then `correct()` turns `prior` into `posterior`. Every value is in SI.

    Attributes:
        names: The name of each element of z. `low` and `high` are their bounds.
        prior: z and then its covariance, in one flat array. `posterior` has the same layout.
        set_commands, set_measurements: The quick way to write `commands` and `measurements`, one argument a value.
        gates: For each sensor, the largest innovation that is accepted, in standard deviations; or SKIP, or FORCE.
        results: After `correct()`: every signal of the model, each sensor's innovation, each sensor's test ratio, and
            last a health figure. A test ratio is 1 at `estimator.gate`. The health figure is below 1 unless the filter
            has diverged.
        derivative: dz/dt as a CasADi function of z and the commands. `transition` (z one period later), `signals`
            and `measured` (the expected readings) have the same arguments.
    """

    def __init__(self, config: Config) -> None:
        self._config = config
        self.disturbances = _estimated_disturbances(config)
        # A shorter lag has almost no effect between two scans, so it gets no state.
        shortest_lag = max(config.control.period / 2, config.estimator.substep)
        self.lagging = {name: sensor for name, sensor in config.sensors.items() if sensor.lag > shortest_lag}
        self.names = [*config.dynamics.state_names, *self.disturbances, *map(lag_state, self.lagging)]
        self.size = size = len(self.names)
        self._set_bounds()
        self._set_variances()

        z, u = ca.SX.sym("z", size), config.dynamics.u
        self._build_model(z, u)

        self.prior = np.zeros(size + size * size)
        self.posterior = np.zeros(size + size * size)
        self.commands = np.zeros(u.numel())
        self.gates = np.zeros(len(config.sensors))
        self.measurements = np.zeros(len(config.sensors))
        self.set_commands, self.set_measurements = writer(self.commands), writer(self.measurements)
        packed = ca.SX.sym("covariance", size * size)
        covariance = _symmetric(ca.reshape(packed, size, size))
        self._predict = self._prediction(z, u, packed, covariance)
        self._correct = self._correction(z, u, packed, covariance)
        self.predict = self._predict.run
        self.correct = self._correct.run
        self.results = self._correct.outputs[1]

    def _set_bounds(self) -> None:
        config, dynamics, lagging = self._config, self._config.dynamics, self.lagging.values()
        ranges = [config.sensors.get(name) or config.disturbances[name] for name in self.disturbances]
        self.low = np.array([*dynamics.low, *(r.min for r in ranges), *(s.min - s.span for s in lagging)])
        self.high = np.array([*dynamics.high, *(r.max for r in ranges), *(s.max + s.span for s in lagging)])
        for valve in _valves_observable_by_flow(config).intersection(self.disturbances):
            state = self.names.index(valve)
            self.high[state] = max(self.high[state], config.model.trim(valve).travel(LARGEST_CAPACITY))

    def _set_variances(self) -> None:
        """Set the diagonals of the initial covariance, of Q for one period, and of R."""
        config = self._config
        tuned = [config.estimated.get(name) for name in self.names]
        self.initial_variance = np.array([t.uncertainty**2 if t else 0.0 for t in tuned])
        self.process_variance = np.array([t.drift**2 * config.control.period if t else 0.0 for t in tuned])
        self.measurement_variance = [
            config.measurement_noise.get(name, max(sensor.deviation, _LEAST_NOISE * sensor.span)) ** 2
            for name, sensor in config.sensors.items()
        ]
        for name, variance in zip(config.sensors, self.measurement_variance, strict=True):
            if name in self.lagging:
                state = self.names.index(lag_state(name))
                self.initial_variance[state] = variance
                self.process_variance[state] = _READING_DRIFT * variance

    def _build_model(self, z: Expression, u: Expression) -> None:
        """Make `derivative`, `transition`, `signals` and `measured` from the plant's model."""
        config, dynamics, period = self._config, self._config.dynamics, self._config.control.period
        x = z[: len(dynamics.state_names)]
        d = ca.vertcat(
            ca.SX(0, 1),
            *(z[self.names.index(n)] if n in self.disturbances else s.nominal for n, s in config.disturbances.items()),
        )
        signals = dynamics.signals(x, u, d)
        later_x = dynamics.advance(x, u, d, period, config.estimator.substep)
        later_signals = dynamics.signals(later_x, u, d)

        # A random walk is expected to stay where it is.
        walks = z[x.numel() : self.size - len(self.lagging), 0]
        walk_rates = ca.SX(len(self.disturbances), 1)

        # A lagging transmitter reads y, with lag·dy/dt = value − y. This is solved exactly for a value that moves in a
        # straight line through the scan.
        readings = {name: signals[dynamics.index[name]] for name in config.sensors}
        reading_rates, later_readings = [], []
        for name, sensor in self.lagging.items():
            value, later_value = readings[name], later_signals[dynamics.index[name]]
            readings[name] = reading = z[self.names.index(lag_state(name))]
            decay = math.exp(-period / sensor.lag)
            ramp_error = ramp_error_gain(sensor.lag, period, decay) * (later_value - value)
            reading_rates.append((value - reading) / sensor.lag)
            later_readings.append(later_value + decay * (reading - value) - ramp_error)

        rates = ca.vertcat(dynamics.derivative(x, u, d), walk_rates, *reading_rates)
        self.derivative = ca.Function("derivative", [z, u], [rates])
        self.transition = ca.Function("transition", [z, u], [ca.vertcat(later_x, walks, *later_readings)])
        self.signals = ca.Function("signals", [z, u], [signals])
        self.measured = ca.Function("measured", [z, u], [ca.vertcat(*readings.values())])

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
        prior_covariance = _symmetric(transition @ covariance @ transition.T + ca.diag(self.process_variance))
        prior = ca.vertcat(self.transition(z, u), ca.vec(prior_covariance))
        inputs = [Buffer(ca.vertcat(z, packed), self.posterior), Buffer(u, self.commands)]
        return BufferedFunction(inputs, [Buffer(prior, self.prior)])

    def _correction(self, z: Expression, u: Expression, packed: Expression, covariance: Expression) -> BufferedFunction:
        measurements, gates = (ca.SX.sym(name, len(self.gates)) for name in ("measurements", "gates"))
        expected = self.measured(z, u)
        slopes = ca.jacobian(expected, z)
        shift = ca.SX(self.size, 1)  # of the state, by the updates so far
        innovations, ratios = [], []
        # The sensors' noises are independent, so one scalar update each is exact and needs no inverse:
        #     S = C·P·Cᵀ + R,  ν = y − h(z) − C·shift,  K = P·Cᵀ/S if |ν|/√S < gate, else 0,  shift += K·ν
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
        # The health figure grows with the state's distance from the middle of its range, and with the variances.
        health = ca.sumsqr((state - (self.low + span / 2)) / (2 * span)) / self.size
        health += ca.sum1(ca.fabs(ca.diag(covariance)) / span**2) / 100
        state = ca.fmin(ca.fmax(state, self.low), self.high)
        inputs = [Buffer(ca.vertcat(z, packed), self.prior), Buffer(u, self.commands)]
        inputs += [Buffer(measurements, self.measurements), Buffer(gates, self.gates)]
        posterior = Buffer(ca.vertcat(state, ca.vec(covariance)), self.posterior)
        return BufferedFunction(inputs, [posterior, ca.vertcat(self.signals(state, u), *innovations, *ratios, health)])

    def restart(self, state: np.ndarray) -> None:
        """Set the prior to this state, brought within its bounds, and to the initial covariance."""
        self.prior[: self.size] = np.clip(state, self.low, self.high)
        self.prior[self.size :] = np.diag(self.initial_variance).ravel()

    def hold(self, state: int) -> None:
        """Keep the next correction from moving an unmeasured state, by removing its correlation with all others.

        Its variance is kept, but it does not grow beyond the initial one.
        """
        covariance = self.prior_covariance()
        variance = min(covariance.item(state, state), self.initial_variance.item(state))
        covariance[state, :] = covariance[:, state] = 0.0
        covariance[state, state] = variance

    def prior_covariance(self) -> np.ndarray:
        """Return the prior's covariance as a matrix. It is a view, so writing to it changes the prior."""
        return self.prior[self.size :].reshape(self.size, self.size)
