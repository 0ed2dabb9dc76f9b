"""What keeps a rig from surviving a faster closure, in words."""

from surgeline.commissioning.tuning.envelope import LEAST_CAPACITY, THROTTLE, VALVE, Envelope
from surgeline_core.config.load import Config


def slowest_parts(config: Config) -> list[str]:
    """Each delay between a closure and the recycle valve's answer, the one that costs most first."""
    valve, envelope, flows = config.actuators[VALVE], Envelope(config), config.flow_sensors(config.model.machines[0])
    speed = envelope.design.signals["speed"]
    passes, needed = envelope.open_valve_flow(speed), (1 + config.protection.control_line) * envelope.surge_flow(speed)
    stroke, travel = valve.span / valve.rate, config.model.trim(VALVE).travel(min(needed / passes, 1.0))
    seen_by = THROTTLE if THROTTLE in config.sensors else flows[0]
    delays = {
        f"the valve needs {stroke:.2g} s to open": stroke * travel,
        f"the valve has {valve.dead_time:.2g} s of dead time": valve.dead_time,
        f"the valve lags by {valve.lag:.2g} s": valve.lag,
        f"the transmitter of {seen_by} lags by {config.sensors[seen_by].lag:.2g} s": config.sensors[seen_by].lag,
        f"the PLC exchanges its I/O every {config.io.cycle:.2g} s": 1.5 * config.io.cycle,
        f"the controller scans every {config.control.period:.2g} s": config.control.period,
    }
    parts = [
        text for text, delay in sorted(delays.items(), key=lambda item: -item[1]) if delay > 0.05 * max(delays.values())
    ]
    if THROTTLE not in config.sensors:
        parts.append("the throttle has no position transmitter, so a closure shows late")
    if LEAST_CAPACITY * passes < needed:
        parts.insert(
            0, f"the recycle valve is small: it passes {passes:.3g} kg/s, and the control line needs {needed:.3g} kg/s"
        )
    return parts
