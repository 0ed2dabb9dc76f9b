"""Looks up the points' nodes on a server, once for each connection: their types, access rights and identities."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import takewhile
from typing import Any

from asyncua import Client, ua

from controller_service.field.opcua_client.cyclic import batches
from controller_service.field.opcua_client.identity import ANY_TYPE, NodeIdentity
from controller_service.field.opcua_client.points import Found, Point
from controller_service.field.opcua_client.statuses import is_missing
from surgeline_core.errors import RunError
from surgeline_core.opcua.framing import SCALARS

_Attribute, _Ids = ua.AttributeIds, ua.ObjectIds
_ATTRIBUTES = (_Attribute.Value, _Attribute.DataType, _Attribute.UserAccessLevel)
_ABSTRACT_TYPES = {ua.NodeId(number) for number in (_Ids.BaseDataType, _Ids.Number, _Ids.Integer, _Ids.UInteger)}
_CAN_READ, _CAN_WRITE = 0x01, 0x02  # bits of UserAccessLevel
# A node's identity includes its parents' names, because members of structures share names: Speed.Command.Value and
# Valve.Command.Value. These limit the search to so many levels, and to so many parents of each node.
_LEVELS_UP = 4
_MOST_PARENTS = 4

_Parents = dict[Any, list[Any]]  # the parents of each node


async def _read(client: Client, items: list[tuple[Any, int]], most: int) -> list[Any]:
    """Read each (node, attribute id), with at most `most` in one request. Returns a `ua.DataValue` for each."""
    results = []
    for batch in batches([ua.ReadValueId(NodeId=node, AttributeId=attribute) for node, attribute in items], most):
        results += await client.uaclient.read(ua.ReadParameters(NodesToRead=list(batch)))
    return results


async def operation_limit(client: Client, service: str) -> int:
    """Return the server's limit on the nodes in one "Read", "Write" or "Browse". 0 means no limit."""
    node = ua.NodeId(getattr(_Ids, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}"))
    (result,) = await _read(client, [(node, _Attribute.Value)], 1)
    return result.Value.Value if result.Value and isinstance(result.Value.Value, int) else 0


async def find(client: Client, points: list[Point], most: int) -> dict[str, Found]:
    """Look up each point's node, and return the results by tag name. `most` is the server's limit for a Read.

    Namespace indexes may change whenever a server restarts, so this has to be done on every connection.
    Raises RunError if the server has none of the points' namespaces.
    """
    namespaces = await client.get_namespace_array()
    nodes = [point.address.resolve(namespaces) for point in points]
    results = await _read(client, [(node or ua.NodeId(), a) for node in nodes for a in _ATTRIBUTES], most)
    if points and not any(nodes):
        offered = ", ".join(namespaces[1:])[:500]
        raise RunError(
            f"{client.server_url.geturl()} has no namespace {points[0].address.namespace}, only {offered}; "
            "name the right one in each node under [io.tags]"
        )
    count = len(_ATTRIBUTES)
    return {
        point.name: _describe_node(point, node, results[count * i : count * (i + 1)])
        for i, (point, node) in enumerate(zip(points, nodes, strict=True))
    }


def _describe_node(point: Point, node: Any | None, results: list[Any]) -> Found:
    """Interpret a node's _ATTRIBUTES. `node` is None if the server lacks its namespace."""
    value, data_type, access = (result.Value or ua.Variant() for result in results)
    declared = data_type.Value
    # Vendors declare subtypes such as REAL or WORD. The value then shows which built-in type they are.
    is_built_in = declared is not None and not declared.NamespaceIndex and declared.Identifier in SCALARS
    own_kind = declared.Identifier if is_built_in else value.VariantType.value
    is_number = own_kind in SCALARS and not value.is_array
    type_name = ""
    if own_kind:
        type_name = ua.VariantType(own_kind).name + ("[]" if value.is_array else "")
    access_level = access.Value or 0
    return Found(
        point,
        node or ua.NodeId(),
        kind=point.kind or (own_kind if is_number else 0),
        type_name=type_name,
        readable=bool(access_level & _CAN_READ),
        writable=bool(access_level & _CAN_WRITE),
        value=value.Value,
        status=results[0].StatusCode.value if results[0].StatusCode else 0,
        namespace_missing=node is None,
        own_kind=ANY_TYPE if declared in _ABSTRACT_TYPES else own_kind,
    )


def _browse_upward(node: Any) -> Any:
    hierarchical = ua.NodeId(_Ids.HierarchicalReferences)
    return ua.BrowseDescription(node, ua.BrowseDirection.Inverse, hierarchical)


async def _find_parents(client: Client, nodes: Iterable[Any]) -> _Parents:
    """Find the parents of the nodes, and theirs in turn. Not every server can browse upward, so some may be left out.

    The search ends below the standard folders, which are in namespace 0.
    """
    parents: _Parents = {}
    level = list(dict.fromkeys(nodes))
    with suppress(ua.UaStatusCodeError):
        most = await operation_limit(client, "Browse")
        for _ in range(_LEVELS_UP):
            for batch in batches(level, most):
                request = ua.BrowseParameters(NodesToBrowse=[_browse_upward(node) for node in batch])
                for node, result in zip(batch, await client.uaclient.browse(request), strict=False):
                    above = (reference.NodeId for reference in result.References or [])
                    not_standard = [ua.NodeId(n.Identifier, n.NamespaceIndex) for n in above if n.NamespaceIndex]
                    parents[node] = not_standard[:_MOST_PARENTS]
            next_level = [parent for node in level for parent in parents.get(node, ()) if parent not in parents]
            level = list(dict.fromkeys(next_level))
    return parents


def _parent_chains(node: Any, parents: _Parents, levels: int = _LEVELS_UP) -> list[tuple[Any, ...]]:
    """Return each chain (parent, grandparent, …) above the node. A node without parents has one empty chain."""
    if not levels or not parents.get(node):
        return [()]
    return [(parent, *rest) for parent in parents[node] for rest in _parent_chains(parent, parents, levels - 1)]


async def _read_names(client: Client, nodes: list[Any], attribute: int, most: int) -> dict[Any, str]:
    """Read each node's BrowseName (without its namespace index) or DisplayName. A name that is not given is empty."""
    results = await _read(client, [(node, attribute) for node in nodes], most)
    names = [result.Value and result.Value.Value for result in results]
    part = "Name" if attribute == _Attribute.BrowseName else "Text"
    return {node: getattr(name, part, None) or "" for node, name in zip(nodes, names, strict=True)}


async def identify(client: Client, found: dict[str, Found], most: int) -> dict[str, NodeIdentity]:
    """Return the identity of each node that the server has, by tag name. `most` is the server's limit for a Read."""
    present = {tag: item for tag, item in found.items() if not is_missing(item.status)}
    nodes = [item.node for item in present.values()]
    parents = await _find_parents(client, nodes)
    all_ancestors = list(dict.fromkeys(parent for above in parents.values() for parent in above))
    names = await _read_names(client, nodes + all_ancestors, _Attribute.BrowseName, most)
    display_names = await _read_names(client, nodes, _Attribute.DisplayName, most)
    identities = {}
    for tag, item in present.items():
        chains = _parent_chains(item.node, parents)
        # A path ends before the first parent that has no name.
        paths = frozenset(tuple(takewhile(bool, (names[node] for node in chain))) for chain in chains)
        ancestors = tuple((node, names[node]) for chain in chains for node in chain)
        identities[tag] = NodeIdentity(names[item.node], display_names[item.node], item.own_kind, paths, ancestors)
    return identities
