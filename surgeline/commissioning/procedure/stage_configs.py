"""The controller's configs for the stages that come before the tuning. They are used in manual only."""

import math

from surgeline.commissioning.procedure.surge_line import scaled_line
from surgeline.commissioning.tuning.derivation import Derivation, NoSafeTuningError
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE
from surgeline.commissioning.tuning.law_gains import TUNABLE_LAWS
from surgeline.commissioning.tuning.model_errors import scaled_capacity
from surgeline.commissioning.tuning.provenance import can_be_tuned
from surgeline.commissioning.tuning.rules import CONTROL_BAND, SPEED_RATE, protection_lines, stroke_time
from surgeline.commissioning.tuning.settings import Settings, percent, quantity, seconds
from surgeline.commissioning.tuning.trials import with_single_law
from surgeline_core import units
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError

# Until it is measured, the machine may surge this far right of its map's limit; a surge margin, as a share of 1.
INSTALLED_UNCERTAINTY = 0.15
# Until they are measured, a time or a capacity may differ from its data sheet by this factor,
DATA_SHEET_FACTOR = 2.0
# and a dead time may be longer by this much, in s.
HIDDEN_DEAD_TIME = 0.2
# The recycle valve's command may move this many times as fast as its data sheet says, so that a stroke shows its rate.
STROKE_OVERDRIVE = 3.0
# During the surge test, protection takes the surge line to lie at this share of the map's flow.
SURGE_TEST_SHARE = 0.7
# A controller that lost its link must not start the machine again, and every scan is recorded.
ALWAYS: Settings = {"supervision.on_reconnect": "safe", "recorder.enabled": True}


def _wide_lines(trip_line: float, control_line: float, config: Config) -> Settings:
    """Return these lines, or the config's own where they lie further right."""
    trip_line = max(trip_line, config.protection.trip_line)
    control_line = max(control_line, config.protection.control_line, trip_line + CONTROL_BAND)
    return {"protection.trip_line": percent(trip_line), "protection.control_line": percent(min(control_line, 1.0))}


def unmeasured_lines(config: Config) -> Settings:
    """Return the trip line and the control line for a rig whose surge line has not been measured."""
    trip_line = INSTALLED_UNCERTAINTY + 0.04
    derived = config.with_settings(protection_lines(config, 0.0)).protection
    return _wide_lines(trip_line, trip_line + derived.control_line - derived.trip_line, config)


def _one_law(config: Config) -> list[str]:
    """Manual needs no law, but a config must have one."""
    if config.control.law not in TUNABLE_LAWS and can_be_tuned(config):
        raise BadInputError(f"{config.control.law} cannot be tuned; choose one of {', '.join(TUNABLE_LAWS)} with --law")
    return ["pi" if "pi" in config.laws else config.control.law]


def _derived(config: Config) -> Derivation:
    """Derive a tuning. Valves that rule one out may be wrong on the data sheet, so better ones are tried as well."""
    try:
        return Derivation(config, laws=_one_law(config))
    except NoSafeTuningError as first_error:
        better = scaled_capacity(config, VALVE, DATA_SHEET_FACTOR) | scaled_capacity(
            config, THROTTLE, 1 / DATA_SHEET_FACTOR
        )
        try:
            return Derivation(config.with_settings(better), laws=_one_law(config))
        except NoSafeTuningError:
            raise first_error from None


def _for_manual(config: Config, derivation: Derivation, settings: Settings) -> Config:
    # Anticipation stands on the valves' data sheets, and would take a test's step for the start of a closure.
    merged = (
        derivation.settings | settings | {"protection.close_on_start": False, "protection.anticipate": False} | ALWAYS
    )
    return with_single_law(next(iter(derivation.laws)), config.with_settings(merged))


def _slowest_stroke(config: Config) -> float:
    valve = config.actuators[VALVE]
    return DATA_SHEET_FACTOR * max(stroke_time(valve), stroke_time(valve, closing=True)) + HIDDEN_DEAD_TIME


