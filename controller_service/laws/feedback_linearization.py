"""Active surge control: the recycle valve holds the flow, left of the peak too. After Aribi and Boushaki."""

from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field

from controller_service.laws.anti_windup_pi import AntiWindupPi
from controller_service.laws.base import Law, LawTuning, Situation
from controller_service.laws.cascade_pi import SpeedGain
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.dynamics import Dynamics
from surgeline_core.physics.model import Expression, Signal
from surgeline_core.schema.section import Delay, Duration, MassFlow, Positive, Share, Unit
from surgeline_core.units import FRACTION, MASS_FLOW

Pole = Annotated[float, Field(ge=0.01, le=1e5), Unit("1/s")]


class FeedbackLinearizationTuning(LawTuning):
    """The outer loop's poles are −decay_rate ± j·frequency, −third_pole and −fourth_pole."""

    fixed = ("delay",)
    decay_rate: Pole
    frequency: Annotated[float, Field(ge=0, le=1e5), Unit("1/s")]
    third_pole: Pole
    fourth_pole: Pole
    delay: Annotated[Delay, Field(le=0.01)] = 0.0
    speed_gain: SpeedGain
    speed_integral_time: Duration
    least_input_gain: Annotated[Share, Positive]
    capture_band: MassFlow
    retreat_margin: Share


def lie_derivatives(dynamics: Dynamics, output: str, command: str) -> tuple[list[Expression], Expression]:
    """h, Lf·h, Lf²·h … for as long as the command does not appear, and its gain in the next one."""
    command_symbol = dynamics.u[dynamics.command_names.index(command)]
    chain = [dynamics.expressions[output]]
    for _ in dynamics.state_names:
        rate = ca.jtimes(chain[-1], dynamics.x, dynamics.rates)
        if ca.depends_on(rate, command_symbol):
            return chain, ca.jacobian(rate, command_symbol)
        chain.append(rate)
    raise ValueError(f"{command} has no effect on {output}")


class FeedbackLinearization(Law):
    """u = (v − Lf³h) / LgLf²h turns the flow into three integrators, and v = k1·(target − Q) − k2·Q′ − k3·Q″.

    `target` is the paper's integral of the error, in units of flow. A PI on the torque holds the speed.
    """

    Tuning = FeedbackLinearizationTuning

    def __init__(self, config: Config, tuning: FeedbackLinearizationTuning) -> None:
        super().__init__(config, tuning)
        dynamics, machine = config.dynamics, config.model.machines[0]
        jobs = {name: setpoint.actuator for name, setpoint in config.setpoints.items()}
        if jobs != {"mass_flow": machine.recycle, "speed": machine.drive}:
            raise ValueError("this law needs two set points: mass_flow by the recycle valve, and speed by the drive")
        self._valve, self._drive = (dynamics.command_names.index(jobs[name]) for name in ("mass_flow", "speed"))
        self._flow_reference, self._speed_reference = (list(jobs).index(name) for name in ("mass_flow", "speed"))
        self._speed, self._valve_range = dynamics.index["speed"], config.actuators[jobs["mass_flow"]]
        chain, gain = lie_derivatives(dynamics, "mass_flow", jobs["mass_flow"])
        if len(chain) != 3:
            raise ValueError(f"the design needs relative degree 3, not {len(chain)}: give the recycle valve a lag")

        x, u, d, period, substep = dynamics.x, dynamics.u, dynamics.d, config.control.period, config.estimator.substep
        lie = ca.Function("lie", [x, u, d], [ca.vertcat(*chain, gain)])
        point = operating_point(config, dynamics)
        self._nominal_gain = float(lie(point.state, point.commands, point.disturbances)[3])
        on_arrival = dynamics.advance(x, u, d, tuning.delay, substep) if tuning.delay else x
        new = ca.SX.sym("new", u.numel())
        later = lie(dynamics.advance(on_arrival, new, d, period, substep), new, d)
        # A command is held for a scan, so Lf³h and LgLf²h are taken as their means over that scan. Their values at its
        # start would leave an error as large as the printed gains.
        jerk = (later[2] - lie(on_arrival, u, d)[2]) / period
        mean_gain = ca.jtimes(jerk, new[self._valve], 1)
        now = lie(on_arrival, (u + new) / 2, d)  # Q″ jumps with the torque, so take the middle of the jump
        surge_flow = config.model.map_surge_flow(dynamics.expressions["speed"])
        self._model = BufferedFunction([ca.vertcat(x, d, u, new)], [ca.vertcat(now, jerk, mean_gain, surge_flow)])
        self._known = x.numel() + d.numel()
        self._target = 0.0
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (
            Signal("target", MASS_FLOW, "Integral part: the flow that the state feedback steers to"),
            Signal("input_gain", FRACTION, "The valve's effect on the flow, as a share of the nominal one"),
        )

    def retune(self, tuning: FeedbackLinearizationTuning) -> None:
        self.tuning, period = tuning, self.config.control.period
        pair = complex(-tuning.decay_rate, tuning.frequency)
        poles = [pair, pair.conjugate(), -tuning.third_pole, -tuning.fourth_pole]
        _, k3, k2, k1, k0 = np.poly(poles).real.tolist()
        self._gains, self._integral_gain = (k1, k2, k3), period * k0 / k1
        self._regulator = AntiWindupPi(tuning.speed_gain, tuning.speed_integral_time, period)

    def _evaluate(self, situation: Situation, commands: list[float]) -> list[float]:
        self._model.inputs[0][:] = situation.signals[: self._known] + situation.applied + commands
        self._model.run()
        return self._model.outputs[0].tolist()

    def _speed_error(self, situation: Situation) -> float:
        return situation.references[self._speed_reference] - situation.signals[self._speed]

    def engage(self, situation: Situation) -> None:
        self._regulator.start(situation.applied[self._drive], self._speed_error(situation))
        self._target = self._evaluate(situation, situation.applied)[0]
        if situation.applied[self._valve] <= self._valve_range.min:
            self._target = min(self._target, situation.setpoints[self._flow_reference])

    def command(self, situation: Situation) -> list[float]:
        tuning, commands = self.tuning, situation.applied.copy()
        commands[self._drive] = self._regulator.update(self._speed_error(situation))
        flow, rate, acceleration, gain, jerk, mean_gain, surge_flow = self._evaluate(situation, commands)
        reference = situation.references[self._flow_reference]
        if flow < min(reference, surge_flow) - tuning.capture_band:
            # The valve can hardly close further, so a swing this large would grow. Right of the peak it dies out,
            # and the integral then leads the flow back.
            self._target = max(self._target, (1 + tuning.retreat_margin) * surge_flow)
        self.terms = [self._target, gain / self._nominal_gain]
        if self.terms[1] < tuning.least_input_gain:  # no pressure drives the recycle: do not divide by that
            commands[self._valve], self._target = self._valve_range.safe, max(flow, reference)
            return commands
        k1, k2, k3 = self._gains
        wanted = k1 * (self._target - flow) - k2 * rate - k3 * acceleration
        commands[self._valve] = opening = commands[self._valve] + (wanted - jerk) / mean_gain
        error = reference - flow
        if opening < self._valve_range.max or error < 0:
            self._target += self._integral_gain * error
        if opening < self._valve_range.min and self._target < reference:
            self._target = reference  # wait there, to catch the flow when the feed closes
        return commands

    def track(self, applied: list[float]) -> None:
        self._regulator.track(applied[self._drive])
