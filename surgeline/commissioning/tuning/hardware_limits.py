"""Explaining which parts of a rig keep it from surviving a faster closure of the throttle."""

from surgeline.commissioning.tuning.envelope import DRIVE, LEAST_CAPACITY, THROTTLE, VALVE, Envelope
from surgeline_core.config.validated import Config

NEGLIGIBLE_DELAY = 0.05  # a delay below this share of the longest one is not listed


def slowest_parts(config: Config) -> list[str]:
    """Describe each delay between a closure and the recycle valve's response, the longest first.

    A recycle valve that is too small comes before them all, and a missing position transmitter comes last.
    """
    envelope = Envelope(config)
    valve = envelope.valve
    speed = envelope.design_point.signals[DRIVE]
    open_flow = envelope.open_valve_flow(speed)
    needed_flow = (1 + config.protection.control_line) * envelope.surge_flow(speed)
    stroke = valve.span / valve.rate
    needed_travel = config.model.trim(VALVE).travel(min(needed_flow / open_flow, 1.0))
    # The sensor that shows a closure first
    sensor = THROTTLE if THROTTLE in config.sensors else config.flow_sensors(config.model.machines[0])[0]
    delays = {
        f"the valve needs {stroke:.2g} s to open": stroke * needed_travel,
        f"the valve has {valve.dead_time:.2g} s of dead time": valve.dead_time,
        f"the valve lags by {valve.lag:.2g} s": valve.lag,
        f"the transmitter of {sensor} lags by {config.sensors[sensor].lag:.2g} s": config.sensors[sensor].lag,
        f"the PLC exchanges its I/O every {config.io.cycle:.2g} s": 1.5 * config.io.cycle,
        f"the controller scans every {config.control.period:.2g} s": config.control.period,
    }
    longest_first = sorted(delays, key=lambda text: -delays[text])
    parts = [text for text in longest_first if delays[text] > NEGLIGIBLE_DELAY * max(delays.values())]
    if THROTTLE not in config.sensors:
        parts.append("the throttle has no position transmitter, so a closure shows late")
    if LEAST_CAPACITY * open_flow < needed_flow:
        flows = f"it passes {open_flow:.3g} kg/s, and the control line needs {needed_flow:.3g} kg/s"
        parts.insert(0, f"the recycle valve is small: {flows}")
    return parts
