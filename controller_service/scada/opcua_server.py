"""The SCADA server in the server process."""

import math
import time
from functools import partial
from typing import Any

from asyncua import ua

from controller_service.exchange.events import Event
from controller_service.exchange.hub import Hub
from controller_service.scada.address_space import LAST_REFUSAL, add_controller_nodes
from controller_service.scada.conditions import Conditions
from controller_service.scada.history.history_read import HistoryReadService
from controller_service.scada.source import HubSource
from controller_service.scan.layout import ACTIONS
from surgeline_core.opcua.attributes import Method
from surgeline_core.opcua.capabilities import PROFILES, set_profiles
from surgeline_core.opcua.connection import request_id
from surgeline_core.opcua.nodes import node_id
from surgeline_core.opcua.server import TagServer
from surgeline_core.opcua.sessions import Session
from surgeline_core.opcua.wire import Status
from surgeline_core.tags import CONTROLLER_NAMESPACE, Role, Tag

_REFUSAL_AUDIT_PERIOD = 1.0  # s


class ScadaServer(TagServer):
    """Serves the controller's tags, actions, alarms and history over OPC UA."""

    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._source = HubSource(hub, self._show_refusal)
        self._audited_at = -math.inf
        config = hub.config
        super().__init__(
            "Surgeline controller", CONTROLLER_NAMESPACE, hub.public_tags, self._source, config, config.servers.scada,
            hub.run.state_dir,
        )  # fmt: skip

    def populate(self) -> None:
        hub = self._hub
        methods = self.attributes.methods
        add_controller_nodes(self.nodes, hub.config, hub.layout, hub.public_tags)
        conditions = Conditions(hub, self.nodes, self.subscriptions)
        hub.event_listeners.append(conditions.on_event)
        methods |= {ua.NodeId(number): method for number, method in conditions.methods().items()}
        for action in ACTIONS:
            methods[node_id(action.name)] = Method(
                action.writer or Role.OPERATOR, (), partial(self._call_action, action)
            )
        self.services[request_id("HistoryRead")] = HistoryReadService(hub, self.nodes).read
        history = ["HistoricalRawData"] if hub.config.recorder.enabled else []
        set_profiles(self.nodes, [*PROFILES, "Methods", "StandardEventSubscription", *history])
        self.attributes.on_refusal = self._audit_refusal

    async def _call_action(self, action: Tag, session: Session, owner: Any) -> int:
        """Request a reset, start or stop. `owner` is the object that the client called the method on."""
        if owner != node_id(action.name.partition(".")[0]):
            return Status.BadMethodInvalid
        return await self._source.request(action, 1.0, session.actor)

    def _show_refusal(self, reason: str) -> None:
        self.nodes.set(LAST_REFUSAL, ua.Variant(reason))

    def _audit_refusal(self, name: str, reason: str, actor: str) -> None:
        """Show and audit a write or call that the server refused before it reached the scan.

        At most one in each _REFUSAL_AUDIT_PERIOD is audited. Otherwise any viewer could fill the audit trail, and so
        push the older entries out of it.
        """
        self._show_refusal(reason if name in reason else f"{name}: {reason}")
        if time.perf_counter() - self._audited_at > _REFUSAL_AUDIT_PERIOD:
            self._audited_at = time.perf_counter()
            self._hub.emit(Event(time.time(), "change", name, f"refused: {reason}", actor=actor))


def serve_scada(hub: Hub) -> ScadaServer:
    """Return the server as an async context manager. It listens while the context is entered."""
    return ScadaServer(hub)
