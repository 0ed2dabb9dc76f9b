"""How far a tag's value can be trusted, from the other values of its scan. Live and recorded scans share this."""

import math
from collections.abc import Container, Sequence

from controller_service.estimation.validation import SATURATED
from controller_service.scan.layout import is_from_plant
from controller_service.signals.alarms import SENSOR_PROBLEMS, name_beside, sensor_alarm
from surgeline_core.tags import Quality, Tag

# The true value is the reading, or lies beyond it.
LIMITS = (Quality.HIGH_LIMIT, Quality.LOW_LIMIT)


class QualityRule:
    """`judge` takes one scan's values of `columns`. `present` are the tags that the scan has; older ones lack some."""

    def __init__(self, tag: Tag, present: Container[str], interlocks: Container[str]) -> None:
        group, _, signal = tag.name.partition(".")
        self.columns = [tag.name]

        def place(column: str, applies: bool) -> int:
            """0 for a column that has no say."""
            if not applies or column not in present:
                return 0
            self.columns.append(column)
            return len(self.columns) - 1

        is_sensor, from_plant = group == "Sensors", is_from_plant(tag.name)
        self._link_lost, self._link_ok = place("Alarms.link_lost", from_plant), place("Scan.link_ok", from_plant)
        self._verdict = place(f"Quality.{signal}", group in ("Sensors", "Inputs"))
        self._saturated = place("Alarms." + name_beside(interlocks, f"{signal}_saturated"), is_sensor)
        self._top = tag.high - SATURATED * (tag.high - tag.low)
        problems = [(place(f"Alarms.{sensor_alarm(signal, q)}", is_sensor), q) for q in SENSOR_PROBLEMS]
        unknown = "Alarms." + name_beside(interlocks, f"{signal}_unknown")
        problems.append((place(unknown, group == "Commands"), Quality.BAD))
        self._problems = [(at, quality) for at, quality in problems if at]

    def judge(self, values: Sequence[float]) -> Quality:
        if self._link_lost and values[self._link_lost] and not values[self._link_ok]:
            return Quality.BAD
        verdict = Quality(int(values[self._verdict])) if self._verdict else Quality.GOOD
        if not verdict or verdict in LIMITS:
            verdict = next((quality for at, quality in self._problems if values[at]), verdict)
        if not math.isfinite(values[0]) and verdict in (Quality.GOOD, Quality.FORCED, *LIMITS):
            return Quality.NOT_FINITE
        # A transmitter that clamps at its top need not say so. The alarm lingers, so the value decides too.
        if not verdict and self._saturated and values[self._saturated] and values[0] >= self._top:
            return Quality.HIGH_LIMIT
        return verdict
