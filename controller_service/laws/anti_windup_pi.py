"""The PI element that laws and surge protection are built from."""


class AntiWindupPi:
    """u = Kp·e + I, with back-calculation: dI/dt = Kp·e/Ti + (applied − u)/Tt."""

    __slots__ = ("_integral_gain", "_tracking_gain", "gain", "integral", "output")

    def __init__(self, gain: float, integral_time: float, period: float, tracking_time: float | None = None) -> None:
        self.gain = gain
        self._integral_gain = gain * period / integral_time
        self._tracking_gain = min(1.0, period / (tracking_time or integral_time))
        self.integral = self.output = 0.0

    def start(self, output: float, error: float) -> None:
        """Set the integral such that this error gives this output."""
        self.integral, self.output = output - self.gain * error, output

    def update(self, error: float) -> float:
        self.output = self.gain * error + self.integral
        self.integral += self._integral_gain * error
        return self.output

    def track(self, applied: float) -> None:
        self.integral += self._tracking_gain * (applied - self.output)
