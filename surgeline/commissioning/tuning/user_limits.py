"""Limits that a user has set stay as they are, unless the derived one is tighter."""

import zlib
from collections.abc import Iterable
from fnmatch import fnmatch

from surgeline.commissioning.tuning.settings import Settings
from surgeline_core.config.document import Layer, flattened
from surgeline_core.config.load import Config
from surgeline_core.units import Dimension, parse_quantity

# A smaller value is the tighter limit for the first, and a larger one for the second.
UPPER_LIMITS = (
    "actuators.*.follow_*", "actuators.*.start_rate", "actuators.*.safe_rate", "interlocks.*.delay",
    "sensors.*.frozen_after", "setpoints.*.rate", "supervision.*_timeout", "estimator.coast_time",
    "protection.close_rate", "protection.*_fall_rate", "protection.slowing_rate", "protection.speed_allowance",
    "control.*period", "actuators.*.safe_delay", "*.max_command_delay",
)  # fmt: skip
LOWER_LIMITS = (
    "protection.control_line", "protection.trip_line", "protection.degraded_by", "protection.mismatch_by",
    "protection.cycle_memory",
)  # fmt: skip


def _is_upper_limit(key: str) -> bool:
    return any(fnmatch(key, pattern) for pattern in UPPER_LIMITS)


def _is_limit(key: str) -> bool:
    return _is_upper_limit(key) or key in LOWER_LIMITS


def _checksum(key: str, value: object) -> str:
    return f"{zlib.crc32(f'{key}={value}'.encode()) >> 8:06x}"


def _own_settings(layer: Layer) -> Settings:
    """Without the limits that `tune` wrote, and that nobody has changed since."""
    derived = str(layer.table.get("tuned_for")).split("-")[1:]
    return {key: value for key, value in flattened(layer.table).items() if _checksum(key, value) not in derived}


class UserLimits:
    """What the config's own files and flags say. An earlier tuning is not the user's word, and neither is a preset."""

    def __init__(self, layers: Iterable[Layer]) -> None:
        self._given = {k: v for layer in layers if not layer.is_shipped for k, v in _own_settings(layer).items()}
        self.kept: dict[str, tuple[object, object]] = {}  # the user's value and the derived one, by key

    def sets(self, key: str) -> bool:
        return key in self._given

    def hint(self) -> str:
        """For the end of an error: a limit that was kept may be the cause."""
        kept = [f"{key} = {given} (derived: {derived})" for key, (given, derived) in self.kept.items()]
        return f". These limits of yours were kept: {'; '.join(kept)}" if kept else ""

    def respected(self, settings: Settings) -> Settings:
        result = dict(settings)
        for key in settings.keys() & self._given.keys():
            if _is_limit(key) and settings[key] != self._given[key]:
                derived, _, unit = str(settings[key]).partition(" ")
                given = parse_quantity(self._given[key], Dimension(unit, unit), difference=True)
                self.kept.pop(key, None)
                if given < float(derived) if _is_upper_limit(key) else given > float(derived):
                    result[key], self.kept[key] = self._given[key], (self._given[key], settings[key])
        return result

    def checksums(self, settings: Settings) -> list[str]:
        """One for each limit that was derived, so that a later `tune` can tell it from the user's."""
        own = {key for key, value in self._given.items() if settings.get(key) == value}
        return [_checksum(key, value) for key, value in settings.items() if _is_limit(key) and key not in own]


def overridden_limits(config: Config) -> list[str]:
    """The limits that a user has tightened in a file below a tuning, where they have no effect."""
    limits = UserLimits(config.document.layers)
    limits.respected(flattened(config.document.table))
    return [f"your {key} = {own} has no effect, as a tuning sets {used}" for key, (own, used) in limits.kept.items()]
