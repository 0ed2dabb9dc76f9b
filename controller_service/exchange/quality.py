"""The quality of a tag's value, derived from other values of the same scan. For live and recorded scans alike."""

import math
from collections.abc import Container, Sequence

import numpy as np
from numpy.typing import NDArray

from controller_service.estimation.validation import SATURATED
from controller_service.scan.layout import is_from_plant
from controller_service.signals.alarms import SENSOR_PROBLEMS, name_without_clash, sensor_alarm
from surgeline_core.tags import Quality, Tag
from surgeline_core.trace import Array

# With these qualities, the true value is equal to the reading or lies beyond it.
LIMITS = (Quality.HIGH_LIMIT, Quality.LOW_LIMIT)
# Position 0 of a rule's columns is always the tag itself, so 0 also marks a column that the rule does not use.
_UNUSED = 0


class QualityRule:
    """Derives the quality of one tag.

    Args:
        tag: The tag whose quality is needed.
        present: The names of all tags in a scan. Recordings from older releases lack some tags.
        interlocks: The names of the configured interlocks. The names of some alarms depend on them.

    Attributes:
        columns: The names of the tags whose values `evaluate` needs. The first is the tag itself.
    """

    def __init__(self, tag: Tag, present: Container[str], interlocks: Container[str]) -> None:
        group, _, signal = tag.name.partition(".")
        is_sensor = group == "Sensors"
        self.columns = [tag.name]

        def add_column(name: str, applies: bool) -> int:
            """Add a column if it applies to this tag and is present. Return its position, or _UNUSED."""
            if not applies or name not in present:
                return _UNUSED
            self.columns.append(name)
            return len(self.columns) - 1

        self._link_lost_at = add_column("Alarms.link_lost", is_from_plant(tag.name))
        self._link_ok_at = add_column("Scan.link_ok", is_from_plant(tag.name))
        self._link_quality_at = add_column(f"Quality.{signal}", group in ("Sensors", "Inputs"))
        self._saturated_at = add_column("Alarms." + name_without_clash(interlocks, f"{signal}_saturated"), is_sensor)
        self._saturation_level = tag.high - SATURATED * (tag.high - tag.low)

        # Each of these alarms gives the tag a quality while it is active.
        alarms = [(add_column(f"Alarms.{sensor_alarm(signal, q)}", is_sensor), q) for q in SENSOR_PROBLEMS]
        command_unknown = "Alarms." + name_without_clash(interlocks, f"{signal}_unknown")
        alarms.append((add_column(command_unknown, group == "Commands"), Quality.BAD))
        self._alarm_qualities = [(at, quality) for at, quality in alarms if at != _UNUSED]

    def evaluate(self, values: Sequence[float]) -> Quality:
        """Return the tag's quality. `values` has one scan's SI value for each of `columns`."""
        value = values[0]
        if self._link_lost_at and values[self._link_lost_at] and not values[self._link_ok_at]:
            return Quality.BAD

        quality = Quality(int(values[self._link_quality_at])) if self._link_quality_at else Quality.GOOD
        if quality is Quality.GOOD or quality in LIMITS:
            for at, alarm_quality in self._alarm_qualities:
                if values[at]:
                    quality = alarm_quality
                    break
        if not math.isfinite(value) and quality in (Quality.GOOD, Quality.FORCED, *LIMITS):
            return Quality.NOT_FINITE

        # A transmitter can saturate at the top of its range and still report a good status.
        # The saturation alarm stays active for some time afterwards, so the value is checked too.
        saturation_alarm = self._saturated_at and values[self._saturated_at]
        if quality is Quality.GOOD and saturation_alarm and value >= self._saturation_level:
            return Quality.HIGH_LIMIT
        return quality

    def evaluate_many(self, columns: Array) -> NDArray[np.int64]:
        """Return the quality in each of many scans. `columns` has a row for each of the rule's, and at least one scan.

        All that the quality depends on seldom changes, so `evaluate` runs only where it does.
        """
        values = columns[0]
        causes = np.vstack([columns[1:], np.isfinite(values), values >= self._saturation_level])
        changes = np.flatnonzero(np.append(True, (causes[:, 1:] != causes[:, :-1]).any(axis=0)))
        qualities = [self.evaluate(scan) for scan in columns[:, changes].T.tolist()]
        return np.repeat(qualities, np.diff(changes, append=len(values)))
