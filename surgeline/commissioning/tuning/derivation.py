"""Deriving a whole tuning from a config's hardware. The proof in simulation comes afterwards."""

import math
from collections.abc import Iterator, Sequence

from surgeline.commissioning.tuning import rules
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE, Envelope
from surgeline.commissioning.tuning.law_gains import TUNABLE_LAWS, Design, anti_surge_design, law_designs
from surgeline.commissioning.tuning.provenance import can_be_tuned
from surgeline.commissioning.tuning.settings import Settings, seconds
from surgeline.commissioning.tuning.surge_signature import derive_detection
from surgeline.commissioning.tuning.user_limits import UserLimits
from surgeline_core import units
from surgeline_core.config.load import config_from_table
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError, SurgelineError

# In s. A trip waits for the recycle valve to open, so a slower valve leaves the machine in surge for too long.
SLOWEST_STROKE = 25.0
# When a law is slowed down, its new bandwidth is less than this share of the old one.
SLOWDOWN = 0.7


class NoSafeTuningError(SurgelineError):
    """No safe tuning was found for this hardware. The message says why."""

    exit_status = 1


def _check_hardware(config: Config) -> None:
    """Refuse a plant of another kind, and a rig that lacks what surge protection needs."""
    if not can_be_tuned(config):
        raise BadInputError(
            f"the model {config.model_name} cannot be tuned: `tune` needs one stage with a speed drive and a recycle "
            "valve, as in gt2252 and in the configs that `fit-map` writes"
        )
    if not config.is_wired(f"Commands.{VALVE}"):
        raise NoSafeTuningError(f'nothing can prevent surge, as io.tags has no "Commands.{VALVE}"')
    if PRESSURE not in config.sensors:
        raise NoSafeTuningError(f"nothing measures the pressure; it needs sensors.{PRESSURE}")
    if (stroke := rules.stroke_time(config.actuators[VALVE])) > SLOWEST_STROKE:
        raise NoSafeTuningError(
            f"the recycle valve needs {stroke:.3g} s to open, and must not need more than {SLOWEST_STROKE:g} s; "
            f"check the rate, lag and dead_time of actuators.{VALVE}"
        )
    if THROTTLE not in config.sensors and not config.measures_flow:
        raise NoSafeTuningError(
            f"no transmitter shows a closure before the machine surges; it needs sensors.{THROTTLE}, "
            "or better sensors.flow_dp or sensors.mass_flow"
        )


def _without_emulator_hardware(config: Config) -> Config:
    """Remove the hardware that `[plant]` gives the emulator alone. A tuning may use only the data sheet."""
    emulator_only = ("preset", "model", "parameters", "valves", "actuators", "sensors")
    table = config.document.table
    table["plant"] = {key: value for key, value in table["plant"].items() if key not in emulator_only}
    return config_from_table(table, config.document.layers[-1].source)


