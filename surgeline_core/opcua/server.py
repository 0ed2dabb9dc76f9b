"""An OPC UA server for a list of tags: the base of the emulator's and the controller's."""

import asyncio
import itertools
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.server.binary_server_asyncio import OPCUAProtocol

from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import TrustList, application_uri, server_certificate
from surgeline_core.access.exposure import anonymous_role, listen_error, needs_encryption
from surgeline_core.config.load import Config
from surgeline_core.errors import BadInputError
from surgeline_core.opcua import monitored_items, sessions, subscriptions, wire
from surgeline_core.opcua.attributes import Attributes
from surgeline_core.opcua.browsing import Browsing
from surgeline_core.opcua.connection import LARGEST_CHUNK, LARGEST_REQUEST, Service, TagProtocol, request_id
from surgeline_core.opcua.decoder_limits import limit_decoder
from surgeline_core.opcua.nodes import FASTEST_SAMPLING_MS, NAMESPACE_INDEX, Ids, Nodes, Types
from surgeline_core.opcua.sessions import Session
from surgeline_core.opcua.source import Sample, TagSource
from surgeline_core.schema.addresses import host_and_port
from surgeline_core.tags import Role, Tag

__all__ = ["Sample", "TagServer", "TagSource"]

MAX_CONNECTIONS = 200
_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_TICKS_PER_SWEEP = 10
_LIMITED_OPERATIONS = ("Read", "Write", "MethodCall", "Browse", "RegisterNodes", "TranslateBrowsePathsToNodeIds")
_CAPABILITIES = {
    **{f"OperationLimits_MaxNodesPer{name}": (wire.MAX_OPERATIONS, Types.UInt32) for name in _LIMITED_OPERATIONS},
    "OperationLimits_MaxMonitoredItemsPerCall": (wire.MAX_OPERATIONS, Types.UInt32),
    "MinSupportedSampleRate": (FASTEST_SAMPLING_MS, Types.Double),
    "MaxBrowseContinuationPoints": (sessions.MAX_CONTINUATION_POINTS, Types.UInt16),
    "MaxHistoryContinuationPoints": (sessions.MAX_CONTINUATION_POINTS, Types.UInt16),
    "MaxQueryContinuationPoints": (0, Types.UInt16),
    "MaxSessions": (sessions.MAX_SESSIONS, Types.UInt32),
    "MaxSubscriptions": (subscriptions.MAX_SUBSCRIPTIONS, Types.UInt32),
    "MaxSubscriptionsPerSession": (subscriptions.MAX_SUBSCRIPTIONS_PER_SESSION, Types.UInt32),
    "MaxMonitoredItems": (subscriptions.MAX_ITEMS, Types.UInt32),
    "MaxMonitoredItemsQueueSize": (monitored_items.LONGEST_DATA_QUEUE, Types.UInt32),
    "LocaleIdArray": (["en"], Types.String),
}


