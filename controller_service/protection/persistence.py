"""An alarm that is raised once its condition has lasted for some time."""

from controller_service.signals.alarms import AlarmBoard
from surgeline_core.config.load import Config


class Persistence:
    """Only a healthy sample restarts the time. It runs on through missing samples and missed scans.

    A condition that has had no sample at all for the delay, and for the filter's coast time, is forgotten. Otherwise a
    lost transmitter would keep its last alarm for ever.
    """

    __slots__ = ("_alarms", "_delay", "_memory", "_missing_for", "name", "present_for")

    def __init__(self, config: Config, alarms: AlarmBoard, name: str, delay: float) -> None:
        self._alarms, self.name, self._delay = alarms, name, config.control.scans(delay)
        self._memory = config.control.scans(max(delay, config.estimator.coast_time, config.supervision.link_timeout))
        self.present_for = self._missing_for = 0  # in periods

    def update(self, present: bool | None, elapsed: int) -> None:
        """`present` is None if this scan cannot tell. `elapsed` is the number of periods since the previous scan."""
        if not (present or self.present_for):
            return
        self._missing_for = self._missing_for + elapsed if present is None else 0
        if present is False or self._missing_for > self._memory:
            self.present_for = 0
            self._alarms.put(self.name, False)
            return
        self.present_for += elapsed if self.present_for else 1
        if present and self.present_for >= self._delay:
            self._alarms.put(self.name, True)

    @property
    def raised(self) -> bool:
        return self._alarms.has_cause(self.name)