class Derivation:
    """Derives a tuning when it is created. Raises NoSafeTuningError if there is none.

    Args:
        extra_margin: Moves the control line right of its usual place; a surge margin, as a share of 1.
        laws: The laws to design gains for. By default, each of the config's that can be tuned.

    Attributes:
        settings: The tuning, by dotted key.
        config: The given config with `settings` applied, and without the emulator's own hardware.
        envelope: The operating range of `config`.
        limits: The limits that the user has set, and which of them were kept.
        laws: The design of each tunable law's pressure loop.
        anti_surge: The design of the anti-surge loop.
        detection: The settings of surge detection, and the runs that they come from.
    """

    def __init__(self, config: Config, extra_margin: float = 0.0, laws: Sequence[str] = ()) -> None:
        _check_hardware(config)
        self.limits = UserLimits(config.document.layers)
        self._base = _without_emulator_hardware(config)
        self.settings: Settings = {}

        # The order matters: each stage reads the settings that the stages before it have applied.
        self._apply({"protection.enabled": True} | rules.protection_lines(config, extra_margin))
        if not self.limits.is_set_by_user("control.period"):
            self._apply({"control.period": seconds(rules.control_period(self.envelope))})
        self._check_steady_states()

        self._candidates: dict[str, Iterator[Design]] = {
            name: law_designs(self.envelope, name) for name in laws or config.laws if name in TUNABLE_LAWS
        }
        self.laws = {name: self._next_design(name) for name in self._candidates}
        self.anti_surge = self._design_anti_surge()
        self._apply_filter_and_protection()

        self.detection = derive_detection(self.envelope)
        self._check_detection()
        self._apply_max_period()

        self._apply_gains_and_sequences()
        self._apply_command_delay()

    def slow_down(self, law: str) -> None:
        """Replace this law's design by a slower one. Raises NoSafeTuningError if none is left."""
        self.laws[law] = self._next_design(law, SLOWDOWN * self.laws[law].bandwidth)
        self._apply(self.laws[law].settings)

    def _apply(self, settings: Settings) -> None:
        """Add settings to the tuning, keep the user's tighter limits, and update `config` and `envelope`."""
        self.settings |= self.limits.keep_tighter(settings)
        self.config = self._base.with_settings(self.settings)
        self.envelope = Envelope(self.config)

    def _check_steady_states(self) -> None:
        """Check that the plant can hold the initial set point, at the nominal load and with the throttle shut."""
        envelope = self.envelope
        show = units.PRESSURE.show
        tolerance = 0.01 * envelope.rise
        try:
            design = envelope.design_point.signals
        except ValueError as error:
            raise NoSafeTuningError(
                f"{error}; check setpoints.{PRESSURE}.initial and the throttle's capacity"
            ) from None
        if abs(design[PRESSURE] - envelope.pressure) > tolerance:
            raise NoSafeTuningError(
                f"setpoints.{PRESSURE}.initial is {show(envelope.pressure)}, but at the nominal load the drive's range "
                f"gives {show(design[PRESSURE])} at best; check it, the throttle's capacity and its nominal opening"
            )
        least_opening = self.config.disturbances[THROTTLE].min
        shut = [plant.point.signals for plant in envelope.plants if plant.point.signals[THROTTLE] == least_opening]
        if not any(abs(signals[PRESSURE] - envelope.pressure) < tolerance for signals in shut):
            valve_flow = envelope.open_valve_flow(design[DRIVE])
            surge_flow = envelope.surge_flow(design[DRIVE])
            raise NoSafeTuningError(
                f"the recycle valve is too small: at {show(envelope.pressure)} it passes {valve_flow:.3g} kg/s when "
                f"fully open, and the machine surges below {surge_flow:.3g} kg/s. Check valves.{VALVE}. "
                f"If the throttle never shuts, say so in disturbances.{THROTTLE}.min"
            )

    def _next_design(self, law: str, slower_than: float = math.inf) -> Design:
        """Take the law's next robust design with a bandwidth below `slower_than`, in rad/s."""
        design = next((design for design in self._candidates[law] if design.bandwidth < slower_than), None)
        if design is None:
            drive, sensor = self.config.actuators[DRIVE], self.config.sensors[PRESSURE]
            raise NoSafeTuningError(
                f"no gain of {law} keeps the pressure loop stable at every operating point. The pressure transmitter "
                f"lags by {sensor.lag:.3g} s, and the drive by {drive.lag:.3g} s after {drive.dead_time:.3g} s of "
                "dead time"
            )
        return design

    def _design_anti_surge(self) -> Design:
        design = anti_surge_design(self.envelope)
        if design is None:
            raise NoSafeTuningError("no gain keeps the anti-surge loop stable on the control line")
        return design

    def _apply_filter_and_protection(self) -> None:
        envelope = self.envelope
        bandwidth = min(design.bandwidth for design in self.laws.values())
        self._apply(rules.integration(envelope) | rules.estimator(envelope) | rules.protection(envelope, bandwidth))

    def _check_detection(self) -> None:
        """Check that the scan is fast enough to detect surge, and that the pressure transmitter shows it."""
        detection = self.detection
        if self.config.control.period > detection.longest_period:
            raise NoSafeTuningError(
                f"control.period is too long to see surge in; use {seconds(detection.longest_period)} or less"
            )
        if detection.runs and not any(detection.detected_cycles):
            sensor = self.config.sensors[PRESSURE]
            raise NoSafeTuningError(
                f"surge would go undetected: a cycle lasts {detection.runs[-1].period:.2g} s, and the pressure "
                f"transmitter, with a lag of {sensor.lag:.2g} s and noise of {units.PRESSURE.show(sensor.deviation)}, "
                "does not show it"
            )

    def _apply_max_period(self) -> None:
        # max_period = min(the longest period that detects surge, 2·control period)
        max_period = min(self.detection.longest_period, 2 * self.config.control.period)
        self._apply({"control.max_period": seconds(max_period)})

    def _apply_gains_and_sequences(self) -> None:
        settings = self.anti_surge.settings | self.detection.settings | rules.sequences(self.envelope)
        for design in self.laws.values():
            settings |= design.settings
        self._apply(settings)

    def _apply_command_delay(self) -> None:
        least_delay_margin = min(design.margins.delay for design in (self.anti_surge, *self.laws.values()))
        self._apply(rules.command_delay(self.config, least_delay_margin))
