"""Active surge control by feedback linearisation, after Aribi and Boushaki.

The recycle valve holds the flow at its set point, even left of the peak of the speed line, where the plant is unstable.
"""

from typing import Annotated

import casadi as ca
import numpy as np
from pydantic import Field

from controller_service.laws.anti_windup_pi import AntiWindupPi
from controller_service.laws.base import Law, LawTuning, Situation
from controller_service.laws.cascade_pi import SpeedGain
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import BufferedFunction
from surgeline_core.physics.dynamics import Dynamics
from surgeline_core.physics.model import Expression, Signal
from surgeline_core.schema.section import Delay, Duration, MassFlow, Positive, Share, Unit
from surgeline_core.units import FRACTION, MASS_FLOW

Pole = Annotated[float, Field(ge=0.01, le=1e5), Unit("1/s")]


class FeedbackLinearizationTuning(LawTuning):
    """The flow loop's poles are −`decay_rate` ± j·`frequency`, −`third_pole` and −`fourth_pole`.

    Values are held in SI.

    Attributes:
        decay_rate: The real part of the complex pair.
        frequency: Its imaginary part.
        third_pole: A real pole.
        fourth_pole: Another real pole.
        delay: The time from a sample until its command acts. The law predicts the state over this time.
        speed_gain: Kp of the speed PI.
        speed_integral_time: Ti of the speed PI.
        least_input_gain: If the valve's effect on the flow falls below this share of its nominal effect, the valve goes
            to its safe position.
        capture_band: If the flow is this far below both its reference and the surge flow, the law retreats to the
            stable side of the peak.
        retreat_margin: The surge margin that it retreats to.
    """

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
    """Differentiate the signal `output`, h, along the plant's equations until `command`, u, appears.

    Returns:
        The list h, Lf·h, Lf²·h … of the derivatives that do not depend on u, whose length is the relative degree.
        Then the gain of u in the next derivative.

    Raises:
        ValueError: The command never appears.
    """
    command_symbol = dynamics.u[dynamics.command_names.index(command)]
    chain = [dynamics.expressions[output]]
    for _ in dynamics.state_names:
        rate = ca.jtimes(chain[-1], dynamics.x, dynamics.rates)
        if ca.depends_on(rate, command_symbol):
            return chain, ca.jacobian(rate, command_symbol)
        chain.append(rate)
    raise ValueError(f"{command} has no effect on {output}")


