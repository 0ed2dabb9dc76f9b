"""The PI element that laws and surge protection are built from."""


class AntiWindupPi:
    """A discrete PI controller with anti-windup by back-calculation.

        u = Kp·e + I        dI/dt = Kp·e/Ti + (applied − u)/Tt

    In each scan call `update`, and then `track` once the applied value is known.

    Args:
        gain: Kp, in units of the output for each unit of the error.
        integral_time: Ti, in s.
        period: The time between updates, in s.
        tracking_time: Tt, in s. By default it is Ti. It is never taken shorter than `period`.

    Attributes:
        integral: I, in the unit of the output.
        output: The last u, before any limit.
    """

    __slots__ = ("_integral_gain", "_tracking_gain", "gain", "integral", "output")

    def __init__(self, gain: float, integral_time: float, period: float, tracking_time: float | None = None) -> None:
        self.gain = gain
        self._integral_gain = gain * period / integral_time
        self._tracking_gain = min(1.0, period / (tracking_time or integral_time))
        self.integral = self.output = 0.0

    def start(self, output: float, error: float) -> None:
        """Start without a bump: set the integral so that this error gives this output."""
        self.integral = output - self.gain * error
        self.output = output

    def update(self, error: float) -> float:
        """Return the output for this error, and integrate the error over one period."""
        self.output = self.gain * error + self.integral
        self.integral += self._integral_gain * error
        return self.output

    def track(self, applied: float) -> None:
        """Correct the integral for the difference between the last output and the value that was `applied`."""
        self.integral += self._tracking_gain * (applied - self.output)
