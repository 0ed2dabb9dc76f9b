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
from controller_service.scada.history_read import History
from controller_service.scada.source import HubSource
from controller_service.scan.layout import ACTIONS
from surgeline_core.opcua.attributes import Method
from surgeline_core.opcua.connection import request_id
from surgeline_core.opcua.nodes import node_id
from surgeline_core.opcua.server import TagServer
from surgeline_core.opcua.sessions import Session
from surgeline_core.opcua.wire import Status
from surgeline_core.tags import CONTROLLER_NAMESPACE, Role, Tag


class ScadaServer(TagServer):
    def __init__(self, hub: Hub) -> None:
        self._hub, self._source = hub, HubSource(hub, self._show_refusal)
        self._audited_at = -math.inf
        config = hub.config
        super().__init__(
            "Surgeline controller", CONTROLLER_NAMESPACE, hub.public_tags, self._source, config, config.servers.scada,
            hub.run.state_dir,
        )  # fmt: skip

    def populate(self) -> None:
        hub, methods = self._hub, self.attributes.methods
        add_controller_nodes(self.nodes, hub.config, hub.layout, hub.public_tags)
        conditions = Conditions(hub, self.nodes, self.subscriptions)
        hub.event_listeners.append(conditions.follow)
        methods |= {ua.NodeId(number): method for number, method in conditions.methods().items()}
        for action in ACTIONS:
            methods[node_id(action.name)] = Method(action.writer or Role.OPERATOR, (), partial(self._act, action))
        self.services[request_id("HistoryRead")] = History(hub, self.nodes).read
        self.attributes.on_refusal = self._audit_refusal

    async def _act(self, action: Tag, session: Session, owner: Any) -> int:
        if owner != node_id(action.name.partition(".")[0]):
            return Status.BadMethodInvalid
        return await self._source.request(action, 1.0, session.actor)

    def _show_refusal(self, reason: str) -> None:
        self.nodes.set(LAST_REFUSAL, ua.Variant(reason))

    def _audit_refusal(self, name: str, reason: str, actor: str) -> None:
        """What never reached the scan. One a second at most, or any viewer could flush the audit trail."""
        self._show_refusal(reason if name in reason else f"{name}: {reason}")
        if time.monotonic() - self._audited_at > 1.0:
            self._audited_at = time.monotonic()
            self._hub.emit(Event(time.time(), "change", name, f"refused: {reason}", actor=actor))


def serve_scada(hub: Hub) -> ScadaServer:
    """An async context manager: the server listens while it is entered."""
    return ScadaServer(hub)
