"""HistoryRead of raw values from the recordings, in pages."""

import asyncio
import math
from datetime import datetime
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import Primitives, extensionobject_from_binary

from controller_service.exchange.hub import Hub
from controller_service.recording.past_values import HistoryPage, read_history
from controller_service.scada.address_space import recorded_names
from controller_service.scada.source import status_of
from surgeline_core.opcua import wire
from surgeline_core.opcua.nodes import Ids, Nodes, node_id
from surgeline_core.opcua.sessions import MAX_CONTINUATION_POINTS, Session
from surgeline_core.opcua.wire import GOOD, UINT32, Status
from surgeline_core.tags import Tag

MAX_NODES = MAX_CONTINUATION_POINTS
LARGEST_PAGE = 10_000
LARGEST_RESPONSE = 50_000  # values


class _Window(NamedTuple):
    """What is left to read: both ends included, newest first if `start` is the later."""

    tag: Tag
    start: float
    end: float
    page_size: int


def _microseconds(moment: datetime) -> int | None:
    """None where the client gave no time."""
    return round(moment.timestamp() * 1e6) if moment.year > 1601 else None


def _first_at(microseconds: int) -> float:
    """The earliest recorded time that is served as this timestamp. Clients ask again with the ones that they got."""
    half_way = (microseconds - 0.5) / 1e6
    near = (half_way + steps * math.ulp(half_way) for steps in range(-3, 4))
    return min((seconds for seconds in near if round(seconds * 1e6) >= microseconds), default=half_way)


def _last_at(microseconds: int) -> float:
    return math.nextafter(_first_at(microseconds + 1), -math.inf)


def _result(status: int, point: bytes | None = None, values: list[bytes] | None = None) -> bytes:
    data = wire.encode_extension(Ids.HistoryData_Encoding_DefaultBinary, wire.encode_array(values or []))
    return UINT32.pack(status) + Primitives.Bytes.pack(point) + data


class History:
    def __init__(self, hub: Hub, nodes: Nodes) -> None:
        self._hub, self._space, recorded = hub, nodes.space, recorded_names(hub.config, hub.layout)
        self._tags = {node_id(tag.name): tag for tag in hub.public_tags if tag.name in recorded}
        self._disk = asyncio.Semaphore(2)  # the other threads stay free for logins
        most_nodes = Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData
        nodes.set(most_nodes, ua.Variant(MAX_NODES, ua.VariantType.UInt32))
        nodes.set(Ids.HistoryServerCapabilities_AccessHistoryDataCapability, ua.Variant(bool(recorded)))
        nodes.set(Ids.HistoryServerCapabilities_MaxReturnDataValues, ua.Variant(LARGEST_PAGE, ua.VariantType.UInt32))

    async def read(self, session: Session, body: Any) -> bytes:
        details, timestamps = extensionobject_from_binary(body), wire.decode_timestamps(body)
        if timestamps == ua.TimestampsToReturn.Neither:
            raise ServiceError(Status.BadTimestampsToReturnInvalid)
        release, results = Primitives.Boolean.unpack(body), []
        items = await wire.decode_operations(body, ua.HistoryReadValueId, MAX_NODES)
        for item in items:
            window = await self._window(session, item, None if release else details)
            if isinstance(window, int) or release:
                results.append(_result(window if isinstance(window, int) else GOOD))
            else:
                results.append(await self._page(session, window, LARGEST_RESPONSE // len(items), timestamps))
        return wire.encode_results(results)

    async def _fetch(self, tag: Tag, start: float, end: float, limit: int) -> HistoryPage:
        hub = self._hub
        async with self._disk:
            return await asyncio.to_thread(
                read_history, hub.run.state_dir, tag, start, end, limit, model=hub.config.model_name
            )

    async def _window(self, session: Session, item: Any, details: Any) -> _Window | int:
        if (tag := self._tags.get(item.NodeId)) is None:
            return Status.BadHistoryOperationUnsupported if item.NodeId in self._space else Status.BadNodeIdUnknown
        if item.ContinuationPoint:
            rest: _Window | None = session.history_points.take(item.ContinuationPoint)
            return rest if rest and rest.tag is tag else Status.BadContinuationPointInvalid
        if not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
            return Status.BadHistoryOperationUnsupported
        start, end = _microseconds(details.StartTime), _microseconds(details.EndTime)
        if start is None:  # backwards, from the end if there is one
            start, end, forward = end, None, False
        else:
            forward = end is None or start <= end
        # The start is included and the end is not, so that windows can be laid end to end.
        onward, (enter, leave) = (1, (_first_at, _last_at)) if forward else (-1, (_last_at, _first_at))
        first = math.inf if start is None else enter(start)
        last = onward * math.inf if end is None else leave(end if end == start else end - onward)
        if details.ReturnBounds and start is not None:
            first = next(iter((await self._fetch(tag, leave(start), -onward * math.inf, 1)).times), first)
        if details.ReturnBounds and end is not None:
            last = next(iter((await self._fetch(tag, enter(end), onward * math.inf, 1)).times), last)
        return _Window(tag, first, last, min(details.NumValuesPerNode or LARGEST_PAGE, LARGEST_PAGE))

    async def _page(self, session: Session, window: _Window, most: int, timestamps: int) -> bytes:
        tag = window.tag
        page, values = await self._fetch(tag, window.start, window.end, min(window.page_size, most)), []
        samples = zip(page.times.tolist(), page.values.tolist(), page.qualities.tolist(), strict=True)
        async for seconds, value, quality in wire.paced(samples):
            moment = wire.encode_time(seconds)
            values.append(wire.tag_reading(tag, value, status_of(tag, quality), moment).encode(timestamps, moment))
        point = None if page.resume_at is None else session.history_points.keep(window._replace(start=page.resume_at))
        return _result(GOOD if values else Status.GoodNoData, point, values)
