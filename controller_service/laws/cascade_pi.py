"""The industry's usual pressure control for a torque drive: a pressure PI that sets a speed PI."""

from typing import Annotated

from controller_service.laws.anti_windup_pi import AntiWindupPi
from controller_service.laws.base import Law, LawTuning, Situation, single_loop
from controller_service.laws.pi import SPEED_PER_PRESSURE
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.section import Duration, Positive, Speed, Unit
from surgeline_core.units import RPM, SPEED, TORQUE, Dimension

SpeedGain = Annotated[float, Positive, Unit(Dimension("N*m/(rad/s)", "N·m/rpm", 1 / RPM))]


class CascadePiTuning(LawTuning):
    """A pressure PI gives the reference of a speed PI, which gives the torque.

    Values are held in SI.

    Attributes:
        pressure_gain: Kp of the pressure loop.
        pressure_integral_time: Tp, its integral time.
        speed_gain: Ks of the speed loop.
        speed_integral_time: Ts, its integral time.
        min_speed: The lowest speed reference.
        max_speed: The highest speed reference.
    """

    pressure_gain: Annotated[float, Positive, Unit(SPEED_PER_PRESSURE)]
    pressure_integral_time: Duration
    speed_gain: SpeedGain
    speed_integral_time: Duration
    min_speed: Speed
    max_speed: Speed


class CascadePi(Law):
    """An outer pressure PI sets the reference of an inner speed PI, which sets the torque.

        ω_ref  = Kp·(e_p + ∫e_p dt/Tp), limited to min_speed … max_speed        e_p = reference − p
        torque = Ks·(e_ω + ∫e_ω dt/Ts)                                          e_ω = ω_ref − ω

    The law does not move the recycle valve. The anti-surge PI of `[protection]` does that.
    """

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
        self.tuning = tuning
        period = self.config.control.period
        self._pressure_pi = AntiWindupPi(tuning.pressure_gain, tuning.pressure_integral_time, period)
        self._speed_pi = AntiWindupPi(tuning.speed_gain, tuning.speed_integral_time, period)

    def _limit_speed(self, speed: float) -> float:
        return min(max(speed, self.tuning.min_speed), self.tuning.max_speed)

    def engage(self, situation: Situation) -> None:
        speed = situation.signals[self._speed]
        speed_reference = self._limit_speed(speed)
        self._pressure_pi.start(speed_reference, situation.references[0] - situation.signals[self._pressure])
        self._speed_pi.start(situation.applied[self._drive], speed_reference - speed)

    def command(self, situation: Situation) -> list[float]:
        pressure_error = situation.references[0] - situation.signals[self._pressure]
        speed_reference = self._limit_speed(self._pressure_pi.update(pressure_error))
        self.terms = [speed_reference, self._speed_pi.integral]
        commands = situation.applied.copy()
        commands[self._drive] = self._speed_pi.update(speed_reference - situation.signals[self._speed])
        return commands

    def track(self, applied: list[float]) -> None:
        speed_pi = self._speed_pi
        speed_reference = self.terms[0]
        torque = applied[self._drive]
        # The pressure loop tracks the speed reference at which the speed loop would have given the applied torque.
        self._pressure_pi.track(speed_reference + (torque - speed_pi.output) / speed_pi.gain)
        speed_pi.track(torque)
