"""The settings that follow from the hardware by rule: lines, filter, rates, times and tolerances."""

from controller_service.protection.required_recycle import reaction_time
from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning.envelope import DRIVE, LEAST_CAPACITY, PRESSURE, THROTTLE, VALVE, Envelope
from surgeline.commissioning.tuning.settings import Settings, percent, quantity, seconds
from surgeline_core import units
from surgeline_core.config.load import Config
from surgeline_core.schema.signals import Actuator

# How far right of the map's surge limit the installed machine may surge.
SURGE_LINE_DOUBT = {"peak": 0.02, "published": 0.06, "measured": 0.02}
# From the trip line to the control line. Without a flow measurement, the valves' capacities add their doubt.
CONTROL_BAND, CAPACITY_DOUBT = 0.13, 0.25
# Sequences and references ask an actuator for this share of its rate, so that a slower one still follows.
USED_RATE = 0.7
RK4_REACH = 2.0  # Runge-Kutta is stable up to a step of 2.785 time constants; the rest is for a plant that differs
PERIODS = (0.02, 0.01, 0.005)
SPEED_RATE, PRESSURE_RATE = units.SPEED.per_second(), units.PRESSURE.per_second()


def stroke_time(actuator: Actuator, *, closing: bool = False) -> float:
    """From a command until the actuator has gone all the way, in s."""
    return actuator.dead_time + 2 * actuator.lag + actuator.span / (actuator.fall_limit if closing else actuator.rate)


def surge_line_doubt(config: Config) -> float:
    return SURGE_LINE_DOUBT[config.model.parameters.map.surge_limit]


def lines(config: Config, widening: float) -> Settings:
    """`widening` moves the control line further right."""
    trip = surge_line_doubt(config) + 0.02
    line = trip + CONTROL_BAND + widening
    if config.measures_flow:
        doubts = {"protection.degraded_by": percent(CAPACITY_DOUBT), "protection.mismatch_by": "0 %"}
    else:  # on the level part of a speed line, the map cannot tell that the valves are small
        line += CAPACITY_DOUBT * (config.model.parameters.map.surge_limit != "peak")
        doubts = {"protection.degraded_by": "5 %", "protection.mismatch_by": "30 %"}
    return {"protection.trip_line": percent(trip), "protection.control_line": percent(line), **doubts}


def longest_period(envelope: Envelope) -> float:
    """Twelve scans to a surge cycle, and eight to the lag of the quicker actuator."""
    quickest = min(actuator.lag + actuator.dead_time for actuator in (envelope.drive, envelope.valve))
    longest = min(
        envelope.surge_period(envelope.drive.min + 0.5 * envelope.drive.span) / 12,
        quickest / 8,
        envelope.config.control.max_period,
    )
    return next((period for period in PERIODS if period <= longest * (1 + 1e-9)), envelope.config.control.period)


def integration(envelope: Envelope) -> Settings:
    step = min(RK4_REACH / envelope.fastest_mode(), 0.25 / envelope.helmholtz, envelope.config.control.period)
    written = f"{rounded(max(step, 1e-5) * 1e3, 2):g} ms"
    return {"estimator.substep": written, "plant.substep": written}


def estimator(envelope: Envelope) -> Settings:
    """Each drift is what the model may get wrong in the time that the hardware takes to answer."""
    config, design, rise = envelope.config, envelope.design.signals, envelope.rise
    sample = max(config.control.period, config.io.cycle)
    answer = max(reaction_time(config, config.model.machines[0]), envelope.drive.lag / 3)
    flow, head = envelope.surge_flow(design[DRIVE]), rise / envelope.suction
    doubts = {  # the error that may build up in that time, and the one at the start
        PRESSURE: (0.005 * rise, 0.02 * rise, units.PRESSURE),
        "mass_flow": (0.02 * flow, 0.05 * flow, units.MASS_FLOW),
        DRIVE: (0.002 * envelope.drive.span, 0.005 * envelope.drive.span, units.SPEED),
        VALVE: (0.005, 0.01, units.FRACTION),
        THROTTLE: (0.05, 0.5, units.FRACTION),
        "suction_pressure": (0.001 * envelope.suction, 0.1 * envelope.suction, units.PRESSURE),
        "back_pressure": (0.005 * rise, 0.2 * rise, units.PRESSURE),
        "head_error": (0.008 * head, 0.05 * head, units.NUMBER),
    }
    if config.measures_flow:
        doubts |= {f"{valve}_capacity": (0.01, 0.2, units.FRACTION) for valve in ("throttle", "recycle")}
    settings: Settings = {
        "estimator.motion_uncertainty": "100 %",
        "estimator.gate_time": seconds(2 * sample),
        "estimator.coast_time": seconds(max(0.1, 3 * sample)),
    }
    for name, (error, at_first, dimension) in doubts.items():
        if name in config.model.signals:
            drift, uncertainty = (quantity(value, dimension, 2) for value in (error / answer**0.5, at_first))
            settings[f"estimator.states.{name}"] = {"drift": drift, "uncertainty": uncertainty}
    # The filter must not take a quiet transmitter for proof that the model is exact.
    floors = {PRESSURE: 0.002 * rise, "mass_flow": 0.005 * flow, "flow_dp": 0.005 * design.get("flow_dp", 0.0)}
    for name, floor in floors.items():
        if name in config.sensors:
            noise = max(config.sensors[name].deviation, floor)
            settings[f"estimator.measurement_noise.{name}"] = quantity(noise, config.model.signals[name].dimension, 2)
    return settings | {f"sensors.{name}.frozen_after": seconds(max(0.25, 20 * sample)) for name in config.sensors}


