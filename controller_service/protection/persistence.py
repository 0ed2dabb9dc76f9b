"""An on-delay timer: it raises an alarm once its condition has lasted for some time."""

from controller_service.signals.alarms import AlarmBoard
from surgeline_core.config.validated import Config


class Persistence:
    """Raises the alarm `name` once its condition has lasted for `delay` seconds. The alarm must be in the catalog.

    Only a healthy sample restarts the time. The time runs on through missing samples and missed scans.

    If samples are missing for longer than the delay, the filter's coast time and the link timeout, the timer restarts
    and the alarm clears. Otherwise a lost transmitter would keep its last alarm for ever.

    Attributes:
        present_for: For how many periods the condition has lasted. While it is 0, `update` does nothing unless the
            condition is present, so a check may skip the call.
    """

    __slots__ = ("_alarms", "_delay_scans", "_longest_gap_scans", "_missing_for", "name", "present_for")

    def __init__(self, config: Config, alarms: AlarmBoard, name: str, delay: float) -> None:
        self._alarms = alarms
        self.name = name
        self._delay_scans = config.control.scans(delay)
        longest_gap = max(delay, config.estimator.coast_time, config.supervision.link_timeout)
        self._longest_gap_scans = config.control.scans(longest_gap)
        self.present_for = self._missing_for = 0  # in periods

    def update(self, present: bool | None, elapsed: int) -> None:
        """Advance the timer by one scan, and raise or clear the alarm.

        Args:
            present: Whether the condition is present; None if this scan has no sample.
            elapsed: The number of periods since the previous scan.
        """
        if not (present or self.present_for):
            return
        self._missing_for = self._missing_for + elapsed if present is None else 0
        if present is False or self._missing_for > self._longest_gap_scans:
            self.present_for = 0
            self._alarms.set_cause(self.name, False)
            return
        self.present_for += elapsed if self.present_for else 1  # the time before the first sample does not count
        if present and self.present_for >= self._delay_scans:
            self._alarms.set_cause(self.name, True)

    @property
    def raised(self) -> bool:
        """Whether this timer holds its alarm raised now."""
        return self._alarms.has_cause(self.name)
