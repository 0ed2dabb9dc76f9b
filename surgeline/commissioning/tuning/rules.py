"""The settings that follow from the hardware by rule: lines, filter, rates, times and tolerances.

The formulas use these symbols, all in SI units:

    T_scan      the control period
    T_sample    the interval between new readings: the longer of T_scan and the PLC's I/O cycle
    T_react     the sum of all dead times and lags from a change in the plant to the recycle valve's response
    T_stroke    the time that the recycle valve needs to open fully; see `stroke_time`
    Δp          the pressure rise at the initial set point
    w_surge     the flow at the surge limit
    w_open      the flow through the fully open recycle valve
    C           the mass that the plenum stores for each Pa
    K           the static gain from speed to pressure along the control line
"""

from typing import NamedTuple

from controller_service.protection.required_recycle import reaction_time
from surgeline.commissioning.config_text import rounded
from surgeline.commissioning.tuning.envelope import DRIVE, LEAST_CAPACITY, PRESSURE, THROTTLE, VALVE, Envelope
from surgeline.commissioning.tuning.settings import Settings, percent, quantity, seconds
from surgeline_core import units
from surgeline_core.config.validated import Config
from surgeline_core.schema.signals import Actuator

# The next three are surge margins, as shares of 1.
# How far right of the map's surge limit the installed machine may surge, for each kind of `surge_limit`.
SURGE_LINE_UNCERTAINTY = {"peak": 0.02, "published": 0.06, "measured": 0.02}
# The distance from the trip line to the control line.
CONTROL_BAND = 0.13
# The extra margin that is needed when the flow is inferred from the valves' capacities and not measured.
CAPACITY_UNCERTAINTY = 0.25

# Sequences and references use only this share of an actuator's rate, so that a slower actuator still follows.
USED_RATE = 0.7
# The longest integration step, in time constants of the fastest mode. Runge-Kutta is stable up to 2.785; the
# difference is a reserve for a plant that differs from its model.
RK4_STEP_LIMIT = 2.0
PERIODS = (0.02, 0.01, 0.005)  # the control periods to choose from, in s
SPEED_RATE = units.SPEED.per_second()
PRESSURE_RATE = units.PRESSURE.per_second()


def stroke_time(actuator: Actuator, *, closing: bool = False) -> float:
    """Return the time from a command until the actuator has crossed its whole range, in s."""
    rate = actuator.fall_limit if closing else actuator.rate
    return actuator.dead_time + 2 * actuator.lag + actuator.span / rate


def surge_line_uncertainty(config: Config) -> float:
    """Return the surge margin, as a share of 1, below which the installed machine may already surge."""
    return SURGE_LINE_UNCERTAINTY[config.model.parameters.map.surge_limit]


def sample_interval(config: Config) -> float:
    """Return T_sample, the interval between new readings, in s."""
    return max(config.control.period, config.io.cycle)


def protection_lines(config: Config, extra_margin: float) -> Settings:
    """Derive the trip line, the control line, and how far the control line moves when the flow is uncertain.

    Args:
        extra_margin: Moves the control line further right; a surge margin, as a share of 1.
    """
    # trip_line = uncertainty of the surge line + 2 %
    trip_line = surge_line_uncertainty(config) + 0.02
    # control_line = trip_line + CONTROL_BAND + extra_margin
    control_line = trip_line + CONTROL_BAND + extra_margin
    if config.measures_flow:
        # If the flow sensor is lost, the flow is inferred from the valves' capacities.
        degraded_by = percent(CAPACITY_UNCERTAINTY)
        mismatch_by = "0 %"
    else:
        degraded_by = "5 %"
        mismatch_by = "30 %"
        if config.model.parameters.map.surge_limit != "peak":
            # The control line may lie on the flat part of a speed line. There the pressure does not show the flow,
            # so the map cannot reveal that the valves are smaller than their data sheets say.
            control_line += CAPACITY_UNCERTAINTY
    return {
        "protection.trip_line": percent(trip_line),
        "protection.control_line": percent(control_line),
        "protection.degraded_by": degraded_by,
        "protection.mismatch_by": mismatch_by,
    }


