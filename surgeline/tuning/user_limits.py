"""Limits that a user has set stay as they are, unless the derived one is tighter."""

from collections.abc import Iterable
from fnmatch import fnmatch
from functools import reduce

from surgeline.tuning.provenance import is_as_derived
from surgeline.tuning.settings import Settings
from surgeline_core.config.document import Layer, flattened, merged
from surgeline_core.units import Dimension, parse_quantity

# A smaller value is the tighter limit for the first, and a larger one for the second.
UPPER_LIMITS = (
    "actuators.*.follow_*", "actuators.*.start_rate", "actuators.*.safe_rate", "interlocks.*.delay",
    "sensors.*.frozen_after", "setpoints.*.rate", "supervision.*_timeout", "estimator.coast_time",
    "protection.close_rate", "protection.*_fall_rate", "protection.slowing_rate", "protection.speed_allowance",
    "control.*period",
)  # fmt: skip
LOWER_LIMITS = ("protection.control_line", "protection.trip_line", "protection.degraded_by")


class UserLimits:
    """What the config's own files and flags say. An earlier tuning is not the user's word, and neither is a preset."""

    def __init__(self, layers: Iterable[Layer]) -> None:
        own = (layer.table for layer in layers if not (layer.is_shipped or is_as_derived(layer)))
        self._given = flattened(reduce(merged, own, {}))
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
            is_upper = any(fnmatch(key, pattern) for pattern in UPPER_LIMITS)
            if is_upper or key in LOWER_LIMITS:
                derived, _, unit = str(settings[key]).partition(" ")
                given = parse_quantity(self._given[key], Dimension(unit, unit), difference=True)
                self.kept.pop(key, None)
                if given < float(derived) if is_upper else given > float(derived):
                    result[key], self.kept[key] = self._given[key], (self._given[key], settings[key])
        return result
