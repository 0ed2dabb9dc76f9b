"""The HistoryRead service. The recordings are read in threads, and the results are sent in pages."""

import asyncio
import threading
from collections import defaultdict
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import Primitives, extensionobject_from_binary

from controller_service.exchange.hub import Hub
from controller_service.recording.past_values import History
from controller_service.scada.address_space import recorded_names
from controller_service.scada.history.aggregates import FUNCTIONS, NUMERIC_KINDS, ProcessedQuery
from controller_service.scada.history.query import Page, Query
from controller_service.scada.history.raw import RawQuery
from surgeline_core.opcua import wire
from surgeline_core.opcua.nodes import Ids, Nodes, Types, node_id
from surgeline_core.opcua.sessions import MAX_CONTINUATION_POINTS, Session
from surgeline_core.opcua.wire import GOOD, UINT32, Status
from surgeline_core.tags import Tag

MAX_NODES = MAX_CONTINUATION_POINTS  # in one request
MAX_PAGE_VALUES = 10_000  # in one response
# In each response of a longer read of several nodes. A client can do nothing else while it decodes a response, so more
# would delay its own writes and live values.
MAX_SHARED_VALUES = 1000
# With these a response is kept within a client's limit.
_BYTES_PER_VALUE, _BYTES_PER_NODE = 48, 64


def _encode_result(status: int, point: bytes | None = None, values: list[bytes] | None = None) -> bytes:
    """Encode one HistoryReadResult from its status, continuation point and encoded values."""
    data = wire.encode_extension(Ids.HistoryData_Encoding_DefaultBinary, wire.encode_array(values or []))
    return UINT32.pack(status) + Primitives.Bytes.pack(point) + data


async def _encode_page(session: Session, page: Page, timestamps: int) -> bytes:
    """Encode a page. The session keeps the rest under a continuation point."""
    values = []
    async for seconds, value, status in wire.paced(zip(page.times, page.values, page.statuses, strict=True)):
        moment = wire.encode_time(seconds)
        values.append(wire.tag_reading(page.tag, value, status, moment).encode(timestamps, moment))
    point = session.history_points.keep((page.tag.name, page.rest)) if page.rest else None
    return _encode_result(GOOD if values else Status.GoodNoData, point, values)


def _page_size(nodes: int, most_values: int, largest_response: float) -> int:
    """Return the most values for each of this many nodes, in a response of at most `largest_response` bytes."""
    room = (largest_response / nodes - _BYTES_PER_NODE) / _BYTES_PER_VALUE
    return max(int(min(most_values / nodes, room)), 1)


def _new_query(tag: Tag, details: Any, place: int) -> Query | int:
    """Return what `details` ask of the request's node number `place`, or a Bad status."""
    if isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified:
        return RawQuery.of(details)
    if not isinstance(details, ua.ReadProcessedDetails):
        return Status.BadHistoryOperationUnsupported
    if tag.kind not in NUMERIC_KINDS:
        return Status.BadAggregateInvalidInputs
    return ProcessedQuery.of(details, details.AggregateType[place])


class HistoryReadService:
    """Implements the HistoryRead service, and sets its capabilities in `nodes`."""

    def __init__(self, hub: Hub, nodes: Nodes) -> None:
        self._hub = hub
        self._space = nodes.space
        recorded = recorded_names(hub.config, hub.layout)
        self._tags = {node_id(tag.name): tag for tag in hub.public_tags if tag.name in recorded}
        self._reader_threads = asyncio.Semaphore(2)  # the other threads of the pool stay free for logins
        max_nodes_id = Ids.Server_ServerCapabilities_OperationLimits_MaxNodesPerHistoryReadData
        nodes.set(max_nodes_id, ua.Variant(MAX_NODES, Types.UInt32))
        nodes.set(Ids.HistoryServerCapabilities_AccessHistoryDataCapability, ua.Variant(bool(recorded)))
        nodes.set(Ids.HistoryServerCapabilities_MaxReturnDataValues, ua.Variant(MAX_PAGE_VALUES, Types.UInt32))
        for function in FUNCTIONS if recorded else ():
            nodes.link(Ids.HistoryServerCapabilities_AggregateFunctions, Ids.Organizes, function)

    async def read(self, session: Session, body: Any) -> bytes:
        """Decode a HistoryRead request from the buffer `body`, and return the encoded results."""
        details = extensionobject_from_binary(body)
        timestamps = wire.decode_timestamps(body)
        if timestamps == ua.TimestampsToReturn.Neither:
            raise ServiceError(Status.BadTimestampsToReturnInvalid)
        release_only = Primitives.Boolean.unpack(body)  # ReleaseContinuationPoints
        items = await wire.decode_operations(body, ua.HistoryReadValueId, MAX_NODES)
        begins_a_read = not release_only and not all(item.ContinuationPoint for item in items)
        is_processed = begins_a_read and isinstance(details, ua.ReadProcessedDetails)
        if is_processed and len(details.AggregateType or ()) != len(items):
            raise ServiceError(Status.BadAggregateListMismatch)

        results: dict[int, bytes] = {}  # by the item's place
        places_by_query: dict[Query, list[int]] = defaultdict(list)
        for place, item in enumerate(items):
            query = self._take_query(session, item, None if release_only else details, place)
            if isinstance(query, int) or release_only:
                results[place] = _encode_result(query if isinstance(query, int) else GOOD)
            else:
                places_by_query[query].append(place)
        largest = _page_size(len(items), MAX_PAGE_VALUES, session.largest_response)
        usual = _page_size(len(items), MAX_SHARED_VALUES, session.largest_response) if len(items) > 1 else largest
        for query, places in places_by_query.items():
            tags = [self._tags[items[place].NodeId] for place in places]
            # A short read comes in one response, for clients that do not follow continuation points.
            limit = largest if begins_a_read else usual
            pages = await self._run(query, tags, limit)
            if limit > usual and any(page.rest and len(page.values) >= limit for page in pages):
                pages = await self._run(query, tags, usual)
            for place, page in zip(places, pages, strict=True):
                results[place] = await _encode_page(session, page, timestamps)
        session.touch()  # the time that this took does not count as idle
        return wire.encode_results([results[place] for place in range(len(items))])

    def _take_query(self, session: Session, item: Any, details: Any, place: int) -> Query | int:
        """Return what to read for one node, or a Bad status. This releases the item's continuation point."""
        if (tag := self._tags.get(item.NodeId)) is None:
            return Status.BadHistoryOperationUnsupported if item.NodeId in self._space else Status.BadNodeIdUnknown
        if not item.ContinuationPoint:
            return _new_query(tag, details, place)
        name, rest = session.history_points.take(item.ContinuationPoint) or (None, None)
        return rest if rest and name == tag.name else Status.BadContinuationPointInvalid

    async def _run(self, query: Query, tags: list[Tag], limit: int) -> list[Page]:
        """Run a query in a thread. If this task is cancelled, because the client has gone, the thread ends too."""
        cancelled = threading.Event()
        history = History(self._hub.run.state_dir, self._hub.config.model_name, cancelled.is_set)
        try:
            async with self._reader_threads:
                return await asyncio.to_thread(query.run, history, tags, limit)
        finally:
            cancelled.set()