def control_period(envelope: Envelope) -> float:
    """Return the longest of PERIODS that is short enough, in s. If none is, return the config's own period."""
    # T_scan ≤ min(surge period at mid speed / 12, (lag + dead time) of the faster actuator / 8, max_period)
    control = envelope.config.control
    surge_period = envelope.surge_period(envelope.drive.min + 0.5 * envelope.drive.span)
    actuator_delay = min(actuator.lag + actuator.dead_time for actuator in (envelope.drive, envelope.valve))
    longest = min(surge_period / 12, actuator_delay / 8, control.max_period)
    return next((period for period in PERIODS if period <= longest * (1 + 1e-9)), control.period)


def integration(envelope: Envelope) -> Settings:
    """Derive the integration step of the filter and of the emulator."""
    # substep = min(RK4_STEP_LIMIT / |fastest eigenvalue|, 0.25 / Helmholtz frequency, T_scan), and at least 10 µs
    step = min(RK4_STEP_LIMIT / envelope.fastest_mode(), 0.25 / envelope.helmholtz, envelope.config.control.period)
    text = f"{rounded(max(step, 1e-5) * 1e3, 2):g} ms"
    return {"estimator.substep": text, "plant.substep": text}


class _StateError(NamedTuple):
    """How wrong the model of one of the filter's states may be, as standard deviations in SI units."""

    per_response_time: float  # the error that may build up while the hardware responds
    initial: float
    dimension: units.Dimension


def _state_errors(envelope: Envelope) -> dict[str, _StateError]:
    rise = envelope.rise
    flow = envelope.surge_flow(envelope.design_point.signals[DRIVE])
    head = rise / envelope.suction
    errors = {
        PRESSURE: _StateError(0.005 * rise, 0.02 * rise, units.PRESSURE),
        "mass_flow": _StateError(0.02 * flow, 0.05 * flow, units.MASS_FLOW),
        DRIVE: _StateError(0.002 * envelope.drive.span, 0.005 * envelope.drive.span, units.SPEED),
        VALVE: _StateError(0.005, 0.01, units.FRACTION),
        THROTTLE: _StateError(0.05, 0.5, units.FRACTION),
        "suction_pressure": _StateError(0.001 * envelope.suction, 0.1 * envelope.suction, units.PRESSURE),
        "back_pressure": _StateError(0.005 * rise, 0.2 * rise, units.PRESSURE),
        "head_error": _StateError(0.008 * head, 0.05 * head, units.NUMBER),
    }
    if envelope.config.measures_flow:
        for valve in ("throttle", "recycle"):
            errors[f"{valve}_capacity"] = _StateError(0.01, 0.2, units.FRACTION)
    return errors


def _process_noise(envelope: Envelope) -> Settings:
    config = envelope.config
    # T_response = max(T_react, drive lag / 3)
    response_time = max(reaction_time(config, config.model.machines[0]), envelope.drive.lag / 3)
    settings: Settings = {}
    for name, error in _state_errors(envelope).items():
        if name in config.model.signals:
            settings[f"estimator.states.{name}"] = {
                # A random walk grows with √t, so: drift = error / √T_response
                "drift": quantity(error.per_response_time / response_time**0.5, error.dimension, 2),
                "uncertainty": quantity(error.initial, error.dimension, 2),
            }
    return settings


def _measurement_noise(envelope: Envelope) -> Settings:
    config = envelope.config
    design = envelope.design_point.signals
    # The model is never exact, so the filter must not assume very little noise, even for a quiet transmitter.
    floors = {
        PRESSURE: 0.002 * envelope.rise,
        "mass_flow": 0.005 * envelope.surge_flow(design[DRIVE]),
        "flow_dp": 0.005 * design.get("flow_dp", 0.0),
    }
    settings: Settings = {}
    for name, floor in floors.items():
        if name in config.sensors:
            # measurement_noise = max(the sensor's standard deviation, floor)
            noise = max(config.sensors[name].deviation, floor)
            settings[f"estimator.measurement_noise.{name}"] = quantity(noise, config.model.signals[name].dimension, 2)
    return settings


def estimator(envelope: Envelope) -> Settings:
    """Derive the filter's noise levels and times, and the time after which a constant reading counts as frozen."""
    sample_time = sample_interval(envelope.config)
    settings: Settings = {
        "estimator.motion_uncertainty": "100 %",
        # gate_time = 2·T_sample
        "estimator.gate_time": seconds(2 * sample_time),
        # coast_time = max(0.1 s, 3·T_sample)
        "estimator.coast_time": seconds(max(0.1, 3 * sample_time)),
    }
    settings |= _process_noise(envelope)
    settings |= _measurement_noise(envelope)
    for name in envelope.config.sensors:
        # frozen_after = max(0.25 s, 20·T_sample)
        settings[f"sensors.{name}.frozen_after"] = seconds(max(0.25, 20 * sample_time))
    return settings


