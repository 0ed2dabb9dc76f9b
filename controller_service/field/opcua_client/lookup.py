"""What a server says about the nodes of our points, once in each connection."""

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
# The members of structures share names, such as Speed.Command.Value and Valve.Command.Value.
_LEVELS_UP, _MOST_PARENTS = 4, 4

_Parents = dict[Any, list[Any]]


async def _read(client: Client, items: list[tuple[Any, int]], most: int) -> list[Any]:
    results = []
    for batch in batches([ua.ReadValueId(NodeId=node, AttributeId=attribute) for node, attribute in items], most):
        results += await client.uaclient.read(ua.ReadParameters(NodesToRead=list(batch)))
    return results


async def operation_limit(client: Client, service: str) -> int:
    """The most nodes in one Read, Write or Browse, where 0 means any number."""
    node = ua.NodeId(getattr(_Ids, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}"))
    (result,) = await _read(client, [(node, _Attribute.Value)], 1)
    return result.Value.Value if result.Value and isinstance(result.Value.Value, int) else 0


async def find(client: Client, points: list[Point], most: int) -> dict[str, Found]:
    """Namespace indexes may change whenever a server restarts, so they are looked up on every connection."""
    namespaces = await client.get_namespace_array()
    nodes = [point.address.resolve(namespaces) for point in points]
    results = await _read(client, [(node or ua.NodeId(), a) for node in nodes for a in _ATTRIBUTES], most)
    found = {}
    for i, (point, node) in enumerate(zip(points, nodes, strict=True)):
        value, data_type, access = (result.Value or ua.Variant() for result in results[3 * i : 3 * i + 3])
        declared = data_type.Value
        # Vendors declare subtypes such as REAL or WORD; the value shows which built-in type they are.
        is_built_in = declared is not None and not declared.NamespaceIndex and declared.Identifier in SCALARS
        own = declared.Identifier if is_built_in else value.VariantType.value
        kind = point.kind or (own if own in SCALARS and not value.is_array else 0)
        level, status = access.Value or 0, results[3 * i].StatusCode.value if results[3 * i].StatusCode else 0
        type_name = ua.VariantType(own).name + "[]" * bool(value.is_array) if own else ""
        rights = bool(level & 1), bool(level & 2)
        own = ANY_TYPE if declared in _ABSTRACT_TYPES else own
        found[point.name] = Found(
            point, node or ua.NodeId(), kind, type_name, *rights, value.Value, status, node is None, own
        )
        if node is None and not any(nodes):
            offered = ", ".join(namespaces[1:])[:500]
            raise RunError(
                f"{client.server_url.geturl()} has no namespace {point.address.namespace}, only {offered}; "
                "name the right one in each node under [io.tags]"
            )
    return found


def _upward(node: Any) -> Any:
    hierarchical = ua.NodeId(_Ids.HierarchicalReferences)
    return ua.BrowseDescription(node, ua.BrowseDirection.Inverse, hierarchical)


async def _parents(client: Client, nodes: Iterable[Any]) -> _Parents:
    """Up to the standard folders, as far as the server tells: not every one can browse upward."""
    parents: _Parents = {}
    level = list(dict.fromkeys(nodes))
    with suppress(ua.UaStatusCodeError):
        most = await operation_limit(client, "Browse")
        for _ in range(_LEVELS_UP):
            for batch in batches(level, most):
                results = await client.uaclient.browse(ua.BrowseParameters(NodesToBrowse=[*map(_upward, batch)]))
                for node, result in zip(batch, results, strict=False):
                    above = (reference.NodeId for reference in result.References or [])
                    own = [ua.NodeId(n.Identifier, n.NamespaceIndex) for n in above if n.NamespaceIndex]
                    parents[node] = own[:_MOST_PARENTS]
            level = list({parent: None for node in level for parent in parents.get(node, ()) if parent not in parents})
    return parents


def _ways_up(node: Any, parents: _Parents, levels: int = _LEVELS_UP) -> list[tuple[Any, ...]]:
    above = parents.get(node, []) if levels else []
    return [(parent, *rest) for parent in above for rest in _ways_up(parent, parents, levels - 1)] or [()]


async def _names(client: Client, nodes: list[Any], attribute: int, most: int) -> dict[Any, str]:
    """A BrowseName without its namespace index, or a DisplayName. Empty where the server tells none."""
    told = [
        result.Value and result.Value.Value for result in await _read(client, [(n, attribute) for n in nodes], most)
    ]
    part = "Name" if attribute == _Attribute.BrowseName else "Text"
    return {node: getattr(name, part, None) or "" for node, name in zip(nodes, told, strict=True)}


async def identify(client: Client, found: dict[str, Found], most: int) -> dict[str, NodeIdentity]:
    """The identity of each node that the server has."""
    present = {tag: item for tag, item in found.items() if not is_missing(item.status)}
    nodes = [item.node for item in present.values()]
    parents = await _parents(client, nodes)
    ancestors = list({parent: None for above in parents.values() for parent in above})
    names = await _names(client, nodes + ancestors, _Attribute.BrowseName, most)
    display_names = await _names(client, nodes, _Attribute.DisplayName, most)
    identities = {}
    for tag, item in present.items():
        ways = _ways_up(item.node, parents)
        paths = frozenset(tuple(takewhile(bool, map(names.__getitem__, way))) for way in ways)
        above = tuple((node, names[node]) for way in ways for node in way)
        identities[tag] = NodeIdentity(names[item.node], display_names[item.node], item.own_kind, paths, above)
    return identities
