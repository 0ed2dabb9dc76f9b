"""The scan's tags as the SCADA server sees them, and the way back for writes."""

import math
import time
from collections.abc import Callable

from controller_service.exchange.hub import Hub, ScanBusyError
from controller_service.protection.modes import Refusal
from controller_service.scan.layout import MEASURED_MARGIN
from surgeline_core.opcua.source import Sample
from surgeline_core.opcua.wire import GOOD, Status
from surgeline_core.tags import Quality, Tag

# The info bits of a StatusCode, from OPC UA Part 4: the info type DataValue, and the limit.
_DATA_VALUE, _LOW_LIMIT, _HIGH_LIMIT = 0x0400, 0x0100, 0x0200
_STATUSES = {
    Quality.GOOD: GOOD,
    Quality.BAD: Status.BadDeviceFailure,
    Quality.STALE: Status.BadNoCommunication,
    Quality.NOT_FINITE: Status.BadSensorFailure,
    Quality.OUT_OF_RANGE: Status.UncertainEngineeringUnitsExceeded,
    Quality.FROZEN: Status.UncertainLastUsableValue,
    Quality.FORCED: Status.GoodLocalOverride,
    Quality.HIGH_LIMIT: GOOD | _DATA_VALUE | _HIGH_LIMIT,
    Quality.LOW_LIMIT: GOOD | _DATA_VALUE | _LOW_LIMIT,
}


def status_of(tag: Tag, quality: int) -> int:
    """The OPC UA status of a value, live or recorded."""
    if quality == Quality.NOT_FINITE and not tag.name.startswith(("Sensors.", "Inputs.", MEASURED_MARGIN)):
        return Status.BadWaitingForInitialData
    if quality == Quality.BAD and tag.name.startswith("Commands."):  # it is unknown; no device has failed
        return Status.BadWaitingForInitialData
    return _STATUSES[Quality(quality)]


class HubSource:
    """`on_refusal` is told why, which a status code cannot say."""

    def __init__(self, hub: Hub, on_refusal: Callable[[str], None]) -> None:
        self._hub, self._on_refusal = hub, on_refusal
        self._places = [hub.index[tag.name] for tag in hub.public_tags]
        count = len(self._places)
        self._sample = Sample([math.nan] * count, [Status.BadWaitingForInitialData] * count, time.time())
        self._made_from: tuple[object, bool] = None, True

    def sample(self) -> Sample:
        hub = self._hub
        latest, stale = hub.latest, hub.stale
        if latest is not None and (latest is not self._made_from[0] or stale != self._made_from[1]):
            self._made_from = latest, stale
            statuses = [status_of(tag, hub.quality(tag.name)) for tag in hub.public_tags]
            self._sample = Sample(latest[self._places], statuses, float(latest[hub.index["Scan.wall_time"]]))
        return self._sample

    async def write(self, items: list[tuple[Tag, float]], actor: str) -> list[int]:
        """One after the other, so that a change of mode can go ahead of a manual command in the same Write."""
        return [await self.request(tag, value, actor) for tag, value in items]

    async def request(self, tag: Tag, value: float, actor: str) -> int:
        try:
            refusal = await self._hub.request(tag, value, actor)
        except ScanBusyError as error:
            self._on_refusal(f"{tag.name}: {error}")
            return Status.BadTimeout
        if not refusal:
            return GOOD
        self._on_refusal(f"{tag.name}: {self._hub.reason(refusal)}")
        return Status.BadOutOfRange if refusal is Refusal.INVALID else Status.BadInvalidState