def _allowed_deceleration(envelope: Envelope, spare_flows: list[float]) -> float:
    """Return how fast the drive may slow, in rad/s².

    While the speed falls, the plenum empties, and the compressor's flow drops by C·K·|dN/dt|.

    Args:
        spare_flows: The drop in flow that is allowed at each of the envelope's speeds, in kg/s.
    """
    # deceleration = min over the speeds of w_spare / (C·K)
    return min(
        spare / (envelope.capacitance * max(envelope.pressure_per_speed(speed), 1e-9))
        for speed, spare in zip(envelope.speeds.tolist(), spare_flows, strict=True)
    )


def protection(envelope: Envelope, bandwidth: float) -> Settings:
    """Derive the recycle valve's moves, the limits on slowing, and the rate and filter of the set point.

    Args:
        bandwidth: That of the slowest law, in rad/s.
    """
    config, drive, valve = envelope.config, envelope.drive, envelope.valve
    design_speed = envelope.design_point.signals[DRIVE]
    gain = envelope.pressure_per_speed(design_speed)
    reaction = reaction_time(config, config.model.machines[0])
    band = config.protection.control_line - config.protection.trip_line

    # close_rate = min(max(3 % / T_react, 3 %/s), 20 %/s, half the valve's closing rate)
    close_rate = min(max(0.03 / reaction, 0.03), 0.2, 0.5 * valve.fall_limit)
    # The step adds twice the flow between the trip line and the control line:
    # trip_step = min(2·band·w_surge / w_open, 100 %)
    trip_step = min(2 * band * envelope.surge_flow(design_speed) / envelope.open_valve_flow(design_speed), 1)
    # trip_hold = T_react + the time for half of the valve's travel
    trip_hold = reaction + 0.5 * valve.span / valve.rate

    # Slowing may use 40 % of the band: slowing_rate = min(0.4·band·w_surge / (C·K), the drive's fall rate)
    spare_flows = [0.4 * band * envelope.surge_flow(speed) for speed in envelope.speeds]
    slowing_rate = min(_allowed_deceleration(envelope, spare_flows), drive.fall_limit)
    # setpoint rate = 0.5·USED_RATE·(the drive's rate)·K
    setpoint_rate = 0.5 * USED_RATE * drive.rate * gain
    # reference_fall_rate = min(setpoint rate, 0.6·slowing_rate·K)
    reference_fall_rate = min(setpoint_rate, 0.6 * slowing_rate * gain)
    # setpoint filter = 1.5 / bandwidth
    setpoint_filter = 1.5 / bandwidth
    return {
        "protection.anticipate": True,
        "protection.lead_time": "0 s",
        "protection.close_rate": percent(close_rate) + "/s",
        "protection.close_on_start": True,
        "protection.trip_step": percent(trip_step),
        "protection.trip_hold": seconds(trip_hold),
        "protection.drive_per_opening": 0.0,
        "protection.opening_per_drive": 0.0,
        "protection.drive_fall_rate": quantity(drive.fall_limit, SPEED_RATE),
        "protection.slowing_rate": quantity(slowing_rate, SPEED_RATE),
        "protection.reference_fall_rate": quantity(reference_fall_rate, PRESSURE_RATE),
        "protection.speed_allowance": "5 %",
        f"setpoints.{PRESSURE}.rate": quantity(setpoint_rate, PRESSURE_RATE),
        f"setpoints.{PRESSURE}.filter": seconds(setpoint_filter),
    }


def command_delay(config: Config, delay_margin: float) -> Settings:
    """Derive how late a command may be, from the least delay margin of all loops, in s."""
    # max_command_delay = min(max(delay margin / 2, 2·T_scan), link_timeout)
    tolerable = max(0.5 * delay_margin, 2 * config.control.period)
    limit = seconds(min(tolerable, config.supervision.link_timeout))
    laws_with_own_limit = [f"laws.{name}" for name, table in config.laws.items() if "max_command_delay" in table]
    return {f"{table}.max_command_delay": limit for table in ("supervision", *laws_with_own_limit)}