def _slower_sequences(tuned: Config) -> Settings:
    """Return the start, the safe action and the drive's following check, for slower hardware."""
    drive, valve, supervision = tuned.actuators[DRIVE], tuned.actuators[VALVE], tuned.supervision
    return {
        "actuators.speed.safe_delay": seconds(DATA_SHEET_FACTOR * stroke_time(valve) + HIDDEN_DEAD_TIME),
        "actuators.speed.safe_rate": quantity(drive.safe_rate / DATA_SHEET_FACTOR, SPEED_RATE),
        "actuators.speed.start_rate": quantity(drive.start_rate / DATA_SHEET_FACTOR**0.5, SPEED_RATE),
        "actuators.speed.follow_tolerance": quantity(0.15 * drive.span, units.SPEED),
        "actuators.speed.follow_time": seconds(DATA_SHEET_FACTOR * drive.follow_time),
        "protection.slowing_rate": quantity(tuned.protection_limits.slowing_rate / DATA_SHEET_FACTOR, SPEED_RATE),
        "supervision.start_timeout": seconds(DATA_SHEET_FACTOR * supervision.start_timeout),
        "supervision.shutdown_timeout": seconds(
            DATA_SHEET_FACTOR * supervision.shutdown_timeout + _slowest_stroke(tuned)
        ),
    }


def _faster_valve_commands(config: Config) -> Settings:
    """Let the recycle valve's command run ahead of the valve, so that the valve moves as fast as it can."""
    valve, rate = config.actuators[VALVE], units.FRACTION.per_second()
    fastest = valve.span / config.control.period  # the whole travel in one scan
    rise, fall = (min(STROKE_OVERDRIVE * limit, fastest) for limit in (valve.rate, valve.fall_limit))
    settings: Settings = {
        "protection.close_rate": quantity(fall, rate),
        f"actuators.{VALVE}.follow_time": seconds(max(valve.follow_time, _slowest_stroke(config))),
    }
    if math.isfinite(valve.rate):
        settings[f"actuators.{VALVE}"] = {"rate": quantity(rise, rate), "fall_rate": quantity(fall, rate)}
    return settings


def cautious_config(config: Config) -> Config:
    """Return the config for a rig of which only the data sheet is known. Raises NoSafeTuningError.

    The user's tighter limits stay, except those on the recycle valve's motion, which is to be measured.
    """
    derivation = _derived(config)
    tuned = derivation.config
    trip_line = INSTALLED_UNCERTAINTY + 0.07
    settings = _slower_sequences(tuned)
    # The user's own `safe_delay` was chosen for the data sheet's valve, so here the longer one is the safer one.
    delay = {"actuators.speed.safe_delay": settings.pop("actuators.speed.safe_delay")}
    settings = derivation.limits.keep_tighter(settings) | delay | _faster_valve_commands(tuned)
    # Manual uses no set point. But the filter starts from it, so it must be in reach with the wide margin.
    settings[f"setpoints.{PRESSURE}.initial"] = quantity(derivation.envelope.outer_setpoints[0], units.PRESSURE, 12)
    return _for_manual(config, derivation, settings | _wide_lines(trip_line, trip_line + CONTROL_BAND, tuned))


def surge_test_config(measured: Config) -> Config:
    """Return the config that lets an identified rig approach surge. Raises NoSafeTuningError.

    Its surge line is at SURGE_TEST_SHARE. A flow that collapses past that line opens the recycle valve fully, within
    the scan, and surge detection acts as always.
    """
    protection: Settings = {
        "protection.trip_line": "5 %",
        "protection.control_line": "6 %",
        "protection.trip_step": "100 %",
        "protection.mismatch_by": "0 %",
        "protection.widen_by": "0 %",
    }
    derivation = Derivation(measured, laws=_one_law(measured))
    settings = _faster_valve_commands(derivation.config) | protection
    return _for_manual(measured, derivation, settings | scaled_line(measured, lambda speed: SURGE_TEST_SHARE))
