"""The industry's usual pressure control for a torque drive: a pressure PI that sets a speed PI."""

from typing import Annotated

from controller_service.laws.anti_windup_pi import AntiWindupPi
from controller_service.laws.base import Law, LawTuning, Situation, single_loop
from controller_service.laws.pi import SPEED_PER_PRESSURE
from surgeline_core.config.load import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.section import Duration, Positive, Speed, Unit
from surgeline_core.units import RPM, SPEED, TORQUE, Dimension

SpeedGain = Annotated[float, Positive, Unit(Dimension("N*m/(rad/s)", "N·m/rpm", 1 / RPM))]


class CascadePiTuning(LawTuning):
    pressure_gain: Annotated[float, Positive, Unit(SPEED_PER_PRESSURE)]
    pressure_integral_time: Duration
    speed_gain: SpeedGain
    speed_integral_time: Duration
    min_speed: Speed
    max_speed: Speed


class CascadePi(Law):
    """Pressure PI → speed PI → torque. The separate anti-surge PI is the one in `[protection]`."""

    Tuning = CascadePiTuning

    def __init__(self, config: Config, tuning: CascadePiTuning) -> None:
        super().__init__(config, tuning)
        self._pressure, self._drive = single_loop(config)
        if config.model.actuators[self._drive].dimension != TORQUE:
            raise ValueError("this law needs a plant whose set point is held by torque")
        self._speed = config.dynamics.index[config.model.machines[0].signal("speed")]
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return (
            Signal("speed_reference", SPEED, "Speed that the pressure loop asks for"),
            Signal("integral", TORQUE, "Integral part of the torque"),
        )

    def retune(self, tuning: CascadePiTuning) -> None:
        if tuning.min_speed >= tuning.max_speed:
            raise ValueError("min_speed must be below max_speed")
        self.tuning, period = tuning, self.config.control.period
        self._outer = AntiWindupPi(tuning.pressure_gain, tuning.pressure_integral_time, period)
        self._inner = AntiWindupPi(tuning.speed_gain, tuning.speed_integral_time, period)

    def _within_limits(self, speed: float) -> float:
        return min(max(speed, self.tuning.min_speed), self.tuning.max_speed)

    def engage(self, situation: Situation) -> None:
        speed = situation.signals[self._speed]
        reference = self._within_limits(speed)
        self._outer.start(reference, situation.references[0] - situation.signals[self._pressure])
        self._inner.start(situation.applied[self._drive], reference - speed)

    def command(self, situation: Situation) -> list[float]:
        reference = self._within_limits(self._outer.update(situation.references[0] - situation.signals[self._pressure]))
        self.terms = [reference, self._inner.integral]
        commands = situation.applied.copy()
        commands[self._drive] = self._inner.update(reference - situation.signals[self._speed])
        return commands

    def track(self, applied: list[float]) -> None:
        inner, torque = self._inner, applied[self._drive]
        # The outer loop tracks the speed reference that would have asked for just this torque.
        self._outer.track(self.terms[0] + (torque - inner.output) / inner.gain)
        inner.track(torque)
