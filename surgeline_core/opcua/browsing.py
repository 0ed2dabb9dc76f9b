"""The View services, with paging."""

from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import Primitives, struct_from_binary, struct_to_binary

from surgeline_core.opcua import wire
from surgeline_core.opcua.nodes import Ids, Nodes
from surgeline_core.opcua.sessions import MAX_CONTINUATION_POINTS, Session
from surgeline_core.opcua.wire import GOOD, UINT32, Status

LARGEST_PAGE = 1000


def _result(status: int, point: bytes | None = None, references: list[bytes] | None = None) -> bytes:
    return UINT32.pack(status) + Primitives.Bytes.pack(point) + wire.encode_array(references or [])


class Browsing:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._reference_types = nodes.subtypes(ua.NodeId(Ids.References))

    def _references(self, node: Any, kind: Any, subtypes: bool, direction: int) -> list[Any]:
        kinds = self._reference_types if kind.is_null() else self._nodes.subtypes(kind) if subtypes else {kind}
        unwanted = {ua.BrowseDirection.Forward: False, ua.BrowseDirection.Inverse: True}.get(direction)
        references = self._nodes.space[node].references
        return [r for r in references if r.IsForward != unwanted and r.ReferenceTypeId in kinds]

    def _matches(self, asked: Any) -> list[Any] | int:
        if asked.NodeId not in self._nodes.space:
            return Status.BadNodeIdUnknown
        if asked.BrowseDirection > ua.BrowseDirection.Both:
            return Status.BadBrowseDirectionInvalid
        if not asked.ReferenceTypeId.is_null() and asked.ReferenceTypeId not in self._reference_types:
            return Status.BadReferenceTypeIdInvalid
        found = self._references(asked.NodeId, asked.ReferenceTypeId, asked.IncludeSubtypes, asked.BrowseDirection)
        return [r for r in found if not asked.NodeClassMask or asked.NodeClassMask & r.NodeClass]

    @staticmethod
    async def _page(session: Session, references: list[Any], size: int) -> bytes:
        point = session.browse_points.keep((references[size:], size)) if len(references) > size else None
        return _result(GOOD, point, [struct_to_binary(reference) async for reference in wire.paced(references[:size])])

    async def browse(self, session: Session, body: Any) -> bytes:
        struct_from_binary(ua.ViewDescription, body)
        size = min(Primitives.UInt32.unpack(body) or LARGEST_PAGE, LARGEST_PAGE)
        results, points = [], 0
        async for found in wire.paced(await wire.each_operation(body, ua.BrowseDescription, self._matches)):
            if isinstance(found, int):
                results.append(_result(found))
            elif len(found) > size and (points := points + 1) > MAX_CONTINUATION_POINTS:
                results.append(_result(Status.BadNoContinuationPoints))
            else:
                results.append(await self._page(session, found, size))
        return wire.encode_results(results)

    async def browse_next(self, session: Session, body: Any) -> bytes:
        release, results = Primitives.Boolean.unpack(body), []
        async for rest in wire.paced(await wire.each_operation(body, ua.ByteString, session.browse_points.take)):
            if rest is None:
                results.append(_result(Status.BadContinuationPointInvalid))
            else:
                results.append(_result(GOOD) if release else await self._page(session, *rest))
        return wire.encode_results(results)

    def _follow(self, path: Any) -> bytes:
        steps, here = path.RelativePath.Elements, {path.StartingNode: None}
        if path.StartingNode not in self._nodes.space:
            status = Status.BadNodeIdUnknown
        elif not steps or not all(step.TargetName.Name for step in steps):
            status = Status.BadBrowseNameInvalid if steps else Status.BadNothingToDo
        else:
            for step in steps:
                here = {
                    reference.NodeId: None
                    for node in here
                    for reference in self._references(node, step.ReferenceTypeId, step.IncludeSubtypes, step.IsInverse)
                    if reference.BrowseName == step.TargetName
                }
            status = GOOD if here else Status.BadNoMatch
        targets = [ua.BrowsePathTarget(node, 0xFFFF_FFFF) for node in here if status == GOOD]
        return struct_to_binary(ua.BrowsePathResult(ua.StatusCode(status), targets))

    async def translate(self, session: Session, body: Any) -> bytes:
        return wire.encode_results(await wire.each_operation(body, ua.BrowsePath, self._follow))

    @staticmethod
    async def register(session: Session, body: Any) -> bytes:
        """Our node ids are as fast as any alias would be."""
        return wire.encode_array(await wire.each_operation(body, ua.NodeId, ua.ua_binary.nodeid_to_binary))

    @staticmethod
    async def unregister(session: Session, body: Any) -> bytes:
        return b""
