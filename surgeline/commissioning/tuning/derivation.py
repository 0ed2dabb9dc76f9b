"""From a config's hardware to a whole tuning, before any proof."""

from collections.abc import Iterator

from surgeline.commissioning.tuning import rules
from surgeline.commissioning.tuning.envelope import DRIVE, PRESSURE, THROTTLE, VALVE, Envelope
from surgeline.commissioning.tuning.law_gains import TUNABLE_LAWS, Design, anti_surge_design, law_designs
from surgeline.commissioning.tuning.provenance import can_be_tuned
from surgeline.commissioning.tuning.settings import Settings, seconds
from surgeline.commissioning.tuning.surge_signature import detection
from surgeline.commissioning.tuning.user_limits import UserLimits
from surgeline_core import units
from surgeline_core.config.load import Config, config_from_table
from surgeline_core.errors import BadInputError, SurgelineError

# In s. A trip waits for the recycle valve to open, so a slower one leaves the machine in surge for too long.
SLOWEST_STROKE = 25.0


class NoSafeTuningError(SurgelineError):
    exit_status = 1


def _check_kind(config: Config) -> None:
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


def believed(config: Config) -> Config:
    """The config without what only its emulator knows: a tuning must not use that."""
    hidden = ("preset", "model", "parameters", "valves", "actuators", "sensors")
    table = config.document.table
    table["plant"] = {key: value for key, value in table["plant"].items() if key not in hidden}
    return config_from_table(table, config.document.layers[-1].source)


class Derivation:
    """`settings` is the tuning so far, and `config` the believed config with it. Raises NoSafeTuningError.

    `widening` moves the control line right of its usual place.
    """

    def __init__(self, config: Config, widening: float = 0.0) -> None:
        _check_kind(config)
        self.limits, self._base = UserLimits(config.document.layers), believed(config)
        self.settings: Settings = {}
        self._add({"protection.enabled": True} | rules.lines(config, widening))
        if not self.limits.sets("control.period"):
            self._add({"control.period": seconds(rules.longest_period(self.envelope))})
        envelope = self.envelope
        self._check_steady_states()
        self._candidates: dict[str, Iterator[Design]] = {
            name: law_designs(envelope, name) for name in config.laws if name in TUNABLE_LAWS
        }
        self.laws = {name: self._next_design(name) for name in self._candidates}
        anti_surge = anti_surge_design(envelope)
        if anti_surge is None:
            raise NoSafeTuningError("no gain keeps the anti-surge loop stable on the control line")
        self.anti_surge = anti_surge
        bandwidth = min(design.bandwidth for design in self.laws.values())
        self._add(rules.integration(envelope) | rules.estimator(envelope) | rules.protection(envelope, bandwidth))
        self.detection = detection(self.envelope)
        self._check_detection()
        laws = {key: value for design in self.laws.values() for key, value in design.settings.items()}
        self._add(anti_surge.settings | self.detection.settings | rules.sequences(self.envelope) | laws)
        least_delay_margin = min(design.margins.delay for design in (anti_surge, *self.laws.values()))
        self._add(rules.command_delay(self.config, least_delay_margin))

    def _add(self, settings: Settings) -> None:
        self.settings |= self.limits.respected(settings)
        self.config = self._base.with_settings(self.settings)
        self.envelope = Envelope(self.config)

    def _check_steady_states(self) -> None:
        envelope, show = self.envelope, units.PRESSURE.show
        try:
            design = envelope.design.signals
        except ValueError as error:
            raise NoSafeTuningError(
                f"{error}; check setpoints.{PRESSURE}.initial and the throttle's capacity"
            ) from None
        if abs(design[PRESSURE] - envelope.pressure) > 0.01 * envelope.rise:
            raise NoSafeTuningError(
                f"setpoints.{PRESSURE}.initial is {show(envelope.pressure)}, but at the nominal load the drive's range "
                f"gives {show(design[PRESSURE])} at best; check it, the throttle's capacity and its nominal opening"
            )
        speed, throttle = design[DRIVE], self.config.disturbances[THROTTLE]
        shut = [plant for plant in envelope.plants if plant.point.signals[THROTTLE] == throttle.min]
        if not any(abs(plant.point.signals[PRESSURE] - envelope.pressure) < 0.01 * envelope.rise for plant in shut):
            flows = (envelope.open_valve_flow(speed), envelope.surge_flow(speed))
            passes, surges = (f"{flow:.3g} kg/s" for flow in flows)
            raise NoSafeTuningError(
                f"the recycle valve is too small: at {show(envelope.pressure)} it passes {passes} when fully open, and "
                f"the machine surges below {surges}. Check valves.{VALVE}. If the throttle never shuts, "
                f"say so in disturbances.{THROTTLE}.min"
            )

    def _check_detection(self) -> None:
        found, period = self.detection, self.config.control.period
        if period > found.longest_period:
            raise NoSafeTuningError(
                f"control.period is too long to see surge in; use {seconds(found.longest_period)} or less"
            )
        if found.runs and not any(found.detected):
            sensor = self.config.sensors[PRESSURE]
            raise NoSafeTuningError(
                f"surge would go undetected: a cycle lasts {found.runs[-1].period:.2g} s, and the pressure "
                f"transmitter, with a lag of {sensor.lag:.2g} s and noise of {units.PRESSURE.show(sensor.deviation)}, "
                "does not show it"
            )
        self._add({"control.max_period": seconds(min(found.longest_period, 2 * period))})

    def _next_design(self, law: str, slower_than: float = float("inf")) -> Design:
        design = next((design for design in self._candidates[law] if design.bandwidth < slower_than), None)
        if design is None:
            drive, sensor = self.config.actuators[DRIVE], self.config.sensors[PRESSURE]
            raise NoSafeTuningError(
                f"no gain of {law} keeps the pressure loop stable at every operating point. The pressure transmitter "
                f"lags by {sensor.lag:.3g} s, and the drive by {drive.lag:.3g} s after {drive.dead_time:.3g} s of "
                "dead time"
            )
        return design

    def slow_down(self, law: str) -> None:
        """Take a gentler tuning of this law."""
        self.laws[law] = self._next_design(law, 0.7 * self.laws[law].bandwidth)
        self._add(self.laws[law].settings)
