"""The SCADA server's source of tags: it reads values from the hub, and sends writes to the scan."""

import math
import time
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from controller_service.exchange.hub import Hub, ScanBusyError
from controller_service.protection.modes import Refusal
from controller_service.scan.layout import MEASURED_MARGIN
from surgeline_core.opcua.source import Sample
from surgeline_core.opcua.status_bits import DATA_VALUE_INFO, HIGH_LIMIT, LOW_LIMIT
from surgeline_core.opcua.wire import GOOD, Status
from surgeline_core.tags import Quality, Tag

_STATUSES = {
    Quality.GOOD: GOOD,
    Quality.BAD: Status.BadDeviceFailure,
    Quality.STALE: Status.BadNoCommunication,
    Quality.NOT_FINITE: Status.BadSensorFailure,
    Quality.OUT_OF_RANGE: Status.UncertainEngineeringUnitsExceeded,
    Quality.FROZEN: Status.UncertainLastUsableValue,
    Quality.FORCED: Status.GoodLocalOverride,
    Quality.HIGH_LIMIT: GOOD | DATA_VALUE_INFO | HIGH_LIMIT,
    Quality.LOW_LIMIT: GOOD | DATA_VALUE_INFO | LOW_LIMIT,
}


def status_of(tag: Tag, quality: int) -> int:
    """Return the OPC UA status code for a tag's live or recorded value that has this `Quality`."""
    if quality == Quality.NOT_FINITE and not tag.name.startswith(("Sensors.", "Inputs.", MEASURED_MARGIN)):
        return Status.BadWaitingForInitialData
    if quality == Quality.BAD and tag.name.startswith("Commands."):  # the command is unknown; no device has failed
        return Status.BadWaitingForInitialData
    return _STATUSES[Quality(quality)]


def statuses_of(tag: Tag) -> NDArray[np.int64]:
    """Return `status_of` the tag for every `Quality`, at the quality's number."""
    return np.array([status_of(tag, quality) for quality in sorted(Quality)], np.int64)


class HubSource:
    """The `TagSource` for the hub's public tags.

    `on_refusal` is called with the reason for each refused request, because a status code cannot carry that text.
    """

    def __init__(self, hub: Hub, on_refusal: Callable[[str], None]) -> None:
        self._hub = hub
        self._on_refusal = on_refusal
        self._columns = [hub.index[tag.name] for tag in hub.public_tags]
        count = len(self._columns)
        self._sample = Sample([math.nan] * count, [Status.BadWaitingForInitialData] * count, time.time())
        # The hub's `latest` and `stale` when `_sample` was built. It is built again only if one of them changes.
        self._sampled_row: object = None
        self._sampled_stale = True

    def sample(self) -> Sample:
        hub = self._hub
        latest, stale = hub.latest, hub.stale
        if latest is not None and (latest is not self._sampled_row or stale != self._sampled_stale):
            self._sampled_row = latest
            self._sampled_stale = stale
            statuses = [status_of(tag, hub.quality(tag.name)) for tag in hub.public_tags]
            self._sample = Sample(latest[self._columns], statuses, float(latest[hub.index["Scan.wall_time"]]))
        return self._sample

    async def write(self, items: list[tuple[Tag, float]], actor: str) -> list[int]:
        """Request the items in order, so that one Write can change the mode and then set a manual command."""
        return [await self.request(tag, value, actor) for tag, value in items]

    async def request(self, tag: Tag, value: float, actor: str) -> int:
        """Send one checked SI value to the scan, and return the outcome as an OPC UA status code."""
        try:
            refusal = await self._hub.request(tag, value, actor)
        except ScanBusyError as error:
            self._on_refusal(f"{tag.name}: {error}")
            return Status.BadTimeout
        if not refusal:
            return GOOD
        self._on_refusal(f"{tag.name}: {self._hub.reason(refusal)}")
        return Status.BadOutOfRange if refusal is Refusal.INVALID else Status.BadInvalidState
