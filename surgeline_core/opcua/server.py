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
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.opcua import monitored_items, sessions, subscriptions, wire
from surgeline_core.opcua.attributes import Attributes, Method
from surgeline_core.opcua.browsing import Browsing
from surgeline_core.opcua.capabilities import set_capabilities
from surgeline_core.opcua.connection import LARGEST_CHUNK, LARGEST_REQUEST, Service, TagProtocol, request_id
from surgeline_core.opcua.decoder_limits import limit_decoder
from surgeline_core.opcua.nodes import NAMESPACE_INDEX, Ids, Nodes, Types
from surgeline_core.opcua.sessions import Session
from surgeline_core.opcua.source import Sample, TagSource
from surgeline_core.schema.addresses import host_and_port
from surgeline_core.tags import Role, Tag

__all__ = ["Sample", "TagServer", "TagSource"]

MAX_CONNECTIONS = 200
_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_TICKS_PER_SWEEP = 10


def _with_tag_protocol(protocol: type) -> type:
    """Return a protocol class that has the behaviour of both `protocol` and `TagProtocol`."""
    if issubclass(protocol, TagProtocol):
        return protocol
    if protocol is OPCUAProtocol:
        return TagProtocol
    return type(protocol.__name__, (protocol, TagProtocol), {})


class TagServer:
    """An OPC UA server for a list of tags. It listens inside an `async with` block.

    Args:
        name: The server's name, for people.
        namespace: The URI of the tags' namespace. Its last word, such as `plant`, selects the server's certificate.
        source: Gives the tags' values and takes the writes.
        endpoint: Where to listen: opc.tcp://HOST:PORT.
        state_dir: The folder with the certificates and the accounts.
        protocol: The class of the connections. It is combined with `TagProtocol` unless it derives from it.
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
        self._name = name
        self._namespace = namespace
        self._tags = tags
        self._config = config
        self._endpoint = endpoint
        self._state_dir = state_dir
        self._host, self._port = host_and_port(endpoint)
        self._anonymous = anonymous_role(config, endpoint, state_dir)
        self.encrypted_only = needs_encryption(config, endpoint)
        self._identity = server_certificate(state_dir, namespace.rpartition(":")[2], [self._host])
        self._certificate, self._key = self._identity.load()
        self._protocol = _with_tag_protocol(protocol)
        self.namespace_index = NAMESPACE_INDEX
        self.nodes = Nodes()
        self.server = self.nodes.server
        self.trust = TrustList(state_dir)
        self.sessions = sessions.Sessions(Accounts(state_dir), self._anonymous_role, self._key)
        self.attributes = Attributes(self.nodes, tags, source)
        self.subscriptions = subscriptions.Subscriptions(self.nodes, self.attributes)
        self.services: dict[int, Service] = {}
        self._connections: list[Any] = []
        self._closing_tasks: list[Any] = []

    @staticmethod
    def role_of(session: Session) -> Role:
        """Return the present role of a session."""
        return session.role

    def _anonymous_role(self) -> Role:
        """Return the present role of clients without a login.

        An open server stops taking anonymous writes as soon as it has an account. It does not take them again if the
        account is removed.
        """
        if self._anonymous > Role.VIEWER and self._config.servers.open:
            try:
                self._anonymous = anonymous_role(self._config, self._endpoint, self._state_dir)
            except BadInputError:
                self._anonymous = Role.VIEWER
        return self._anonymous

    def populate(self) -> None:
        """Add the tags' nodes. A subclass overrides this to add its own nodes, methods and services."""
        self.nodes.add_tags(self._tags)

    async def __aenter__(self) -> Self:
        if (uri := application_uri(self._certificate)) is None:
            raise BadInputError(f"{self._identity.certificate}: needs the application's URI as an alternative name")
        limit_decoder()
        await self.nodes.start(self._name, uri, self._namespace)
        set_capabilities(self.nodes)
        self._add_services()
        self.populate()
        self.nodes.finish()
        await self._offer_endpoints()
        iserver = self.server.iserver
        iserver.disabled_clock = True  # `_install_clock` replaces asyncua's clock task
        await iserver.start()
        self._install_clock()
        loop = asyncio.get_running_loop()
        try:
            self._listener = await loop.create_server(self._new_connection, self._host, self._port)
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
        """Register the services. There are none with which a client could add or delete nodes, or register servers."""
        browsing = Browsing(self.nodes)
        services: dict[str, Service] = {
            "Read": self.attributes.read,
            "Write": self.attributes.write,
            "Call": self.attributes.call,
            "Browse": browsing.browse,
            "BrowseNext": browsing.browse_next,
            "TranslateBrowsePathsToNodeIds": browsing.translate,
            "RegisterNodes": browsing.register,
            "UnregisterNodes": browsing.unregister,
            "CreateSubscription": self.subscriptions.create,
            "ModifySubscription": self.subscriptions.modify,
            "SetPublishingMode": self.subscriptions.set_publishing_mode,
            "DeleteSubscriptions": self.subscriptions.delete,
            "TransferSubscriptions": self.subscriptions.transfer,
            "Republish": self.subscriptions.republish,
            "CreateMonitoredItems": self.subscriptions.create_items,
            "ModifyMonitoredItems": self.subscriptions.modify_items,
            "SetMonitoringMode": self.subscriptions.set_monitoring_mode,
            "DeleteMonitoredItems": self.subscriptions.delete_items,
        }
        self.services |= {request_id(name): service for name, service in services.items()}
        list_items = Method(Role.VIEWER, (Types.UInt32,), self.subscriptions.list_items)
        self.attributes.methods[ua.NodeId(Ids.Server_GetMonitoredItems)] = list_items

    async def _offer_endpoints(self) -> None:
        if self.encrypted_only:
            names = [f"{policy}_SignAndEncrypt" for policy in _POLICIES]
        else:
            names = ["NoSecurity", *(f"{policy}_{mode}" for policy in _POLICIES for mode in ("Sign", "SignAndEncrypt"))]
        server = self.server
        server.iserver.certificate, server.iserver.private_key = self._certificate, self._key
        server.set_endpoint(self._endpoint)
        server.set_security_policy([ua.SecurityPolicyType[name] for name in names])
        server.set_identity_tokens([ua.AnonymousIdentityToken, ua.UserNameIdentityToken])
        await server._setup_server_nodes()

    def _install_clock(self) -> None:
        """Let the server's CurrentTime be computed each time that it is read."""
        status = self.nodes.space.read_attribute_value(ua.NodeId(Ids.Server_ServerStatus), ua.AttributeIds.Value).Value

        def read(node: Any, _: object) -> Any:
            status.Value.CurrentTime = now = wire.utc(int(time.time()))
            value = status if node.Identifier == Ids.Server_ServerStatus else ua.Variant(now)
            return ua.DataValue(value, SourceTimestamp=now)

        for node in (Ids.Server_ServerStatus, Ids.Server_ServerStatus_CurrentTime):
            self.server.iserver.set_attribute_value_callback(ua.NodeId(node), read)

    def _make_room_for_connection(self) -> None:
        """At the limit, close the oldest connection without a session. Abandoned ones must not lock others out."""
        in_use = self.sessions.channels_in_use()
        present = [connection for connection in self._connections if not connection.transport.is_closing()]
        idle = [connection for connection in present if connection.processor not in in_use]
        if len(present) >= MAX_CONNECTIONS and idle:
            idle[0].transport.abort()
        # asyncua refuses connections beyond this number, and still counts those that are closing.
        self.server.iserver.max_connections = MAX_CONNECTIONS + sum(c.transport.is_closing() for c in self._connections)

    def _new_connection(self) -> Any:
        self._make_room_for_connection()
        limits = TransportLimits(
            max_recv_buffer=LARGEST_CHUNK,
            max_send_buffer=LARGEST_CHUNK,
            max_chunk_count=LARGEST_REQUEST // 1024,
            max_message_size=LARGEST_REQUEST,
        )
        server = self.server
        protocol: TagProtocol = self._protocol(
            server.iserver, server._policies, self._connections, self._closing_tasks, limits
        )
        protocol.tag_server = self
        return protocol

    def sweep(self) -> None:
        """Apply timeouts, and changes to the accounts and the trust list, to the clients that are connected."""
        self.sessions.sweep()
        trust_has_changed = self.trust.has_changed()
        for connection in list(self._connections):
            if time.perf_counter() > connection.processor.expires_at:
                connection.transport.abort()
            elif trust_has_changed:
                connection.processor.check_certificate()
        self._closing_tasks[:] = [task for task in self._closing_tasks if not task.done()]

    async def _keep_ticking(self) -> None:
        loop = asyncio.get_running_loop()
        period = monitored_items.TICK_MS / 1000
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
