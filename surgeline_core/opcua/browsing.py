"""The View services, with paging."""

from collections.abc import Container
from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import Primitives, struct_from_binary, struct_to_binary

from surgeline_core.opcua import wire
from surgeline_core.opcua.nodes import Ids, Nodes
from surgeline_core.opcua.sessions import MAX_CONTINUATION_POINTS, Session
from surgeline_core.opcua.wire import GOOD, UINT32, Status

LARGEST_PAGE = 1000  # references
_WHOLE_PATH = 0xFFFF_FFFF  # the RemainingPathIndex of a path that was followed to its end


def _result(status: int, point: bytes | None = None, references: list[bytes] | None = None) -> bytes:
    """Encode a BrowseResult: the status, the continuation point and the encoded references."""
    return UINT32.pack(status) + Primitives.Bytes.pack(point) + wire.encode_array(references or [])


class Browsing:
    """Serves the requests with which clients find nodes."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._reference_types = nodes.subtypes(ua.NodeId(Ids.References))

    def _references(self, node: Any, kind: Any, subtypes: bool, direction: int) -> list[Any]:
        """Return a node's references of type `kind` in a BrowseDirection. A null `kind` means every type."""
        kinds: Container[Any]
        if kind.is_null():
            kinds = self._reference_types
        elif subtypes:
            kinds = self._nodes.subtypes(kind)
        else:
            kinds = {kind}
        references = [r for r in self._nodes.space[node].references if r.ReferenceTypeId in kinds]
        if direction == ua.BrowseDirection.Forward:
            return [r for r in references if r.IsForward]
        if direction == ua.BrowseDirection.Inverse:
            return [r for r in references if not r.IsForward]
        return references

    def _matches(self, request: Any) -> list[Any] | int:
        """Return the references that a BrowseDescription selects, or a Bad status code."""
        if request.NodeId not in self._nodes.space:
            return Status.BadNodeIdUnknown
        if request.BrowseDirection > ua.BrowseDirection.Both:
            return Status.BadBrowseDirectionInvalid
        if not request.ReferenceTypeId.is_null() and request.ReferenceTypeId not in self._reference_types:
            return Status.BadReferenceTypeIdInvalid
        found = self._references(
            request.NodeId, request.ReferenceTypeId, request.IncludeSubtypes, request.BrowseDirection
        )
        return [r for r in found if not request.NodeClassMask or request.NodeClassMask & r.NodeClass]

    @staticmethod
    async def _page(session: Session, references: list[Any], size: int) -> bytes:
        """Encode the first `size` references, and keep the others under a continuation point."""
        point = session.browse_points.keep((references[size:], size)) if len(references) > size else None
        return _result(GOOD, point, [struct_to_binary(reference) async for reference in wire.paced(references[:size])])

    async def browse(self, session: Session, body: Any) -> bytes:
        """Serve a Browse request."""
        struct_from_binary(ua.ViewDescription, body)  # skipped: this server has no views
        size = min(Primitives.UInt32.unpack(body) or LARGEST_PAGE, LARGEST_PAGE)
        results = []
        points_needed = 0
        async for found in wire.paced(await wire.each_operation(body, ua.BrowseDescription, self._matches)):
            if isinstance(found, int):
                results.append(_result(found))
                continue
            needs_point = len(found) > size
            if needs_point:
                points_needed += 1
            if needs_point and points_needed > MAX_CONTINUATION_POINTS:
                results.append(_result(Status.BadNoContinuationPoints))
            else:
                results.append(await self._page(session, found, size))
        return wire.encode_results(results)

    async def browse_next(self, session: Session, body: Any) -> bytes:
        """Serve a BrowseNext request: send the next page of each continuation point, or release the points."""
        release = Primitives.Boolean.unpack(body)
        results = []
        async for rest in wire.paced(await wire.each_operation(body, ua.ByteString, session.browse_points.take)):
            if rest is None:
                results.append(_result(Status.BadContinuationPointInvalid))
            else:
                results.append(_result(GOOD) if release else await self._page(session, *rest))
        return wire.encode_results(results)

    def _follow_path(self, path: Any) -> bytes:
        """Find the nodes at the end of a BrowsePath, and encode them as a BrowsePathResult."""
        steps = path.RelativePath.Elements
        here = {path.StartingNode: None}  # the nodes reached so far, as an ordered set
        if path.StartingNode not in self._nodes.space:
            status = Status.BadNodeIdUnknown
        elif not steps:
            status = Status.BadNothingToDo
        elif not all(step.TargetName.Name for step in steps):
            status = Status.BadBrowseNameInvalid
        else:
            for step in steps:
                direction = ua.BrowseDirection.Inverse if step.IsInverse else ua.BrowseDirection.Forward
                here = {
                    reference.NodeId: None
                    for node in here
                    for reference in self._references(node, step.ReferenceTypeId, step.IncludeSubtypes, direction)
                    if reference.BrowseName == step.TargetName
                }
            status = GOOD if here else Status.BadNoMatch
        targets = [ua.BrowsePathTarget(node, _WHOLE_PATH) for node in here if status == GOOD]
        return struct_to_binary(ua.BrowsePathResult(ua.StatusCode(status), targets))

    async def translate(self, session: Session, body: Any) -> bytes:
        """Serve a TranslateBrowsePathsToNodeIds request."""
        return wire.encode_results(await wire.each_operation(body, ua.BrowsePath, self._follow_path))

    @staticmethod
    async def register(session: Session, body: Any) -> bytes:
        """Serve a RegisterNodes request. It returns the same ids, because an alias would be no faster."""
        return wire.encode_array(await wire.each_operation(body, ua.NodeId, ua.ua_binary.nodeid_to_binary))

    @staticmethod
    async def unregister(session: Session, body: Any) -> bytes:
        """Serve an UnregisterNodes request. There is nothing to undo."""
        return b""
