"""PI control of pressure by speed."""

from typing import Annotated

from controller_service.laws.anti_windup_pi import AntiWindupPi
from controller_service.laws.base import Law, LawTuning, Situation, drive_terms, single_loop
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Signal
from surgeline_core.schema.section import Duration, Positive, Unit
from surgeline_core.units import PRESSURE, RPM, SPEED, Dimension

SPEED_PER_PRESSURE = Dimension("rad/s/Pa", "rpm/bar", RPM / PRESSURE.scale)


class PiTuning(LawTuning):
    """A PI from the estimated pressure to the speed.

    Values are held in SI.

    Attributes:
        gain: Kp, the proportional gain.
        integral_time: Ti, the integral time.
    """

    gain: Annotated[float, Positive, Unit(SPEED_PER_PRESSURE)]
    integral_time: Duration


class Pi(Law):
    """PI control of the estimated pressure p, with anti-windup by back-calculation.

    speed command = Kp·(e + ∫e dt/Ti),    e = reference − p
    """

    Tuning = PiTuning

    def __init__(self, config: Config, tuning: PiTuning) -> None:
        super().__init__(config, tuning)
        self._pressure, self._drive = single_loop(config)
        if config.model.actuators[self._drive].dimension != SPEED:
            raise ValueError("this law needs a plant whose speed is commanded")
        self.retune(tuning)

    @classmethod
    def declare_terms(cls, config: Config) -> tuple[Signal, ...]:
        return drive_terms(config, proportional="Proportional part of the command", integral="Integral part")

    def retune(self, tuning: PiTuning) -> None:
        self.tuning = tuning
        self._pi = AntiWindupPi(tuning.gain, tuning.integral_time, self.config.control.period)

    def engage(self, situation: Situation) -> None:
        error = situation.references[0] - situation.signals[self._pressure]
        self._pi.start(situation.applied[self._drive], error)

    def command(self, situation: Situation) -> list[float]:
        error = situation.references[0] - situation.signals[self._pressure]
        self.terms = [self._pi.gain * error, self._pi.integral]
        commands = situation.applied.copy()
        commands[self._drive] = self._pi.update(error)
        return commands

    def track(self, applied: list[float]) -> None:
        self._pi.track(applied[self._drive])
