"""OPC UA's own 6000 nodes, each built when it is first asked for. Building them all takes over a second."""

import gc
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import Any

from asyncua import ua
from asyncua.server.address_space import NodeData, NodeManagementService
from asyncua.server.standard_address_space.standard_address_space_services import create_standard_address_space_Services

_HAS_TYPE_DEFINITION = ua.NodeId(ua.ObjectIds.HasTypeDefinition)


class _Declarations:
    """Stands in for the node management service, and only notes what it is told. All ids are numbers."""

    def __init__(self) -> None:
        self.nodes: dict[int, Any] = {}
        self.references: dict[int, dict[tuple[int, int], bool]] = defaultdict(dict)

    def _note(self, source: Any, kind: Any, target: Any, forward: bool) -> None:
        self.references[source.Identifier].setdefault((kind.Identifier, target.Identifier), forward)

    def add_nodes(self, items: Iterable[Any]) -> None:
        for item in items:
            node = item.RequestedNewNodeId
            self.nodes[node.Identifier] = item
            if not item.ParentNodeId.is_null():
                self._note(item.ParentNodeId, item.ReferenceTypeId, node, True)
                self._note(node, item.ReferenceTypeId, item.ParentNodeId, False)
            if not item.TypeDefinition.is_null():
                self._note(node, _HAS_TYPE_DEFINITION, item.TypeDefinition, True)

    def add_references(self, items: Iterable[Any]) -> None:
        for item in items:
            self._note(item.SourceNodeId, item.ReferenceTypeId, item.TargetNodeId, item.IsForward)


@cache
def _declarations() -> _Declarations:
    declarations, collecting = _Declarations(), gc.isenabled()
    gc.disable()
    try:
        create_standard_address_space_Services(declarations)
    finally:
        if collecting:
            gc.enable()
    return declarations


class LazyNodes(dict[Any, Any]):
    """Takes the place of the dictionary in asyncua's address space."""

    def __init__(self, management: NodeManagementService) -> None:
        super().__init__()
        self._management, self._declared = management, _declarations()

    def __contains__(self, node_id: Any) -> bool:
        return super().__contains__(node_id) or (
            not node_id.NamespaceIndex and node_id.Identifier in self._declared.nodes
        )

    def get(self, node_id: Any, default: Any = None) -> Any:
        try:
            return self[node_id]
        except KeyError:
            return default

    def __missing__(self, node_id: Any) -> NodeData:
        if node_id not in self:
            raise KeyError(node_id)
        item = self._declared.nodes[node_id.Identifier]
        node = self[item.RequestedNewNodeId] = NodeData(item.RequestedNewNodeId)
        self._management._add_node_attributes(node, item, add_timestamps=False)
        for (kind, number), forward in self._declared.references[node_id.Identifier].items():
            target = self._declared.nodes[number]
            node.references.append(
                ua.ReferenceDescription(
                    ReferenceTypeId=ua.NodeId(kind),
                    IsForward=forward,
                    NodeId=target.RequestedNewNodeId,
                    BrowseName=target.BrowseName,
                    DisplayName=target.NodeAttributes.DisplayName,
                    NodeClass=target.NodeClass,
                    TypeDefinition=target.TypeDefinition,
                )
            )
        return node
