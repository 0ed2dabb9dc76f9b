"""Simulating the model under a log's commands and disturbances, to predict what the sensors read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from surgeline.commissioning.identification.acting_inputs import after_deadband, delayed, undo_lag, within_rates
from surgeline.commissioning.identification.run_log import RunLog, is_measurable
from surgeline.commissioning.identification.trim_family import trim_with
from surgeline.commissioning.identification.unknowns import Unknown, with_values
from surgeline_core.analysis.steady_state import steady_state
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.kernels.buffered import BufferedRecurrence
from surgeline_core.physics.dynamics import substeps
from surgeline_core.physics.model import Expression, PlantModel
from surgeline_core.physics.sensor_lag import ramp_error_gain
from surgeline_core.trace import Array

STEPS_PER_SCAN = 2  # integration steps in each control period
MAX_STEPS = 10  # integration steps between two samples; faster dynamics do not show in the log
START_PRIOR = 0.2  # the prior standard deviation of the initial state, as a share of each state's typical size
TIMING_PRIOR = 0.5  # the prior standard deviation of the measured inputs' timing, in sample intervals
# With feedback, each sample moves the model's state by this share of the way to its measurement.
OBSERVER_GAIN = 0.3
# The largest change of a state in one step, as a share of its typical size. Without this limit, the flow could jump
# from the flat top of a speed line to far outside the map.
MAX_STATE_CHANGE = 0.2
_BLOCK = 256  # samples that one run of the kernel simulates
_GAMMA = 1 / (2 + 2**0.5)


def _rosenbrock(rates: ca.Function, x: Expression, others: Sequence[Expression], step: Expression) -> Expression:
    """Integrate over `step`, in s, with Shampine and Reichelt's second-order Rosenbrock formula.

    It stays stable whatever parameters the fit tries. `rates(x, *others)` gives dx/dt = f(x) and its Jacobian J.
    """

    def limited(change: Expression) -> Expression:
        return ca.fmin(ca.fmax(change, -MAX_STATE_CHANGE), MAX_STATE_CHANGE)

    slope, jacobian = rates(x, *others)
    # W = I − γ·h·J. Positive terms on J's diagonal, as on the rising side of a speed line, could make W singular.
    # They are left out, which is allowed because the formula keeps its order with any matrix J.
    matrix = ca.SX.eye(x.numel()) - _GAMMA * step * (jacobian - ca.diag(ca.fmax(ca.diag(jacobian), 0)))
    # k = W⁻¹·h·f(x)
    first = limited(ca.solve(matrix, step * slope))
    # x_next = x + W⁻¹·(h·f(x + k/2) − k) + k
    return x + limited(ca.solve(matrix, step * rates(x + first / 2, *others)[0] - first) + first)


def _model_with(config: Config, values: Mapping[str, Expression]) -> PlantModel:
    """Build the config's model with symbols in place of the settings in `values`, which is keyed by dotted key."""
    hardware = config.model.hardware
    valves = {
        name: with_values(valve, {**values, **trim_with(name, values)}, f"valves.{name}.")
        for name, valve in hardware.valves.items()
    }
    try:
        return type(config.model)(with_values(config.model.parameters, values)).equip(replace(hardware, valves=valves))
    except (TypeError, ValueError, RuntimeError):  # the model uses a parameter in a way that needs a plain number
        names = ", ".join(key.removeprefix("parameters.") for key in values if key.startswith("parameters."))
        raise BadInputError(f"--fit: the {config.model_name} model cannot vary one of {names}") from None


class _CommandPath(NamedTuple):
    delay: float  # from a command in the log to its first effect in the log, in s
    deadband: float  # in the command's SI unit


