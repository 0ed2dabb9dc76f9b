"""The error of a transmitter's first-order lag over one step, for a true value that moves in a straight line."""

from surgeline_core.physics.elements import Expression


def ramp_error_gain(lag: Expression, step: Expression, decay: Expression) -> Expression:
    """Return the gain g in the exact solution for the error e = reading − true value:

        e(t + step) = decay·e(t) − g·(change of the true value over the step)
        g           = lag/step·(1 − decay)

    Args:
        lag: The transmitter's time constant, in s.
        step: The length of the step, in s.
        decay: exp(−step/lag), or 0 without a lag. The caller computes it, as a number or as a CasADi expression.
    """
    return lag / step * (1 - decay)