class FeedbackLinearization(Law):
    """Controls the flow Q with the recycle valve u. A separate PI holds the speed with the torque.

    With the valve's lag as a state, Q has relative degree 3: Q‴ = Lf³h + LgLf²h·u. The law turns that into three
    integrators, Q‴ = v, and places their poles:

        u = (v − Lf³h) / LgLf²h
        v = k1·(target − Q) − k2·Q′ − k3·Q″
        d(target)/dt = k0/k1·(reference − Q)

    The closed loop's poles are the roots of s⁴ + k3·s³ + k2·s² + k1·s + k0. `target` is the paper's integral of the
    error, scaled to kg/s.
    """

    Tuning = FeedbackLinearizationTuning

    def __init__(self, config: Config, tuning: FeedbackLinearizationTuning) -> None:
        super().__init__(config, tuning)
        dynamics = config.dynamics
        machine = config.model.machines[0]
        actuator_of = {name: setpoint.actuator for name, setpoint in config.setpoints.items()}
        if actuator_of != {"mass_flow": machine.recycle, "speed": machine.drive}:
            raise ValueError("this law needs two set points: mass_flow by the recycle valve, and speed by the drive")
        valve = actuator_of["mass_flow"]
        self._valve_range = config.actuators[valve]
        # Positions in the lists of a Situation.
        self._valve = dynamics.command_names.index(valve)
        self._drive = dynamics.command_names.index(actuator_of["speed"])
        self._flow_reference = list(actuator_of).index("mass_flow")
        self._speed_reference = list(actuator_of).index("speed")
        self._speed = dynamics.index["speed"]
        self._estimate_count = dynamics.x.numel() + dynamics.d.numel()

        chain, gain = lie_derivatives(dynamics, "mass_flow", valve)
        if len(chain) != 3:
            raise ValueError(f"the design needs relative degree 3, not {len(chain)}: give the recycle valve a lag")
        lie = ca.Function("lie", [dynamics.x, dynamics.u, dynamics.d], [ca.vertcat(*chain, gain)])
        point = operating_point(config, dynamics)
        self._nominal_gain = float(lie(point.state, point.commands, point.disturbances)[3])
        self._model = self._compile_model(lie, tuning.delay)
        self._target = 0.0
        self.retune(tuning)

    def _compile_model(self, lie: ca.Function, delay: float) -> BufferedFunction:
        """Build the function behind `_evaluate`. `lie(x, u, d)` gives Q, Q′, Q″ and LgLf²h. `delay` is in s."""
        config, dynamics = self.config, self.config.dynamics
        x, applied, d = dynamics.x, dynamics.u, dynamics.d
        period, substep = config.control.period, config.estimator.substep
        # The state at the time when the new commands begin to act.
        on_arrival = dynamics.advance(x, applied, d, delay, substep) if delay else x
        new = ca.SX.sym("new", applied.numel())
        one_scan_later = lie(dynamics.advance(on_arrival, new, d, period, substep), new, d)
        # A command is held for a scan, so Q‴ and LgLf²h are taken as their means over that scan. Their values at its
        # start would leave an error as large as the paper's gains.
        jerk = (one_scan_later[2] - lie(on_arrival, applied, d)[2]) / period
        mean_gain = ca.jtimes(jerk, new[self._valve], 1)
        now = lie(on_arrival, (applied + new) / 2, d)  # Q″ jumps with the torque, so take the middle of the jump
        surge_flow = config.model.map_surge_flow(dynamics.expressions["speed"])
        return BufferedFunction([ca.vertcat(x, d, applied, new)], [ca.vertcat(now, jerk, mean_gain, surge_flow)])

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (
            Signal("target", MASS_FLOW, "Integral part: the flow that the state feedback steers to"),
            Signal("input_gain", FRACTION, "The valve's effect on the flow, as a share of the nominal one"),
        )

    def retune(self, tuning: FeedbackLinearizationTuning) -> None:
        self.tuning = tuning
        period = self.config.control.period
        pair = complex(-tuning.decay_rate, tuning.frequency)
        poles = [pair, pair.conjugate(), -tuning.third_pole, -tuning.fourth_pole]
        _, k3, k2, k1, k0 = np.poly(poles).real.tolist()
        self._gains = (k1, k2, k3)
        self._integral_gain = period * k0 / k1
        self._speed_pi = AntiWindupPi(tuning.speed_gain, tuning.speed_integral_time, period)

    def _evaluate(self, situation: Situation, commands: list[float]) -> list[float]:
        """Return Q, Q′, Q″, LgLf²h, the means of Q‴ and of LgLf²h over a scan under `commands`, and the surge flow."""
        return self._model(*situation.signals[: self._estimate_count], *situation.applied, *commands)

    def _speed_error(self, situation: Situation) -> float:
        return situation.references[self._speed_reference] - situation.signals[self._speed]

    def engage(self, situation: Situation) -> None:
        self._speed_pi.start(situation.applied[self._drive], self._speed_error(situation))
        flow = self._evaluate(situation, situation.applied)[0]
        self._target = flow
        if situation.applied[self._valve] <= self._valve_range.min:
            # A shut valve need not open until the flow falls to its set point.
            self._target = min(flow, situation.setpoints[self._flow_reference])

    def command(self, situation: Situation) -> list[float]:
        tuning = self.tuning
        commands = situation.applied.copy()
        commands[self._drive] = self._speed_pi.update(self._speed_error(situation))
        flow, rate, acceleration, gain, jerk, mean_gain, surge_flow = self._evaluate(situation, commands)
        reference = situation.references[self._flow_reference]

        if flow < min(reference, surge_flow) - tuning.capture_band:
            # The valve has too little travel left to damp a swing this large. So move the target right of the peak,
            # where the swing dies out by itself. The integral action then brings the flow back.
            self._target = max(self._target, (1 + tuning.retreat_margin) * surge_flow)
        relative_gain = gain / self._nominal_gain
        self.terms = [self._target, relative_gain]
        if relative_gain < tuning.least_input_gain:
            # There is almost no pressure across the recycle valve, and the law would divide by almost zero.
            commands[self._valve] = self._valve_range.safe
            self._target = max(flow, reference)
            return commands

        # `jerk` is Q‴ at the applied opening, so u = (v − Lf³h)/LgLf²h = applied opening + (v − jerk)/LgLf²h.
        k1, k2, k3 = self._gains
        v = k1 * (self._target - flow) - k2 * rate - k3 * acceleration
        opening = commands[self._valve] + (v - jerk) / mean_gain
        commands[self._valve] = opening

        # Integral action, with anti-windup at both ends of the valve's range.
        error = reference - flow
        if opening < self._valve_range.max or error < 0:
            self._target += self._integral_gain * error
        if opening < self._valve_range.min and self._target < reference:
            self._target = reference  # so that the valve opens in time when the feed closes and the flow falls
        return commands

    def track(self, applied: list[float]) -> None:
        self._speed_pi.track(applied[self._drive])