class Predictor:
    """Predicts a log's sensor readings for given values of the unknowns.

    The vector z that `predict` takes has three parts. Each entry counts in prior standard deviations from 0:

    1. One entry for each unknown.
    2. One entry for each state: the error of its initial value.
    3. One entry for the timing of the measured inputs. A step in such an input happened at an unknown moment between
       two samples. If that moment were not fitted, its effect would be mistaken for a difference in volume.

    Attributes:
        sensors: The signals that are predicted: those that the log measures, except the model's inputs.
        size: The length of z.
        least_margin: The least surge margin in the last prediction, as a share of 1.
        notes: Remarks for the user on inputs that the log lacks.
    """

    def __init__(self, config: Config, log: RunLog, unknowns: Sequence[Unknown]) -> None:
        self._config = config
        self._log = log
        self._unknowns = unknowns
        self.notes: list[str] = []

        # An actuator that has a logged command and a lag is a state. Any other actuator is an input.
        self._commanded = [name for name in config.actuators if f"Commands.{name}" in log.columns]
        self._lagged = [name for name in self._commanded if config.actuators[name].lag > 0]
        self._states = [*(state.name for state in config.model.states), *self._lagged]
        self._input_tags = self._find_input_tags()
        inputs = {*self._input_tags, *config.disturbances} - set(self._lagged)
        self.sensors = [n for n in config.model.signals if f"Sensors.{n}" in log.columns and n not in inputs]
        self._sensor_lags = {name: lag for name in self.sensors if (lag := self._sensor_lag(name))}
        self.size = len(unknowns) + len(self._states) + 1

        # The simulation works on states that are divided by their typical size.
        indices = [config.dynamics.state_names.index(name) for name in self._states]
        self._scale = np.abs(config.dynamics.typical[indices])
        self._low = config.dynamics.low[indices] / self._scale
        self._high = config.dynamics.high[indices] / self._scale

        self._inputs = np.column_stack([self._logged_input(name, tag) for name, tag in self._input_tags.items()])
        self._past_deadband = lru_cache(maxsize=4 * len(self._commanded))(self._commands_past_deadband)
        self._initial_state = self._guess_initial_state() / self._scale
        self._block = BufferedRecurrence(self._sample_function(), _BLOCK)
        self.least_margin = np.inf
        self.set_mode(hold_commands=True, feedback=False)

    def _find_input_tags(self) -> dict[str, str]:
        """Return the log's column for each input of the model, and add a note for each input that it lacks."""
        config = self._config
        tags = {}
        for name in (*config.actuators, *config.disturbances):
            groups = ("Commands", "Sensors") if name in config.actuators else ("Sensors", "Disturbances")
            if tag := self._log.first_of(*(f"{group}.{name}" for group in groups)):
                tags[name] = tag
            elif is_measurable(config, name):
                assumed = config.model.signals[name].dimension.show(self._default_input(name))
                self.notes.append(f"The log has no {name}; it is taken to stay at {assumed}.")
        return tags

    def _sensor_lag(self, signal: str) -> float:
        sensor = self._config.sensors.get(signal)
        return sensor.lag if sensor else 0.0

    def _logged_input(self, name: str, tag: str) -> Array:
        """Return an input without its transmitter's lag. A command's path is applied later, as it may be an unknown."""
        values = self._log.filled(tag)
        lag = self._sensor_lag(name) if tag.startswith("Sensors.") else 0.0
        return undo_lag(self._log.time, values, lag) if lag else values

    def _commands_past_deadband(self, name: str, deadband: float) -> Array:
        actuator = self._config.actuators[name].model_copy(update={"deadband": deadband})
        values = after_deadband(self._log.filled(self._input_tags[name]), actuator)
        return within_rates(self._log.time, values, actuator) if actuator.fall_rate and not actuator.lag else values

    def _paths(self, z: Array) -> dict[str, _CommandPath]:
        """Return the path of each logged command, with the values at z."""
        config = self._config
        values = {unknown.key: float(unknown.value(z[i])) for i, unknown in enumerate(self._unknowns)}
        # On average, a command waits half a cycle of the PLC, and a reading is half a cycle old.
        waiting = max(config.io.cycle - config.control.period, 0.0)
        return {
            name: _CommandPath(
                delay=waiting + values.get(f"actuators.{name}.dead_time", config.actuators[name].dead_time),
                deadband=max(values.get(f"actuators.{name}.deadband", config.actuators[name].deadband), 0.0),
            )
            for name in self._commanded
        }

    def _default_input(self, name: str) -> float:
        """Return the value that is assumed for an input that the log lacks."""
        config = self._config
        return config.actuators[name].min if name in config.actuators else config.disturbances[name].nominal

    def _guess_initial_state(self) -> Array:
        """Take each measured state from its first reading, and the others from the steady state of the first inputs."""
        config, log = self._config, self._log
        given = dict(zip(self._input_tags, self._inputs[0].tolist(), strict=True))
        commands = {name: given.get(name, self._default_input(name)) for name in config.actuators}
        try:
            values = steady_state(config, config.dynamics, given, commands, {}).signals
        except ValueError:
            values = {state.name: state.typical for state in config.model.states} | commands
        values |= {name: float(log.filled(f"Sensors.{name}")[0]) for name in self.sensors}
        return np.array([values[name] for name in self._states])

    def _equations(self) -> tuple[ca.Function, ca.Function]:
        """Build the model's two functions. Both take the scaled states, the inputs and the unknowns' values.

        Returns:
            `rates`, which gives the scaled dx/dt and its Jacobian, and `readings`, which gives the true value of each
            of `sensors` and then the least surge margin of the machines.
        """
        config = self._config
        keys = [unknown.key for unknown in self._unknowns]
        x = ca.SX.sym("x", len(self._states))
        inputs = ca.SX.sym("inputs", len(self._input_tags))
        theta = ca.SX.sym("theta", len(keys))
        values = {key: theta[i] for i, key in enumerate(keys)}
        given = {name: inputs[i] for i, name in enumerate(self._input_tags)}
        named = {
            name: given.get(name, values.get(f"disturbances.{name}.nominal", self._default_input(name)))
            for name in (*config.actuators, *config.disturbances)
        }
        named |= {name: x[i] * self._scale[i] for i, name in enumerate(self._states)}
        derivatives, outputs = map(dict, _model_with(config, values).equipped_equations(named))
        for name in self._lagged:
            actuator = config.actuators[name]
            # d(position)/dt = (command − position) / lag, within the rate limits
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

    def _integrate(
        self,
        rates: ca.Function,
        x: Expression,
        theta: Expression,
        inputs_at: Callable[[float], Expression],
        interval: Expression,
    ) -> Expression:
        """Integrate the scaled states over one sample interval. `inputs_at` takes a share of that interval."""
        steps = min(substeps(STEPS_PER_SCAN * self._log.interval, 1.01 * self._config.control.period), MAX_STEPS)
        start, *others = rates.sx_in()
        duration = ca.SX.sym("duration")
        end = ca.fmin(ca.fmax(_rosenbrock(rates, start, others, duration), self._low), self._high)
        # As a function of its own, the step is compiled only once.
        step = ca.Function("step", [start, *others, duration], [end], {"cse": True, "never_inline": True})
        for k in range(steps):
            x = step(x, inputs_at((k + 0.5) / steps), theta, interval / steps)
        return x

    def _sample_function(self) -> ca.Function:
        """Build the function from one sample to the next: (state, z, row) → (next state, readings).

        The state holds the scaled states, and then the error of each lagging transmitter: its reading minus the true
        value. `_build_rows` describes the row.
        """
        rates, readings = self._equations()
        x = ca.SX.sym("x", len(self._states))
        lag_errors = {name: ca.SX.sym(name) for name in self._sensor_lags}
        z = ca.SX.sym("z", self.size)
        interval = ca.SX.sym("interval")
        inputs = ca.SX.sym("inputs", len(self._input_tags))
        input_changes = ca.SX.sym("input_changes", len(self._input_tags))
        measured = ca.SX.sym("measured", x.numel())
        gains = ca.SX.sym("gains", x.numel())
        theta = ca.vertcat(*(unknown.value(z[i]) for i, unknown in enumerate(self._unknowns)))

        # Feedback: x ← x + gain·(measurement − the model's reading)
        model_reading = x + ca.vertcat(*(lag_errors.get(name, 0) for name in self._states)) / self._scale
        start = x + gains * (measured - model_reading)

        is_measured = ca.DM([tag.startswith("Sensors.") for tag in self._input_tags.values()])
        time_shift = TIMING_PRIOR * z[-1] * is_measured
        end = self._integrate(
            rates, start, theta, lambda share: inputs + (share + time_shift) * input_changes, interval
        )

        true_at_start = readings(start, inputs, theta)
        predicted = readings(end, inputs + input_changes, theta)
        next_lag_errors = []
        fitted = {unknown.key: theta[i] for i, unknown in enumerate(self._unknowns)}
        for name, configured in self._sensor_lags.items():
            lag = fitted.get(f"sensors.{name}.lag", configured)
            # The exact solution of de/dt = −e/lag − dy/dt, for a true value y that moves in a straight line
            i = self.sensors.index(name)
            decay = ca.exp(-interval / lag)
            error = decay * lag_errors[name] - ramp_error_gain(lag, interval, decay) * (predicted[i] - true_at_start[i])
            next_lag_errors.append(error)
            predicted[i] += error

        state = ca.vertcat(x, *lag_errors.values())
        row = ca.vertcat(interval, inputs, input_changes, measured, gains)
        results = [ca.densify(ca.vertcat(end, *next_lag_errors)), ca.densify(predicted)]
        return ca.Function("sample", [state, z, row], results, {"cse": True})

    def set_mode(self, *, hold_commands: bool, feedback: bool) -> None:
        """Choose how the following predictions simulate.

        Args:
            hold_commands: Each command stays constant until the next sample, as in the controller's own log.
                Otherwise it moves in a straight line to the next.
            feedback: The measurements correct the model's states at each sample, as in an observer. This lets the
                model follow an unstable plant.
        """
        self._hold_commands = hold_commands
        self._observer_gain = OBSERVER_GAIN if feedback else 0.0
        self._build_rows(self._paths(np.zeros(self.size)))

    def _build_rows(self, paths: dict[str, _CommandPath]) -> None:
        """Arrange the log as the rows that `_sample_function` takes, with each command passed through its path.

        A row holds the interval to the next sample, the inputs, their changes over that interval, the scaled
        measurements of the states, and the feedback gain of each state.
        """
        log = self._log
        inputs = self._inputs.copy()
        for i, name in enumerate(self._input_tags):
            if path := paths.get(name):
                inputs[:, i] = delayed(log.time, self._past_deadband(name, path.deadband), path.delay)
        is_interpolated = [tag.startswith("Sensors.") or not self._hold_commands for tag in self._input_tags.values()]
        input_changes = np.where(is_interpolated, np.diff(inputs, axis=0), 0.0)

        # The actuators' positions get no feedback, and neither does a state at a sample that has no reading.
        absent = np.full(len(log.time), np.nan)
        measured = np.column_stack(
            [absent if name in self._lagged else log.columns.get(f"Sensors.{name}", absent) for name in self._states]
        )[:-1]
        gains = np.where(np.isnan(measured), 0.0, self._observer_gain)

        scaled = np.nan_to_num(measured) / self._scale
        rows = np.column_stack([np.diff(log.time), inputs[:-1], input_changes, scaled, gains])
        # Repeat the last row to fill the last block. `predict` drops those samples again.
        padded = np.pad(rows, ((0, -len(rows) % _BLOCK), (0, 0)), mode="edge")
        self._row_blocks = padded.reshape(-1, _BLOCK, rows.shape[1])
        self._row_paths = paths

    def predict(self, z: Array) -> Array:
        """Simulate the whole log, and update `least_margin`.

        Returns:
            The readings in SI units: one row for each sample but the first, and one column for each of `sensors`.
        """
        if (paths := self._paths(z)) != self._row_paths:
            self._build_rows(paths)
        block = self._block
        initial_state = self._initial_state + START_PRIOR * z[len(self._unknowns) : -1]
        block.states[0] = np.pad(initial_state, (0, len(self._sensor_lags)))
        block.parameters[:] = z

        width = len(self.sensors) + 1  # the last column is the surge margin
        readings = np.empty((len(self._row_blocks), _BLOCK, width))
        for block_rows, block_readings in zip(self._row_blocks, readings, strict=True):
            block.rows[:] = block_rows
            block.run()
            block_readings[:] = block.results
            block.states[0] = block.states[-1]
        readings = readings.reshape(-1, width)[: len(self._log.time) - 1]
        # The first 1 % of the run is skipped, because the initial state is only a guess.
        self.least_margin = float(readings[len(readings) // 100 :, -1].min())
        return readings[:, :-1]