def starting_time(config: Config, delay: float, rate: float) -> float:
    """Return the time from a start at standstill until the law takes over, in s.

    Args:
        delay: The time before the drive begins its ramp, in s.
        rate: The rate of that ramp, in rad/s².
    """
    drive, valve = config.actuators[DRIVE], config.actuators[VALVE]
    # T_start = delay + (start speed / rate + dead time + 5·lag) + the time to close the valve at close_rate
    ramp = (drive.start or drive.min) / rate + drive.dead_time + 5 * drive.lag
    return delay + ramp + valve.span / config.protection.close_rate


def _safe_rate(envelope: Envelope) -> float:
    """Return how fast the safe action slows the drive, with the recycle valve fully open, in rad/s²."""
    # w_spare = max(0.6·(LEAST_CAPACITY·w_open − 1.1·w_surge), 0.05·w_surge)
    spare_flows = []
    for speed in envelope.speeds:
        surge_flow = envelope.surge_flow(speed)
        surplus = LEAST_CAPACITY * envelope.open_valve_flow(speed) - 1.1 * surge_flow
        spare_flows.append(max(0.6 * surplus, 0.05 * surge_flow))
    # safe_rate = min(w_spare / (C·K), USED_RATE·(the drive's fall rate))
    return min(_allowed_deceleration(envelope, spare_flows), USED_RATE * envelope.drive.fall_limit)


def _following_limits(drive: Actuator, valve: Actuator) -> Settings:
    """Derive how far, and for how long, each actuator may differ from its expected position."""
    # A lag that is 30 % off leaves this error on a ramp: 0.3·(lag + dead time)·rate
    ramp_error = 0.3 * (drive.lag + drive.dead_time) * drive.rate
    # follow_tolerance = that error, kept between 5 % and 15 % of the drive's range
    drive_tolerance = max(0.05 * drive.span, min(ramp_error, 0.15 * drive.span))
    # follow_time = max(0.5 s, dead time + 2·lag)
    drive_time = max(0.5, drive.dead_time + 2 * drive.lag)
    # follow_tolerance = 15 % of the valve's range + its dead band
    valve_tolerance = 0.15 * valve.span + valve.deadband
    # follow_time = max(1 s, half of the slower stroke)
    valve_time = max(1.0, 0.5 * stroke_time(valve), 0.5 * stroke_time(valve, closing=True))
    return {
        "actuators.speed.follow_tolerance": quantity(drive_tolerance, units.SPEED),
        "actuators.speed.follow_time": seconds(drive_time),
        "actuators.recycle_opening.follow_tolerance": percent(valve_tolerance),
        "actuators.recycle_opening.follow_time": seconds(valve_time),
    }


def sequences(envelope: Envelope) -> Settings:
    """Derive the safe action, the start, and the interlocks' tolerances and times.

    The envelope's config must already hold the settings that `protection` derives.
    """
    config, drive, valve = envelope.config, envelope.drive, envelope.valve
    # The drive waits until the valve is open, even if that is 25 % slower than its data sheet says:
    # safe_delay = T_stroke / 0.8
    safe_delay = stroke_time(valve) / 0.8
    safe_rate = _safe_rate(envelope)
    # start_rate = USED_RATE·(the drive's rate)
    start_rate = USED_RATE * drive.rate
    # start_timeout = max(30 s, 1.5·T_start)
    start_timeout = max(30.0, 1.5 * starting_time(config, safe_delay, start_rate))
    # shutdown_timeout = max(5 s, 1.1·(safe_delay + top speed / safe_rate))
    shutdown_timeout = max(5.0, 1.1 * (safe_delay + drive.max / safe_rate))
    settings: Settings = {
        "actuators.speed.safe_delay": seconds(safe_delay),
        "actuators.speed.safe_rate": quantity(safe_rate, SPEED_RATE),
        "actuators.speed.start_rate": quantity(start_rate, SPEED_RATE),
        **_following_limits(drive, valve),
        "supervision.start_timeout": seconds(start_timeout),
        "supervision.shutdown_timeout": seconds(shutdown_timeout),
    }
    for name in ("overspeed", "overpressure"):
        if name in config.interlocks:
            # delay = max(20 ms, 2·T_sample)
            settings[f"interlocks.{name}.delay"] = seconds(max(0.02, 2 * sample_interval(config)))
    return settings
