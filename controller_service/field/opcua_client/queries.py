"""The requests with which nodes are looked up, while asyncua still has the connection."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from asyncua import Client, ua

from controller_service.field.opcua_client.cyclic import batches
from controller_service.field.opcua_client.statuses import is_missing

Attribute, Ids = ua.AttributeIds, ua.ObjectIds


def status_of(result: Any) -> int:
    """Return the status code of a `ua.DataValue`."""
    return result.StatusCode.value if result.StatusCode else 0


def value_of(result: Any) -> Any:
    """Return what a `ua.DataValue` holds, or None."""
    return result.Value and result.Value.Value


class Queries:
    """Asks a server about its nodes, within its limits on the nodes in one request. Call `read_limits` first.

    Attributes:
        limits: Those for "Read", "Write", "Browse" and "RegisterNodes". 0 means no limit.
    """

    def __init__(self, client: Client) -> None:
        self.client = client
        self.limits = {"Read": 1, "Write": 0, "Browse": 0, "RegisterNodes": 0}

    async def read_limits(self) -> None:
        """Fill in `limits`."""
        for service in self.limits:
            node = ua.NodeId(getattr(Ids, f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{service}"))
            limit = value_of(await self.read_one(node))
            self.limits[service] = limit if isinstance(limit, int) else 0

    async def read(self, items: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Read each (node, attribute id) or (node, attribute id, index range). Returns a `ua.DataValue` for each."""
        results = []
        for batch in batches([ua.ReadValueId(*item) for item in items], self.limits["Read"]):
            results += await self.client.uaclient.read(ua.ReadParameters(NodesToRead=list(batch)))
        return results

    async def read_one(self, node: Any, attribute: int = Attribute.Value, index_range: str | None = None) -> Any:
        """Read one attribute, and return its `ua.DataValue`."""
        (result,) = await self.read([(node, attribute, index_range)])
        return result

    async def references(self, node: Any, kind: int, *, forward: bool) -> dict[str, Any]:
        """Return the nodes at the other end of a node's references, by BrowseName. Empty if browsing fails."""
        direction = ua.BrowseDirection.Forward if forward else ua.BrowseDirection.Inverse
        with suppress(ua.UaStatusCodeError):
            found = await self.client.get_node(node).get_references(kind, direction)
            return {one.BrowseName.Name: ua.NodeId(one.NodeId.Identifier, one.NodeId.NamespaceIndex) for one in found}
        return {}

    async def register(self, nodes: Sequence[Any]) -> dict[Any, Any]:
        """Return the ids under which a server reaches these nodes faster, for each node that gets a usable one."""
        aliases: dict[Any, Any] = {}
        with suppress(ua.UaStatusCodeError, ValueError):  # it lacks the service, has no room, or answers wrongly
            for batch in batches(nodes, self.limits["RegisterNodes"]):
                pairs = list(zip(batch, await self.client.uaclient.register_nodes(list(batch)), strict=True))
                aliases |= {node: alias for node, alias in pairs if alias != node}
        results = await self.read([(alias, Attribute.Value) for alias in aliases.values()])
        return {
            n: alias for (n, alias), r in zip(aliases.items(), results, strict=True) if not is_missing(status_of(r))
        }

    async def unregister(self, aliases: Sequence[Any]) -> None:
        """Give back ids from `register`."""
        with suppress(ua.UaStatusCodeError):
            for batch in batches(aliases, self.limits["RegisterNodes"]):
                await self.client.uaclient.unregister_nodes(list(batch))