class TagServer:
    """Listens while it is entered. `name` is for people; the namespace's last word names the server's certificate.

    `protocol` is the class of its connections, which is combined with `TagProtocol` unless it derives from it.
    """

    def __init__(
        self,
        name: str,
        namespace: str,
        tags: Sequence[Tag],
        source: TagSource,
        config: Config,
        endpoint: str,
        state_dir: Path,
        protocol: type = OPCUAProtocol,
    ) -> None:
        self._name, self._namespace, self._tags = name, namespace, tags
        self._config, self._endpoint, self._state_dir = config, endpoint, state_dir
        self._host, self._port = host_and_port(endpoint)
        self._anonymous = anonymous_role(config, endpoint, state_dir)
        self.encrypted_only = needs_encryption(config, endpoint)
        self._identity = server_certificate(state_dir, namespace.rpartition(":")[2], [self._host])
        self._certificate, self._key = self._identity.load()
        if not issubclass(protocol, TagProtocol):
            protocol = (
                TagProtocol if protocol is OPCUAProtocol else type(protocol.__name__, (protocol, TagProtocol), {})
            )
        self._protocol = protocol
        self.namespace_index = NAMESPACE_INDEX
        self.nodes = Nodes()
        self.server = self.nodes.server
        self.trust = TrustList(state_dir)
        self.sessions = sessions.Sessions(Accounts(state_dir), self._anonymous_role, self._key)
        self.attributes = Attributes(self.nodes, tags, source)
        self.subscriptions = subscriptions.Subscriptions(self.nodes, self.attributes)
        self.services: dict[int, Service] = {}
        self._connections: list[Any] = []
        self._closing: list[Any] = []

    @staticmethod
    def role_of(session: Session) -> Role:
        return session.role

    def _anonymous_role(self) -> Role:
        """An open server stops taking anonymous writes as soon as it has an account; it never starts to again."""
        if self._anonymous > Role.VIEWER and self._config.servers.open:
            try:
                self._anonymous = anonymous_role(self._config, self._endpoint, self._state_dir)
            except BadInputError:
                self._anonymous = Role.VIEWER
        return self._anonymous

    def populate(self) -> None:
        """Add the nodes, methods and services. Subclasses have more."""
        self.nodes.add_tags(self._tags)

    async def __aenter__(self) -> Self:
        if (uri := application_uri(self._certificate)) is None:
            raise BadInputError(f"{self._identity.certificate}: needs the application's URI as an alternative name")
        limit_decoder()
        await self.nodes.start(self._name, uri, self._namespace)
        for name, (value, kind) in _CAPABILITIES.items():
            self.nodes.set(getattr(Ids, f"Server_ServerCapabilities_{name}"), ua.Variant(value, kind))
        self._add_services()
        self.populate()
        self.nodes.finish()
        await self._offer_endpoints()
        iserver = self.server.iserver
        iserver.max_connections, iserver.disabled_clock = MAX_CONNECTIONS, True
        await iserver.start()
        self._keep_time()
        try:
            self._listener = await asyncio.get_running_loop().create_server(self._connect, self._host, self._port)
        except OSError as error:
            raise listen_error(self._endpoint, error) from None
        self._ticking = asyncio.create_task(self._keep_ticking())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.close()
        self._ticking.cancel()
        for connection in list(self._connections):
            connection.transport.abort()
        with suppress(asyncio.CancelledError):
            await self._ticking
        await self._listener.wait_closed()
        await self.server.iserver.stop()

    def _add_services(self) -> None:
        """Only these exist: clients cannot add or delete nodes, or register other servers."""
        attributes, browsing, watching = self.attributes, Browsing(self.nodes), self.subscriptions
        services: dict[str, Service] = {
            "Read": attributes.read,
            "Write": attributes.write,
            "Call": attributes.call,
            "Browse": browsing.browse,
            "BrowseNext": browsing.browse_next,
            "TranslateBrowsePathsToNodeIds": browsing.translate,
            "RegisterNodes": browsing.register,
            "UnregisterNodes": browsing.unregister,
            "CreateSubscription": watching.create,
            "ModifySubscription": watching.modify,
            "SetPublishingMode": watching.set_publishing_mode,
            "DeleteSubscriptions": watching.delete,
            "TransferSubscriptions": watching.transfer,
            "Republish": watching.republish,
            "CreateMonitoredItems": watching.create_items,
            "ModifyMonitoredItems": watching.modify_items,
            "SetMonitoringMode": watching.set_monitoring_mode,
            "DeleteMonitoredItems": watching.delete_items,
        }
        self.services |= {request_id(name): service for name, service in services.items()}

    async def _offer_endpoints(self) -> None:
        modes = ("SignAndEncrypt",) if self.encrypted_only else ("Sign", "SignAndEncrypt")
        names = [f"{policy}_{mode}" for policy in _POLICIES for mode in modes]
        server = self.server
        server.iserver.certificate, server.iserver.private_key = self._certificate, self._key
        server.set_endpoint(self._endpoint)
        server.set_security_policy([ua.SecurityPolicyType[n] for n in ["NoSecurity"] * (len(modes) - 1) + names])
        server.set_identity_tokens([ua.AnonymousIdentityToken, ua.UserNameIdentityToken])
        await server._setup_server_nodes()

    def _keep_time(self) -> None:
        """The server's clock is worked out when it is read."""
        status = self.nodes.space.read_attribute_value(ua.NodeId(Ids.Server_ServerStatus), ua.AttributeIds.Value).Value

        def read(node: Any, _: object) -> Any:
            status.Value.CurrentTime = now = wire.utc(int(time.time()))
            value = status if node.Identifier == Ids.Server_ServerStatus else ua.Variant(now)
            return ua.DataValue(value, SourceTimestamp=now)

        for node in (Ids.Server_ServerStatus, Ids.Server_ServerStatus_CurrentTime):
            self.server.iserver.set_attribute_value_callback(ua.NodeId(node), read)

    def _connect(self) -> Any:
        limits = TransportLimits(LARGEST_CHUNK, LARGEST_CHUNK, LARGEST_REQUEST // 1024, LARGEST_REQUEST)
        server = self.server
        protocol: TagProtocol = self._protocol(
            server.iserver, server._policies, self._connections, self._closing, limits
        )
        protocol.tag_server = self
        return protocol

    def sweep(self) -> None:
        """Apply timeouts, and changes to the accounts and the trust list, to the clients that are connected."""
        self.sessions.sweep()
        for connection in list(self._connections) if self.trust.has_changed() else ():
            connection.processor.check_certificate()
        self._closing[:] = [task for task in self._closing if not task.done()]

    async def _keep_ticking(self) -> None:
        loop, period = asyncio.get_running_loop(), monitored_items.TICK_MS / 1000
        deadline = loop.time()
        for tick in itertools.count():
            deadline = max(deadline + period, loop.time())
            await asyncio.sleep(deadline - loop.time())
            try:
                await self.subscriptions.tick()
                if not tick % _TICKS_PER_SWEEP:
                    self.sweep()
            except Exception as error:  # one bad tick must not end every subscription
                self.sessions.warn("the OPC UA server's tick failed", exc_info=error)
