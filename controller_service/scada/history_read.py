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

MAX_NODES = MAX_CONTINUATION_POINTS  # in one request
MAX_PAGE_VALUES = 10_000  # for one node in one response
MAX_RESPONSE_VALUES = 50_000  # for all nodes of one response together


class _Window(NamedTuple):
    """The range of time that is still to be read, in seconds since 1970, UTC.

    Both ends are included. If `start` is later than `end`, the values are read newest first.
    """

    tag: Tag
    start: float
    end: float
    page_size: int


def _microseconds(moment: datetime) -> int | None:
    """Return µs since 1970. None if the client gave no time, which OPC UA encodes as the year 1601."""
    return round(moment.timestamp() * 1e6) if moment.year > 1601 else None


def _earliest_time_of(microseconds: int) -> float:
    """Return the earliest recorded time, in s, that is served as this timestamp.

    Recorded times are finer than the timestamps, which are rounded to 1 µs. A client uses a timestamp that it received
    as a bound of its next request, so the bound must cover exactly the times that round to it.
    """
    half_way = (microseconds - 0.5) / 1e6
    # Floating-point rounding can move the boundary, so test the floats on both sides of it.
    near = (half_way + steps * math.ulp(half_way) for steps in range(-3, 4))
    return min((seconds for seconds in near if round(seconds * 1e6) >= microseconds), default=half_way)


def _latest_time_of(microseconds: int) -> float:
    """Return the latest recorded time, in s, that is served as this timestamp."""
    return math.nextafter(_earliest_time_of(microseconds + 1), -math.inf)


def _encode_result(status: int, point: bytes | None = None, values: list[bytes] | None = None) -> bytes:
    """Encode one HistoryReadResult from its status, continuation point and encoded values."""
    data = wire.encode_extension(Ids.HistoryData_Encoding_DefaultBinary, wire.encode_array(values or []))
    return UINT32.pack(status) + Primitives.Bytes.pack(point) + data


class HistoryReadService:
    """Implements the HistoryRead service, and sets its capabilities in `nodes`."""

    def __init__(self, hub: Hub, nodes: Nodes) -> None:
        self._hub = hub
        self._space = nodes.space
        recorded = recorded_names(hub.config, hub.layout)
        self._tags = {node_id(tag.name): tag for tag in hub.public_tags if tag.name in recorded}
        self._reader_threads = asyncio.Semaphore(2)  # the other threads of the pool stay free for logins
        max_nodes_id = Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData
        nodes.set(max_nodes_id, ua.Variant(MAX_NODES, ua.VariantType.UInt32))
        nodes.set(Ids.HistoryServerCapabilities_AccessHistoryDataCapability, ua.Variant(bool(recorded)))
        nodes.set(Ids.HistoryServerCapabilities_MaxReturnDataValues, ua.Variant(MAX_PAGE_VALUES, ua.VariantType.UInt32))

    async def read(self, session: Session, body: Any) -> bytes:
        """Decode a HistoryRead request from the buffer `body`, and return the encoded results."""
        details = extensionobject_from_binary(body)
        timestamps = wire.decode_timestamps(body)
        if timestamps == ua.TimestampsToReturn.Neither:
            raise ServiceError(Status.BadTimestampsToReturnInvalid)
        release_only = Primitives.Boolean.unpack(body)  # ReleaseContinuationPoints
        items = await wire.decode_operations(body, ua.HistoryReadValueId, MAX_NODES)
        results = []
        for item in items:
            window = await self._take_window(session, item, None if release_only else details)
            if isinstance(window, int):
                results.append(_encode_result(window))
            elif release_only:
                results.append(_encode_result(GOOD))
            else:
                results.append(await self._read_page(session, window, MAX_RESPONSE_VALUES // len(items), timestamps))
        return wire.encode_results(results)

    async def _fetch(self, tag: Tag, start: float, end: float, limit: int) -> HistoryPage:
        hub = self._hub
        async with self._reader_threads:
            return await asyncio.to_thread(
                read_history, hub.run.state_dir, tag, start, end, limit, model=hub.config.model_name
            )

    async def _take_window(self, session: Session, item: Any, details: Any) -> _Window | int:
        """Return the window to read for one node, or a Bad status. This releases the item's continuation point."""
        if (tag := self._tags.get(item.NodeId)) is None:
            return Status.BadHistoryOperationUnsupported if item.NodeId in self._space else Status.BadNodeIdUnknown
        if item.ContinuationPoint:
            rest: _Window | None = session.history_points.take(item.ContinuationPoint)
            return rest if rest and rest.tag is tag else Status.BadContinuationPointInvalid
        if not isinstance(details, ua.ReadRawModifiedDetails) or details.IsReadModified:
            return Status.BadHistoryOperationUnsupported
        return await self._new_window(tag, details)

    async def _new_window(self, tag: Tag, details: Any) -> _Window:
        """Convert a client's ReadRawModifiedDetails to a window of recorded times."""
        start, end = _microseconds(details.StartTime), _microseconds(details.EndTime)
        if start is None:  # read backwards: from the end time if there is one, or else from the newest value
            start, end = end, None
            forward = False
        else:
            forward = end is None or start <= end

        # A timestamp covers a short range of recorded times. Reading reaches its near edge first.
        if forward:
            direction = 1
            near_edge, far_edge = _earliest_time_of, _latest_time_of
        else:
            direction = -1
            near_edge, far_edge = _latest_time_of, _earliest_time_of

        # The start is included and the end is not, so that adjacent requests return no value twice.
        first = math.inf if start is None else near_edge(start)
        if end is None:
            last = direction * math.inf
        elif end == start:  # the client asks for this one timestamp
            last = far_edge(end)
        else:
            last = far_edge(end - direction)

        # A bounding value is the value at the bound, or else the nearest one outside the window.
        if details.ReturnBounds and start is not None:
            first = await self._nearest_time(tag, far_edge(start), -direction, default=first)
        if details.ReturnBounds and end is not None:
            last = await self._nearest_time(tag, near_edge(end), direction, default=last)
        return _Window(tag, first, last, min(details.NumValuesPerNode or MAX_PAGE_VALUES, MAX_PAGE_VALUES))

    async def _nearest_time(self, tag: Tag, start: float, direction: int, default: float) -> float:
        """Return the time of the first value from `start` on, searching forwards (1) or backwards (-1)."""
        page = await self._fetch(tag, start, direction * math.inf, 1)
        return page.times[0] if len(page.times) else default

    async def _read_page(self, session: Session, window: _Window, max_values: int, timestamps: int) -> bytes:
        """Read and encode the first page of a window. The session keeps the rest under a continuation point."""
        tag = window.tag
        page = await self._fetch(tag, window.start, window.end, min(window.page_size, max_values))
        samples = zip(page.times.tolist(), page.values.tolist(), page.qualities.tolist(), strict=True)
        values = []
        async for seconds, value, quality in wire.paced(samples):
            moment = wire.encode_time(seconds)
            values.append(wire.tag_reading(tag, value, status_of(tag, quality), moment).encode(timestamps, moment))
        point = None if page.resume_at is None else session.history_points.keep(window._replace(start=page.resume_at))
        return _encode_result(GOOD if values else Status.GoodNoData, point, values)
