"""Plants that differ from the data sheet as far as a real one may."""

import math
from dataclasses import dataclass

from surgeline.commissioning.tuning.envelope import DRIVE, THROTTLE, VALVE
from surgeline.commissioning.tuning.settings import Settings, quantity
from surgeline_core import units
from surgeline_core.config.load import Config


@dataclass(frozen=True)
class ModelError:
    """Factors on the data sheet's values. Lags and dead times are multiplied by a slowness, and rates divided by it."""

    label: str
    volume: float
    throttle: float
    recycle: float
    valve_slowness: float
    drive_slowness: float
    head: float

    def applied_to(self, config: Config) -> Config:
        """The same controller, on an emulator with these errors."""
        parameters = config.model.parameters
        settings: Settings = {
            "plant.parameters.plenum_volume": f"{self.volume * parameters.plenum_volume:.6g} m^3",
            "plant.parameters.map.head_scale": self.head * parameters.map.head_scale,
        }
        settings |= _capacity(config, THROTTLE, self.throttle) | _capacity(config, VALVE, self.recycle)
        settings |= _slowed(config, VALVE, self.valve_slowness) | _slowed(config, DRIVE, self.drive_slowness)
        for name, sensor in config.sensors.items():
            settings[f"plant.sensors.{name}.lag"] = f"{self.valve_slowness * sensor.lag:.6g} s"
        return config.with_settings(settings)


def _capacity(config: Config, valve: str, factor: float) -> Settings:
    hardware = config.model.hardware.valves.get(valve)
    if hardware and hardware.capacity:
        return {f"plant.valves.{valve}.kvs": factor * hardware.capacity}
    constant = config.model.valves[valve]
    return {f"plant.parameters.{constant}": f"{factor * getattr(config.model.parameters, constant):.6g} kg/s/Pa^0.5"}


def _slowed(config: Config, name: str, slowness: float) -> Settings:
    actuator, per_second = config.actuators[name], config.model.signals[name].dimension.per_second()
    table = {key: quantity(slowness * getattr(actuator, key), units.TIME, 6) for key in ("lag", "dead_time")}
    for key, rate in (("rate", actuator.rate), ("fall_rate", actuator.fall_limit)):
        if math.isfinite(rate):
            table[key] = quantity(rate / slowness, per_second, 6)
    return {f"plant.actuators.{name}": table}


_LARGE_THROTTLE = ModelError(
    "a large throttle, a small recycle valve and a slow drive", 0.8, 1.2, 0.8, 1.25, 1.25, 1.02
)
_SMALL_VALVES = ModelError("small valves and a large plenum", 1.2, 0.8, 0.8, 1.25, 0.8, 0.98)
_HIGH_GAIN = ModelError("a large recycle valve and a quick drive", 0.8, 1.0, 1.2, 1.25, 0.8, 1.02)
HARD_TO_PROTECT = (_SMALL_VALVES, _LARGE_THROTTLE)
HARD_TO_CONTROL = (_LARGE_THROTTLE, _HIGH_GAIN)
