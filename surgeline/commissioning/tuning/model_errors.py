"""The plants that a tuning is proved on. They differ from the data sheet as far as a real plant may."""

import math
from dataclasses import dataclass

from surgeline.commissioning.tuning.envelope import DRIVE, THROTTLE, VALVE
from surgeline.commissioning.tuning.settings import Settings, quantity
from surgeline_core import units
from surgeline_core.config.validated import Config


@dataclass(frozen=True)
class ModelError:
    """How a plant differs from its data sheet. Each number is a factor on the data sheet's value.

    Attributes:
        label: Completes the words "a plant with …" in messages.
        volume: On the plenum's volume.
        throttle: On the throttle's capacity.
        recycle: On the recycle valve's capacity.
        valve_slowness: Multiplies the recycle valve's lag and dead time, and divides its rates. It multiplies every
            transmitter's lag too.
        drive_slowness: Multiplies the drive's lag and dead time, and divides its rates.
        head: On the map's head.
    """

    label: str
    volume: float
    throttle: float
    recycle: float
    valve_slowness: float
    drive_slowness: float
    head: float

    def applied_to(self, config: Config) -> Config:
        """Return a config whose emulator has these errors. The controller's model stays the same."""
        parameters = config.model.parameters
        settings: Settings = {
            "plant.parameters.plenum_volume": f"{self.volume * parameters.plenum_volume:.6g} m^3",
            "plant.parameters.map.head_scale": self.head * parameters.map.head_scale,
        }
        settings |= scaled_capacity(config, THROTTLE, self.throttle, "plant.")
        settings |= scaled_capacity(config, VALVE, self.recycle, "plant.")
        settings |= _slowed_actuator(config, VALVE, self.valve_slowness)
        settings |= _slowed_actuator(config, DRIVE, self.drive_slowness)
        for name, sensor in config.sensors.items():
            settings[f"plant.sensors.{name}.lag"] = f"{self.valve_slowness * sensor.lag:.6g} s"
        return config.with_settings(settings)


def scaled_capacity(config: Config, valve: str, factor: float, table: str = "") -> Settings:
    """Return the setting that multiplies a valve's capacity by `factor`. `table` is "plant." for the emulator alone."""
    hardware = config.model.hardware.valves.get(valve)
    if hardware and (given := hardware.kvs or hardware.cv):
        return {f"{table}valves.{valve}.{'kvs' if hardware.kvs else 'cv'}": factor * given}
    constant = config.model.valves[valve]
    return {f"{table}parameters.{constant}": f"{factor * getattr(config.model.parameters, constant):.6g} kg/s/Pa^0.5"}


def _slowed_actuator(config: Config, name: str, slowness: float) -> Settings:
    actuator = config.actuators[name]
    per_second = config.model.signals[name].dimension.per_second()
    table = {key: quantity(slowness * getattr(actuator, key), units.TIME, 6) for key in ("lag", "dead_time")}
    for key, rate in (("rate", actuator.rate), ("fall_rate", actuator.fall_limit)):
        if math.isfinite(rate):
            table[key] = quantity(rate / slowness, per_second, 6)
    return {f"plant.actuators.{name}": table}


_LARGE_THROTTLE = ModelError(
    "a large throttle, a small recycle valve and a slow drive",
    volume=0.8, throttle=1.2, recycle=0.8, valve_slowness=1.25, drive_slowness=1.25, head=1.02,
)  # fmt: skip
_SMALL_VALVES = ModelError(
    "small valves and a large plenum",
    volume=1.2, throttle=0.8, recycle=0.8, valve_slowness=1.25, drive_slowness=0.8, head=0.98,
)  # fmt: skip
_HIGH_GAIN = ModelError(
    "a large recycle valve and a quick drive",
    volume=0.8, throttle=1.0, recycle=1.2, valve_slowness=1.25, drive_slowness=0.8, head=1.02,
)  # fmt: skip
HARD_TO_PROTECT = (_SMALL_VALVES, _LARGE_THROTTLE)  # for closures, stops and starts
HARD_TO_CONTROL = (_LARGE_THROTTLE, _HIGH_GAIN)  # for set-point steps and load changes
