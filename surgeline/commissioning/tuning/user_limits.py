"""Keeping a limit that the user has set, unless the derived one is tighter."""

import zlib
from collections.abc import Iterable
from fnmatch import fnmatch
from typing import NamedTuple

from surgeline.commissioning.tuning.settings import Settings
from surgeline_core.config.document import Layer, flattened
from surgeline_core.config.validated import Config
from surgeline_core.units import Dimension, parse_quantity

# For keys that match these patterns, a smaller value is tighter.
UPPER_LIMITS = (
    "actuators.*.follow_*", "actuators.*.start_rate", "actuators.*.safe_rate", "interlocks.*.delay",
    "sensors.*.frozen_after", "setpoints.*.rate", "supervision.*_timeout", "estimator.coast_time",
    "protection.close_rate", "protection.*_fall_rate", "protection.slowing_rate", "protection.speed_allowance",
    "control.*period", "actuators.*.safe_delay", "*.max_command_delay",
)  # fmt: skip
# For these keys, a larger value is tighter.
LOWER_LIMITS = (
    "protection.control_line", "protection.trip_line", "protection.degraded_by", "protection.mismatch_by",
    "protection.cycle_memory",
)  # fmt: skip


class KeptLimit(NamedTuple):
    """A user's limit, and the looser derived one that it replaces. Both are as a config writes them."""

    given: object
    derived: object


def _is_upper_limit(key: str) -> bool:
    return any(fnmatch(key, pattern) for pattern in UPPER_LIMITS)


def _is_limit(key: str) -> bool:
    return _is_upper_limit(key) or key in LOWER_LIMITS


def _is_tighter(key: str, given: object, derived: object) -> bool:
    """Whether the user's limit is tighter than the derived one. They are compared in the derived one's unit."""
    number, _, unit = str(derived).partition(" ")
    given_number = parse_quantity(given, Dimension(unit, unit), difference=True)
    if _is_upper_limit(key):
        return given_number < float(number)
    return given_number > float(number)


def _checksum(key: str, value: object) -> str:
    return f"{zlib.crc32(f'{key}={value}'.encode()) >> 8:06x}"


def _user_settings(layer: Layer) -> Settings:
    """Return a layer's settings, except the limits that `tune` wrote and that nobody has changed since."""
    derived_checksums = str(layer.table.get("tuned_for")).split("-")[1:]
    settings = flattened(layer.table)
    return {key: value for key, value in settings.items() if _checksum(key, value) not in derived_checksums}


class UserLimits:
    """The settings that the user's own files and flags give. Presets and limits from an earlier `tune` do not count.

    Attributes:
        kept: The user's limits that `keep_tighter` has kept so far, by dotted key.
    """

    def __init__(self, layers: Iterable[Layer]) -> None:
        self._given: Settings = {}
        for layer in layers:
            if not layer.is_shipped:
                self._given |= _user_settings(layer)
        self.kept: dict[str, KeptLimit] = {}

    def is_set_by_user(self, key: str) -> bool:
        """Whether the user has set this dotted key."""
        return key in self._given

    def hint(self) -> str:
        """Return text to append to an error. It lists the limits that were kept, as one of them may be the cause."""
        kept = [f"{key} = {limit.given} (derived: {limit.derived})" for key, limit in self.kept.items()]
        return f". These limits of yours were kept: {'; '.join(kept)}" if kept else ""

    def keep_tighter(self, settings: Settings) -> Settings:
        """Return the derived `settings` with the user's tighter limits in their place, and record those in `kept`."""
        result = dict(settings)
        for key in sorted(settings.keys() & self._given.keys()):
            given, derived = self._given[key], settings[key]
            if _is_limit(key) and derived != given:
                self.kept.pop(key, None)
                if _is_tighter(key, given, derived):
                    result[key] = given
                    self.kept[key] = KeptLimit(given, derived)
        return result

    def checksums(self, settings: Settings) -> list[str]:
        """Return a checksum of each derived limit in `settings`, so that a later `tune` can tell it from the user's."""
        from_user = {key for key, value in self._given.items() if settings.get(key) == value}
        return [_checksum(key, value) for key, value in settings.items() if _is_limit(key) and key not in from_user]


def overridden_limits(config: Config) -> list[str]:
    """Describe each tighter limit of the user's that has no effect, because a tuning extends its file and sets it."""
    limits = UserLimits(config.document.layers)
    limits.keep_tighter(flattened(config.document.table))  # fills `kept`
    return [
        f"your {key} = {limit.given} has no effect, as a tuning sets {limit.derived}"
        for key, limit in limits.kept.items()
    ]
