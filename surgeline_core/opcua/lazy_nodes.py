"""Nodes that are built on first use. Building all 6000 of OPC UA's standard nodes takes over a second."""

import gc
from collections import defaultdict
from collections.abc import Iterable
from functools import cache
from typing import Any

from asyncua import ua
from asyncua.server.address_space import NodeData, NodeManagementService
from asyncua.server.standard_address_space.standard_address_space_services import create_standard_address_space_Services

Key = int | str  # a node id's identifier: the standard nodes have numbers, and ours have strings


class _Declarations:
    """Replaces asyncua's node management service. It records nodes and references, and builds nothing."""

    def __init__(self) -> None:
        self.nodes: dict[Key, Any] = {}
        # For each source node: (reference type, target node) -> whether the reference is forward.
        self.references: dict[Key, dict[tuple[int, Key], bool]] = defaultdict(dict)

    def add_reference(self, source: Key, kind: int, target: Key, forward: bool) -> None:
        self.references[source].setdefault((kind, target), forward)

    def add_nodes(self, items: Iterable[Any]) -> None:
        for item in items:
            node, parent = item.RequestedNewNodeId.Identifier, item.ParentNodeId.Identifier
            self.nodes[node] = item
            if parent:
                self.add_reference(parent, item.ReferenceTypeId.Identifier, node, True)
                self.add_reference(node, item.ReferenceTypeId.Identifier, parent, False)
            if item.TypeDefinition.Identifier:
                self.add_reference(node, ua.ObjectIds.HasTypeDefinition, item.TypeDefinition.Identifier, True)

    def add_references(self, items: Iterable[Any]) -> None:
        for item in items:
            self.add_reference(
                item.SourceNodeId.Identifier,
                item.ReferenceTypeId.Identifier,
                item.TargetNodeId.Identifier,
                item.IsForward,
            )


@cache
def standard_nodes() -> _Declarations:
    """Return the declarations of OPC UA's standard nodes. The first call makes them, for the whole process."""
    declarations = _Declarations()
    collecting = gc.isenabled()
    gc.disable()  # collections would only slow down the making of so many objects
    try:
        create_standard_address_space_Services(declarations)
    finally:
        if collecting:
            gc.enable()
    return declarations


class LazyNodes(dict[Any, Any]):
    """Replaces the dictionary in asyncua's address space, and builds each node when it is first looked up.

    Attributes:
        own: The declarations of our nodes.
    """

    def __init__(self, management: NodeManagementService) -> None:
        super().__init__()
        self._management = management
        self.own = _Declarations()

    def _declared(self, key: Key) -> Any:
        return (self.own if isinstance(key, str) else standard_nodes()).nodes.get(key)

    def __contains__(self, node_id: Any) -> bool:
        item = self._declared(node_id.Identifier)
        return super().__contains__(node_id) or (item is not None and item.RequestedNewNodeId == node_id)

    def get(self, node_id: Any, default: Any = None) -> Any:
        try:
            return self[node_id]
        except KeyError:
            return default

    def __missing__(self, node_id: Any) -> NodeData:
        if node_id not in self:
            raise KeyError(node_id)
        item = self._declared(node_id.Identifier)
        node = self[item.RequestedNewNodeId] = NodeData(item.RequestedNewNodeId)
        self._management._add_node_attributes(node, item, add_timestamps=False)
        node.references = self._references(node_id.Identifier)
        return node

    def relink(self) -> None:
        """Update the nodes that are already built with the references that were declared later."""
        for node_id, node in self.items():
            if node_id.Identifier in self.own.references:
                node.references = self._references(node_id.Identifier)

    def _references(self, key: Key) -> list[Any]:
        declared = standard_nodes().references.get(key, {}) | self.own.references.get(key, {})
        return [self._describe(kind, target, forward) for (kind, target), forward in declared.items()]

    def _describe(self, kind: int, target_key: Key, forward: bool) -> Any:
        target = self._declared(target_key)
        return ua.ReferenceDescription(
            ReferenceTypeId=ua.NodeId(kind),
            IsForward=forward,
            NodeId=target.RequestedNewNodeId,
            BrowseName=target.BrowseName,
            DisplayName=target.NodeAttributes.DisplayName,
            NodeClass=target.NodeClass,
            TypeDefinition=target.TypeDefinition,
        )
