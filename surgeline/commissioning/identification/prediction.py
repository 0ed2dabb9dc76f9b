"""The model, driven by a log's commands and disturbances: what its sensors would have read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from surgeline.commissioning.identification.acting_inputs import after_deadband, before_lag, delayed, within_rates
from surgeline.commissioning.identification.run_log import RunLog, is_measurable
from surgeline.commissioning.identification.unknowns import Unknown, with_values
from surgeline_core.analysis.steady_state import steady_state
from surgeline_core.config.load import Config
from surgeline_core.errors import BadInputError
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.dynamics import substeps
from surgeline_core.physics.model import Expression, PlantModel
from surgeline_core.trace import Array

STEPS_PER_SCAN = 2
MAX_STEPS = 10  # between two samples; what is faster than that does not show in the log
START_DOUBT = 0.2  # of a state's typical size
TIMING_DOUBT = 0.5  # of a sample interval
PULL = 0.3  # of the way from the model's state to its measurement, at each sample
LONGEST_MOVE = 0.2  # of a state's typical size in one step; from a line's flat top the flow would leap off the map
_BLOCK = 256
_GAMMA = 1 / (2 + 2**0.5)


def _rosenbrock(rates: ca.Function, x: Expression, others: Sequence[Expression], step: Expression) -> Expression:
    """Shampine and Reichelt's second-order formula. It stays stable whatever parameters the fit tries.

    Its order holds with any matrix, so the rising side of a speed line is left out: that could make it singular.
    """

    def limited(move: Expression) -> Expression:
        return ca.fmin(ca.fmax(move, -LONGEST_MOVE), LONGEST_MOVE)

    slope, jacobian = rates(x, *others)
    matrix = ca.SX.eye(x.numel()) - _GAMMA * step * (jacobian - ca.diag(ca.fmax(ca.diag(jacobian), 0)))
    first = limited(ca.solve(matrix, step * slope))
    return x + limited(ca.solve(matrix, step * rates(x + first / 2, *others)[0] - first) + first)


def _model_with(config: Config, values: Mapping[str, Expression]) -> PlantModel:
    hardware = config.model.hardware
    valves = {name: with_values(valve, values, f"valves.{name}.") for name, valve in hardware.valves.items()}
    try:
        return type(config.model)(with_values(config.model.parameters, values)).equip(replace(hardware, valves=valves))
    except (TypeError, ValueError, RuntimeError):  # the model does arithmetic of its own on it, which needs a number
        names = ", ".join(key.removeprefix("parameters.") for key in values if key.startswith("parameters."))
        raise BadInputError(f"--fit: the {config.model_name} model cannot vary one of {names}") from None


class Predictor:
    """`predict(z)` takes the unknowns, then the errors of the first state, then the timing of the measured inputs.

    A step in a measured input fell somewhere between two samples. That moment is fitted too, as it would otherwise
    pass for a difference in volume.
    """

    def __init__(self, config: Config, log: RunLog, unknowns: Sequence[Unknown]) -> None:
        self._config, self._log, self._unknowns, self.notes = config, log, unknowns, list[str]()
        self._commanded = [name for name in config.actuators if f"Commands.{name}" in log.columns]
        self._lagged = [name for name in self._commanded if config.actuators[name].lag > 0]
        self._states = [*(state.name for state in config.model.states), *self._lagged]
        self._sources = self._find_sources()
        inputs = {*self._sources, *config.disturbances} - set(self._lagged)
        self.sensors = [n for n in config.model.signals if f"Sensors.{n}" in log.columns and n not in inputs]
        self._sensor_lags = {name: lag for name in self.sensors if (lag := self._lag_of(name))}
        self.size = len(unknowns) + len(self._states) + 1
        places = [config.dynamics.state_names.index(name) for name in self._states]
        self._scale = np.abs(config.dynamics.typical[places])
        self._bounds = config.dynamics.low[places] / self._scale, config.dynamics.high[places] / self._scale
        self._inputs = np.column_stack([self._input(name, tag) for name, tag in self._sources.items()])
        self._first = self._first_state() / self._scale
        self._block = self._build()
        self.least_margin = np.inf  # in the last prediction
        self.set_mode(held=True, pulled=False)

    def _find_sources(self) -> dict[str, str]:
        """The column behind each input of the model."""
        config, sources = self._config, {}
        for name in (*config.actuators, *config.disturbances):
            groups = ("Commands", "Sensors") if name in config.actuators else ("Sensors", "Disturbances")
            if tag := self._log.first_of(*(f"{group}.{name}" for group in groups)):
                sources[name] = tag
            elif is_measurable(config, name):
                assumed = config.model.signals[name].dimension.show(self._resting(name))
                self.notes.append(f"The log has no {name}; it is taken to stay at {assumed}.")
        return sources

    def _lag_of(self, signal: str) -> float:
        sensor = self._config.sensors.get(signal)
        return sensor.lag if sensor else 0.0

    def _input(self, name: str, tag: str) -> Array:
        """What acted on the plant, but for a dead time, which may be one of the unknowns."""
        time, values = self._log.time, self._log.filled(tag)
        if name in self._commanded:
            actuator = self._config.actuators[name]
            values = after_deadband(values, actuator)
            return within_rates(time, values, actuator) if actuator.fall_rate and not actuator.lag else values
        lag = self._lag_of(name) if tag.startswith("Sensors.") else 0.0
        return before_lag(time, values, lag) if lag else values

    def _delays(self, z: Array) -> dict[str, float]:
        """From each command in the log to its first effect in the log."""
        config = self._config
        values = {unknown.key: float(unknown.value(z[i])) for i, unknown in enumerate(self._unknowns)}
        # On average, a command waits half a cycle of the PLC, and a reading is half a cycle old.
        waiting = max(config.io.cycle - config.control.period, 0.0)
        return {
            name: waiting + values.get(f"actuators.{name}.dead_time", config.actuators[name].dead_time)
            for name in self._commanded
        }

    def _resting(self, name: str) -> float:
        config = self._config
        return config.actuators[name].min if name in config.actuators else config.disturbances[name].nominal

    def _first_state(self) -> Array:
        """What the sensors say, and for the rest the steady state of the first inputs."""
        config, log = self._config, self._log
        given = dict(zip(self._sources, self._inputs[0].tolist(), strict=True))
        commands = {name: given.get(name, self._resting(name)) for name in config.actuators}
        try:
            values = steady_state(config, config.dynamics, given, commands, {}).signals
        except ValueError:
            values = {state.name: state.typical for state in config.model.states} | commands
        values |= {name: float(log.filled(f"Sensors.{name}")[0]) for name in self.sensors}
        return np.array([values[name] for name in self._states])

    def _equations(self) -> tuple[ca.Function, ca.Function]:
        """Rates with their Jacobian, and readings with the surge margin, from scaled states, inputs and unknowns."""
        config, keys = self._config, [unknown.key for unknown in self._unknowns]
        x, inputs, theta = (ca.SX.sym("s", len(names)) for names in (self._states, self._sources, keys))
        values = {key: theta[i] for i, key in enumerate(keys)}
        given = {name: inputs[i] for i, name in enumerate(self._sources)}
        named = {
            name: given.get(name, values.get(f"disturbances.{name}.nominal", self._resting(name)))
            for name in (*config.actuators, *config.disturbances)
        }
        named |= {name: x[i] * self._scale[i] for i, name in enumerate(self._states)}
        derivatives, outputs = map(dict, _model_with(config, values).equipped_equations(named))
        for name in self._lagged:
            actuator = config.actuators[name]
            rate = (given[name] - named[name]) / values.get(f"actuators.{name}.lag", actuator.lag)
            rise = values.get(f"actuators.{name}.rate", actuator.rate)
            fall = values.get(f"actuators.{name}.fall_rate", actuator.fall_rate or rise)
            derivatives[name] = ca.fmin(ca.fmax(rate, -fall), rise)
        rates = ca.vertcat(*(derivatives[name] for name in self._states)) / self._scale
        margin = ca.mmin(ca.vertcat(*(outputs[machine.signal("surge_margin")] for machine in config.model.machines)))
        readings = ca.vertcat(*((named | outputs)[name] for name in self.sensors), margin)
        arguments = [x, inputs, theta]
        return (
            ca.Function("rates", arguments, [rates, ca.jacobian(rates, x)], {"cse": True}),
            ca.Function("readings", arguments, [readings]),
        )

    def _build(self) -> BufferedFunction:
        """From one sample to the next, repeated over a block of them."""
        rates, readings = self._equations()
        x, z, interval = ca.SX.sym("x", len(self._states)), ca.SX.sym("z", self.size), ca.SX.sym("interval")
        level, change = (ca.SX.sym(name, len(self._sources)) for name in ("level", "change"))
        target, pull = (ca.SX.sym(name, x.numel()) for name in ("target", "pull"))
        row = ca.vertcat(interval, level, change, target, pull)
        theta = ca.vertcat(*(unknown.value(z[i]) for i, unknown in enumerate(self._unknowns)))
        shift = TIMING_DOUBT * z[-1] * ca.DM([tag.startswith("Sensors.") for tag in self._sources.values()])
        steps = min(substeps(STEPS_PER_SCAN * self._log.interval, 1.01 * self._config.control.period), MAX_STEPS)
        # What each lagging transmitter reads, less the true value.
        behind = {name: ca.SX.sym(name) for name in self._sensor_lags}
        as_read = x + ca.vertcat(*(behind.get(name, 0) for name in self._states)) / self._scale
        later = start = x + pull * (target - as_read)
        for k in range(steps):
            later = _rosenbrock(rates, later, [level + ((k + 0.5) / steps + shift) * change, theta], interval / steps)
            later = ca.fmin(ca.fmax(later, self._bounds[0]), self._bounds[1])
        before, read = readings(start, level, theta), readings(later, level + change, theta)
        for name, lag in self._sensor_lags.items():
            # de/dt = −e/lag − dy/dt, for a true value y that moves in a straight line
            i, decay = self.sensors.index(name), ca.exp(-interval / lag)
            error = decay * behind[name] - lag / interval * (1 - decay) * (read[i] - before[i])
            later = ca.vertcat(later, error)
            read[i] += error
        state = ca.vertcat(x, *behind.values())
        sample = ca.Function("sample", [state, z, row], [later, read], {"cse": True})
        arguments = [ca.MX.sym("x", state.numel()), ca.MX.sym("z", self.size), ca.MX.sym("rows", row.numel(), _BLOCK)]
        states, read = sample.mapaccum("block", _BLOCK, {"base": _BLOCK})(*arguments)
        return BufferedFunction(arguments, [states[:, -1], read])

    def set_mode(self, *, held: bool, pulled: bool) -> None:
        """`held`: a command stays until the next sample, as in the controller's own log, rather than moving on.

        `pulled`: the measurements keep the model's states near them, so that an unstable plant can be followed.
        """
        self._held, self._pulled = held, pulled
        self._lay_out_rows(self._delays(np.zeros(self.size)))

    def _lay_out_rows(self, delays: dict[str, float]) -> None:
        log, absent = self._log, np.full(len(self._log.time), np.nan)
        self._row_delays, acting = delays, self._inputs.copy()
        for i, name in enumerate(self._sources):
            if delays.get(name):
                acting[:, i] = delayed(log.time, acting[:, i], delays[name])
        moves = [tag.startswith("Sensors.") or not self._held for tag in self._sources.values()]
        targets = np.column_stack(
            [absent if name in self._lagged else log.columns.get(f"Sensors.{name}", absent) for name in self._states]
        )[:-1]
        inputs = [np.diff(log.time), acting[:-1], np.diff(acting, axis=0) * moves]
        pulls = PULL * self._pulled * ~np.isnan(targets)
        rows = np.column_stack([*inputs, np.nan_to_num(targets) / self._scale, pulls])
        self._rows = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)), mode="edge").reshape(-1, _BLOCK * rows.shape[1])

    def predict(self, z: Array) -> Array:
        """One row for each sample but the first, and one column for each of `sensors`."""
        if (delays := self._delays(z)) != self._row_delays:
            self._lay_out_rows(delays)
        block, readings = self._block, np.empty((len(self._rows), _BLOCK * (len(self.sensors) + 1)))
        state, parameters, rows = block.inputs
        first = self._first + START_DOUBT * z[len(self._unknowns) : -1]
        state[:], parameters[:] = np.pad(first, (0, len(self._sensor_lags))), z
        for inputs, outputs in zip(self._rows, readings, strict=True):
            rows[:] = inputs
            block.run()
            state[:], outputs[:] = block.outputs
        readings = readings.reshape(-1, len(self.sensors) + 1)[: len(self._log.time) - 1]
        self.least_margin = float(readings[len(readings) // 100 :, -1].min())  # the first state is only a guess
        return readings[:, :-1]
