"""Looks up the points' nodes on a server, once for each connection: their types, access rights and identities."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any

from asyncua import ua

from controller_service.field.opcua_client.cyclic import batches
from controller_service.field.opcua_client.identity import ANY_TYPE, NodeIdentity
from controller_service.field.opcua_client.parts import Located, Parts
from controller_service.field.opcua_client.queries import Attribute, Ids, Queries, status_of, value_of
from controller_service.field.opcua_client.statuses import translate
from controller_service.field.opcua_client.targets import Source, Target
from controller_service.field.polling.connection import Found
from surgeline_core.errors import RunError
from surgeline_core.points.node_address import NodeAddress
from surgeline_core.points.point import Point
from surgeline_core.schema.number_types import SCALARS
from surgeline_core.schema.tag_mapping import Path
from surgeline_core.tags import PLANT_NAMESPACE

_ATTRIBUTES = (Attribute.Value, Attribute.DataType, Attribute.UserAccessLevel)
_ABSTRACT_TYPES = {ua.NodeId(number) for number in (Ids.BaseDataType, Ids.Number, Ids.Integer, Ids.UInteger)}
_CAN_READ, _CAN_WRITE = 0x01, 0x02  # bits of UserAccessLevel
# A node's identity includes its parents' names, because members of structures share names: Speed.Command.Value and
# Valve.Command.Value. These limit the search to so many levels, and to so many parents of each node.
_LEVELS_UP = 4
_MOST_PARENTS = 4

_Parents = dict[Any, list[Any]]  # the parents of each node


def _missing_namespace(namespace: object) -> str:
    advice = "; that is the emulator's, so enter the PLC's node or remove the line" * (namespace == PLANT_NAMESPACE)
    return f"the server has no namespace {namespace}{advice}"


def _node_address(point: Point) -> NodeAddress:
    assert isinstance(point.address, NodeAddress)
    return point.address


def node_id(address: NodeAddress, namespaces: list[str]) -> Any | None:
    """Return the `ua.NodeId` on a server with these namespace URIs, or None if it lacks the namespace."""
    if isinstance(address.namespace, int):
        return ua.NodeId(address.identifier, address.namespace)
    return (
        ua.NodeId(address.identifier, namespaces.index(address.namespace)) if address.namespace in namespaces else None
    )


async def find(queries: Queries, points: Sequence[Point]) -> dict[str, Located]:
    """Look up each point, and return the results by tag name.

    Namespace indexes may change whenever a server restarts, so this has to be done on every connection.
    Raises RunError if the server has none of the points' namespaces.
    """
    namespaces = await queries.client.get_namespace_array()
    parts = Parts(queries)
    places: list[tuple[Any, Path]] = []  # the node of each point, and the way into its value
    for address in map(_node_address, points):
        node = node_id(address, namespaces)
        places.append(await parts.innermost_node(node, address) if node else (None, ()))
    if points and not any(node for node, _ in places):
        raise RunError(
            f"{queries.client.server_url.geturl()} has no namespace {_node_address(points[0]).namespace}, "
            f"only {', '.join(namespaces[1:]):.500}; name the right one in each node under [io.tags]"
        )
    nodes = list(dict.fromkeys(node for node, _ in places))
    results = await queries.read([(node or ua.NodeId(), attribute) for node in nodes for attribute in _ATTRIBUTES])
    attributes = dict(zip(nodes, batches(results, len(_ATTRIBUTES)), strict=True))
    located: dict[str, Located] = {}
    paths_by_node: dict[Any, dict[str, Path]] = defaultdict(dict)
    for point, (node, path) in zip(points, places, strict=True):
        located[point.name] = _describe_node(point, node, attributes[node])
        if path and not located[point.name].found.status.is_missing:
            paths_by_node[node][point.name] = path
    for node, paths in paths_by_node.items():
        found = await parts.locate([located[name] for name in paths], list(paths.values()), attributes[node])
        located.update(zip(paths, found, strict=True))
    return located


async def registered_targets(queries: Queries, located: dict[str, Located]) -> tuple[dict[str, Target], list[Any]]:
    """Return each point's target, with its registered id where the server gives one, and all those ids.

    A PLC has to search for a string id in every request, and an S7-1500 takes several times as long with one.
    """
    present = (item.node for item in located.values() if not item.found.status.is_missing)
    aliases = await queries.register([node for node in dict.fromkeys(present) if not isinstance(node.Identifier, int)])
    targets = {
        name: replace(item.target, source=replace(item.target.source, node=aliases.get(item.node, item.node)))
        for name, item in located.items()
    }
    return targets, list(aliases.values())


def _describe_node(point: Point, node: Any | None, results: Sequence[Any]) -> Located:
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
    found = Found(
        point,
        kind=point.kind or (own_kind if is_number else 0),
        type_name=type_name,
        readable=bool(access_level & _CAN_READ),
        writable=bool(access_level & _CAN_WRITE),
        value=value.Value,
        status=translate(status_of(results[0]), sensor=point.name.startswith("Sensors.")),
        address_problem=None if node else _missing_namespace(_node_address(point).namespace),
    )
    node = node or ua.NodeId()
    return Located(
        found, Target(Source(node), kind=found.kind), node, ANY_TYPE if declared in _ABSTRACT_TYPES else own_kind
    )


def _browse_upward(node: Any) -> Any:
    hierarchical = ua.NodeId(Ids.HierarchicalReferences)
    return ua.BrowseDescription(node, ua.BrowseDirection.Inverse, hierarchical)


async def _find_parents(queries: Queries, nodes: Iterable[Any]) -> _Parents:
    """Find the parents of the nodes, and theirs in turn. Not every server can browse upward, so some may be left out.

    The search ends below the standard folders, which are in namespace 0.
    """
    parents: _Parents = {}
    level = list(dict.fromkeys(nodes))
    with suppress(ua.UaStatusCodeError):
        for _ in range(_LEVELS_UP):
            for batch in batches(level, queries.limits["Browse"]):
                request = ua.BrowseParameters(NodesToBrowse=[_browse_upward(node) for node in batch])
                for node, result in zip(batch, await queries.client.uaclient.browse(request), strict=False):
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


async def _read_names(queries: Queries, nodes: list[Any], attribute: int) -> dict[Any, str]:
    """Read each node's BrowseName (without its namespace index) or DisplayName. A name that is not given is empty."""
    results = await queries.read([(node, attribute) for node in nodes])
    names = map(value_of, results)
    part = "Name" if attribute == Attribute.BrowseName else "Text"
    return {node: getattr(name, part, None) or "" for node, name in zip(nodes, names, strict=True)}


async def identify(queries: Queries, located: dict[str, Located]) -> dict[str, NodeIdentity]:
    """Return the identity of each node that the server has, by tag name."""
    present = {tag: item for tag, item in located.items() if not item.found.status.is_missing}
    nodes = [item.node for item in present.values()]
    parents = await _find_parents(queries, nodes)
    all_ancestors = list(dict.fromkeys(parent for above in parents.values() for parent in above))
    names = await _read_names(queries, nodes + all_ancestors, Attribute.BrowseName)
    display_names = await _read_names(queries, nodes, Attribute.DisplayName)
    identities = {}
    for tag, item in present.items():
        chains = _parent_chains(item.node, parents)
        # A path ends before the first parent that has no name.
        paths = frozenset(tuple(takewhile(bool, (names[node] for node in chain))) for chain in chains)
        ancestors = tuple((node, names[node]) for chain in chains for node in chain)
        identities[tag] = NodeIdentity(
            names[item.node], display_names[item.node], item.own_kind, paths, ancestors, item.found.point.address.text
        )
    return identities
