"""Backstepping control of a wet gas compressor's pressure, after Kristoffersen and Holden."""

import math
from typing import Annotated

import casadi as ca
from pydantic import Field

from controller_service.laws.base import Law, LawTuning, Situation
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import BufferedFunction
from surgeline_core.physics.dynamics import Dynamics
from surgeline_core.physics.model import Signal
from surgeline_core.plants.wet_gas import WetGas
from surgeline_core.schema.section import Duration, NotNegative, Unit
from surgeline_core.units import MASS_FLOW, PRESSURE

Rate = Annotated[float, Field(ge=0.01, le=1e5), Unit("1/s")]


class BacksteppingTuning(LawTuning):
    """The paper's gains, scaled by F so that they set the same poles whatever the plenum holds.

    Values are held in SI.

    Attributes:
        pressure_rate: kp1·F.
        flow_rate: kp2/d2.
        coupling: (d1/d2)·F². The poles are those of s² + (`pressure_rate` + `flow_rate`)·s +
            `pressure_rate`·`flow_rate` + `coupling`.
        integral_time: Ti of the integral action.
    """

    pressure_rate: Rate
    flow_rate: Rate
    coupling: Annotated[float, NotNegative, Unit("1/s^2")]
    integral_time: Duration


def _compile_law(model: WetGas, dynamics: Dynamics) -> BufferedFunction:
    """Build the equations of `Backstepping` as one function.

    Its two inputs are (states, disturbances, target, applied speed) and (pressure_rate, flow_rate, coupling).
    Its output is (speed, target_shift, z2, v).
    """
    rig, signals = model.parameters, dynamics.expressions
    pressure, flow, gas = signals["discharge_pressure"], signals["mass_flow"], signals["gas_mass_fraction"]
    suction, head_error = signals["suction_pressure"], signals["head_error"]
    target, applied, gains = ca.SX.sym("target"), ca.SX.sym("applied"), ca.SX.sym("gains", 3)
    pressure_rate, flow_rate, coupling = ca.vertsplit(gains)

    # F = cg²/(Vp − Vl)·(β1 + ρg/ρl·(1 − β1)), and dw_t/dt = ∂w_t/∂p·F·(w − w_t)
    share = gas + model.gas_density(pressure) / rig.liquid_density * (1 - gas)
    f = rig.sound_speed**2 / (rig.plenum_volume - signals["liquid_volume"]) * share
    throttle_flow = model.throttle_flow(signals, gas)
    throttle_rate = ca.jacobian(throttle_flow, pressure) * f * (flow - throttle_flow)

    z1 = pressure - target
    z2 = flow - throttle_flow + pressure_rate / f * z1
    # v = p + (dw_t/dt − kp1·F·(w − w_t) − (d1/d2)·F·z1 − (kp2/d2)·z2) / k2
    acceleration = throttle_rate - pressure_rate * (flow - throttle_flow) - coupling / f * z1 - flow_rate * z2
    outlet = pressure + acceleration / rig.area_over_length
    speed = rig.map.speed_for(outlet / suction - head_error, flow, gas)

    # For a bumpless start: how far the target has to move for the law to give the applied speed.
    delivered = (rig.map.polynomial(flow, gas, applied) + head_error) * suction
    target_shift = (delivered - outlet) / ca.jacobian(outlet, target)

    inputs = [ca.vertcat(dynamics.x, dynamics.d, target, applied), gains]
    return BufferedFunction(inputs, [ca.vertcat(speed, target_shift, z2, outlet)])


class Backstepping(Law):
    """Backstepping control of the plenum pressure p by the speed ω.

    w is the compressor's flow, w_t the throttle's flow, and v the pressure at the compressor's outlet. The design model
    takes the plenum to hold the same mixture as the inlet, whose gas mass fraction is β1:

        dp/dt = F·(w − w_t)        F = cg²/(Vp − Vl)·(β1 + ρg/ρl·(1 − β1))
        dw/dt = k2·(v − p)         v = (Ψ(w, β1, ω) + head error)·suction pressure

    The law is

        z1 = p − target            z2 = w − w_t + kp1·z1
        v  = p + (dw_t/dt − kp1·F·(w − w_t) − (d1/d2)·F·z1 − (kp2/d2)·z2) / k2

    which gives dz1/dt = −kp1·F·z1 + F·z2 and dz2/dt = −(d1/d2)·F·z1 − (kp2/d2)·z2. The speed that delivers v comes from
    inverting the map Ψ. Integral action removes the effect of model error:

        target = reference + trim        d(trim)/dt = (expected − p)/Ti

    `expected` is the response that the design should give, approximated as a first-order lag of the reference.
    """

    Tuning = BacksteppingTuning

    def __init__(self, config: Config, tuning: BacksteppingTuning) -> None:
        super().__init__(config, tuning)
        model, dynamics = config.model, config.dynamics
        if not isinstance(model, WetGas) or list(config.setpoints) != ["discharge_pressure"]:
            raise ValueError("this law needs the wet_gas model, with discharge_pressure as its only set point")
        self._law = _compile_law(model, dynamics)
        self._estimate_count = dynamics.x.numel() + dynamics.d.numel()
        self._pressure = dynamics.index["discharge_pressure"]
        self._trim = self._expected = self._target = 0.0  # Pa
        # What `track` needs from the last `command`.
        self._last_speed = self._last_reference = self._last_pressure = 0.0
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (
            Signal("flow_error", MASS_FLOW, "z2: flow above what the pressure step asks for"),
            Signal("outlet_pressure", PRESSURE, "v: pressure that the compressor is asked to deliver"),
            Signal("trim", PRESSURE, "Integral part, added to the reference"),
        )

    def retune(self, tuning: BacksteppingTuning) -> None:
        self.tuning = tuning
        period = self.config.control.period
        self._law.inputs[1][:] = tuning.pressure_rate, tuning.flow_rate, tuning.coupling
        # With a = pressure_rate and b = flow_rate, the poles are the roots of s² + (a + b)·s + a·b + coupling.
        # `lag` is the sum of their time constants.
        lag = (tuning.pressure_rate + tuning.flow_rate) / (tuning.pressure_rate * tuning.flow_rate + tuning.coupling)
        self._lag_share = -math.expm1(-period / lag)
        self._integral_gain = period / tuning.integral_time

    def _evaluate(self, situation: Situation) -> list[float]:
        """Return speed, target_shift, z2 and v, for the present target."""
        return self._law(*situation.signals[: self._estimate_count], self._target, situation.applied[0])

    def engage(self, situation: Situation) -> None:
        self._target = self._expected = situation.references[0]
        _, target_shift, _, _ = self._evaluate(situation)
        self._trim = target_shift

    def command(self, situation: Situation) -> list[float]:
        self._target = situation.references[0] + self._trim
        speed, _, flow_error, outlet = self._evaluate(situation)
        self.terms = [flow_error, outlet, self._trim]
        self._last_speed = speed
        self._last_reference = situation.references[0]
        self._last_pressure = situation.signals[self._pressure]
        return [speed]

    def track(self, applied: list[float]) -> None:
        # Only the deviation from the designed response is model error. Integrating the whole error would overshoot.
        error = self._expected - self._last_pressure
        if (self._last_speed - applied[0]) * error > 0:
            # A limit holds the speed back. Do not integrate, and restart the expected response from this pressure.
            self._expected = self._last_pressure
        else:
            self._trim += self._integral_gain * error
        self._expected += self._lag_share * (self._last_reference - self._expected)