def _slowing_for(envelope: Envelope, spare_flow: list[float]) -> float:
    """How fast the drive may slow, if the emptying plenum may take this much flow at each of the envelope's speeds."""
    return min(
        spare / (envelope.capacitance * max(envelope.pressure_per_speed(speed), 1e-9))
        for speed, spare in zip(envelope.speeds.tolist(), spare_flow, strict=True)
    )


def protection(envelope: Envelope, bandwidth: float) -> Settings:
    """`bandwidth` is that of the slowest law, in rad/s."""
    config, drive, valve, speed = envelope.config, envelope.drive, envelope.valve, envelope.design.signals[DRIVE]
    reaction, band = (
        reaction_time(config, config.model.machines[0]),
        config.protection.control_line - config.protection.trip_line,
    )
    slowing = min(
        _slowing_for(envelope, [0.4 * band * envelope.surge_flow(n) for n in envelope.speeds]), drive.fall_limit
    )
    gain = envelope.pressure_per_speed(speed)
    rising = 0.5 * USED_RATE * drive.rate * gain
    return {
        "protection.anticipate": True,
        "protection.lead_time": "0 s",
        "protection.close_rate": percent(min(max(0.03 / reaction, 0.03), 0.2, 0.5 * valve.fall_limit)) + "/s",
        "protection.close_on_start": True,
        "protection.trip_step": percent(
            min(2 * band * envelope.surge_flow(speed) / envelope.open_valve_flow(speed), 1)
        ),
        "protection.trip_hold": seconds(reaction + 0.5 * valve.span / valve.rate),
        "protection.drive_per_opening": 0.0,
        "protection.opening_per_drive": 0.0,
        "protection.drive_fall_rate": quantity(drive.fall_limit, SPEED_RATE),
        "protection.slowing_rate": quantity(slowing, SPEED_RATE),
        "protection.reference_fall_rate": quantity(min(rising, 0.6 * slowing * gain), PRESSURE_RATE),
        "protection.speed_allowance": "5 %",
        f"setpoints.{PRESSURE}.rate": quantity(rising, PRESSURE_RATE),
        f"setpoints.{PRESSURE}.filter": seconds(1.5 / bandwidth),
    }


def command_delay(config: Config, delay_margin: float) -> Settings:
    """Late commands may use up half of the least delay margin, which is in s."""
    bearable = max(0.5 * delay_margin, 2 * config.control.period)
    own_limits = [f"laws.{name}" for name, table in config.laws.items() if "max_command_delay" in table]
    limit = seconds(min(bearable, config.supervision.link_timeout))
    return {f"{table}.max_command_delay": limit for table in ("supervision", *own_limits)}


def starting_time(config: Config, delay: float, rate: float) -> float:
    """From standstill until the law takes over, in s, if the drive sets off after `delay` at `rate`."""
    drive, valve = config.actuators[DRIVE], config.actuators[VALVE]
    ramp = (drive.start or drive.min) / rate + drive.dead_time + 5 * drive.lag
    return delay + ramp + valve.span / config.protection.close_rate


def sequences(envelope: Envelope) -> Settings:
    """The safe action, the start and the interlocks. It needs the settings of `protection`."""
    config, drive, valve = envelope.config, envelope.drive, envelope.valve
    surge_flows = [envelope.surge_flow(speed) for speed in envelope.speeds]
    spare = [
        LEAST_CAPACITY * envelope.open_valve_flow(n) - 1.1 * w
        for n, w in zip(envelope.speeds, surge_flows, strict=True)
    ]
    slowing = _slowing_for(envelope, [max(0.6 * s, 0.05 * w) for s, w in zip(spare, surge_flows, strict=True)])
    safe_rate, start_rate = min(slowing, USED_RATE * drive.fall_limit), USED_RATE * drive.rate
    safe_delay, sample = stroke_time(valve) / 0.8, max(config.control.period, config.io.cycle)
    starting = starting_time(config, safe_delay, start_rate)
    return {
        "actuators.speed.safe_delay": seconds(safe_delay),
        "actuators.speed.safe_rate": quantity(safe_rate, SPEED_RATE),
        "actuators.speed.start_rate": quantity(start_rate, SPEED_RATE),
        # A lag that is 30 % off leaves this error on a ramp.
        "actuators.speed.follow_tolerance": quantity(
            max(0.05 * drive.span, min(0.3 * (drive.lag + drive.dead_time) * drive.rate, 0.15 * drive.span)),
            units.SPEED,
        ),
        "actuators.speed.follow_time": seconds(max(0.5, drive.dead_time + 2 * drive.lag)),
        "actuators.recycle_opening.follow_tolerance": percent(0.15 * valve.span + valve.deadband),
        "actuators.recycle_opening.follow_time": seconds(
            max(1.0, 0.5 * stroke_time(valve), 0.5 * stroke_time(valve, closing=True))
        ),
        "supervision.start_timeout": seconds(max(30.0, 1.5 * starting)),
        "supervision.shutdown_timeout": seconds(max(5.0, 1.1 * (safe_delay + drive.max / safe_rate))),
    } | {
        f"interlocks.{name}.delay": seconds(max(0.02, 2 * sample))
        for name in ("overspeed", "overpressure")
        if name in config.interlocks
    }
