"""Backstepping control of a wet gas compressor's pressure, after Kristoffersen and Holden."""

import math
from typing import Annotated

import casadi as ca
from pydantic import Field

from controller_service.laws.base import Law, LawTuning, Situation
from surgeline_core.config.load import Config
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.model import Signal
from surgeline_core.plants.wet_gas import WetGas
from surgeline_core.schema.section import Duration, NotNegative, Unit
from surgeline_core.units import MASS_FLOW, PRESSURE

Rate = Annotated[float, Field(ge=0.01, le=1e5), Unit("1/s")]


class BacksteppingTuning(LawTuning):
    """The paper's gains, scaled by F so that they set the same poles whatever the plenum holds."""

    pressure_rate: Rate  # kp1·F
    flow_rate: Rate  # kp2/d2
    coupling: Annotated[float, NotNegative, Unit("1/s^2")]  # d1/d2·F²
    integral_time: Duration


class Backstepping(Law):
    """Asks for the outlet pressure v that gives dz1/dt = −kp1·F·z1 + F·z2 and dz2/dt = −d1/d2·F·z1 − kp2/d2·z2.

    The speed that delivers v comes from inverting the map. Integral action trims the reference inside z1.
    """

    Tuning = BacksteppingTuning

    def __init__(self, config: Config, tuning: BacksteppingTuning) -> None:
        super().__init__(config, tuning)
        model, dynamics = config.model, config.dynamics
        if not isinstance(model, WetGas) or list(config.setpoints) != ["discharge_pressure"]:
            raise ValueError("this law needs the wet_gas model, with discharge_pressure as its only set point")
        rig, signals = model.parameters, dynamics.expressions
        pressure, flow, gas = signals["discharge_pressure"], signals["mass_flow"], signals["gas_mass_fraction"]
        suction, head_error = signals["suction_pressure"], signals["head_error"]
        target, applied, gains = ca.SX.sym("target"), ca.SX.sym("applied"), ca.SX.sym("gains", 3)
        pressure_rate, flow_rate, coupling = ca.vertsplit(gains)

        # The design takes the plenum to hold the inlet's mixture, so that dp/dt = F·(w − w_t).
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
        # How far the target would have to move for the law to ask for the applied speed.
        delivered = (rig.map.polynomial(flow, gas, applied) + head_error) * suction
        shortfall = (delivered - outlet) / ca.jacobian(outlet, target)

        known = ca.vertcat(dynamics.x, dynamics.d)
        self._law = BufferedFunction(
            [known, ca.vertcat(target, applied), gains], [ca.vertcat(speed, shortfall, z2, outlet)]
        )
        self._known, self._pressure = known.numel(), dynamics.index["discharge_pressure"]
        self._trim = self._expected = self._target = 0.0
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (
            Signal("flow_error", MASS_FLOW, "z2: flow above what the pressure step asks for"),
            Signal("outlet_pressure", PRESSURE, "v: pressure that the compressor is asked to deliver"),
            Signal("trim", PRESSURE, "Integral part, added to the reference"),
        )

    def retune(self, tuning: BacksteppingTuning) -> None:
        self.tuning, period = tuning, self.config.control.period
        self._law.inputs[2][:] = tuning.pressure_rate, tuning.flow_rate, tuning.coupling
        lag = (tuning.pressure_rate + tuning.flow_rate) / (tuning.pressure_rate * tuning.flow_rate + tuning.coupling)
        self._lag_share = -math.expm1(-period / lag)
        self._integral_gain = period / tuning.integral_time

    def _evaluate(self, applied: float) -> list[float]:
        self._law.inputs[1][:] = self._target, applied
        self._law.run()
        return self._law.outputs[0].tolist()

    def engage(self, situation: Situation) -> None:
        self._law.inputs[0][:] = situation.signals[: self._known]
        self._target = self._expected = situation.references[0]
        self._trim = self._evaluate(situation.applied[0])[1]

    def command(self, situation: Situation) -> list[float]:
        self._law.inputs[0][:] = situation.signals[: self._known]
        self._target = situation.references[0] + self._trim
        speed, _, flow_error, outlet = self._evaluate(situation.applied[0])
        self.terms = [flow_error, outlet, self._trim]
        self._asked = speed, situation.references[0], situation.signals[self._pressure]
        return [speed]

    def track(self, applied: list[float]) -> None:
        speed, reference, pressure = self._asked
        # Only the distance from the designed response is model error; integrating the rest would overshoot.
        error = self._expected - pressure
        if (speed - applied[0]) * error > 0:  # a limit is in the way, so the response begins anew from here
            self._expected = pressure
        else:
            self._trim += self._integral_gain * error
        self._expected += self._lag_share * (reference - self._expected)
