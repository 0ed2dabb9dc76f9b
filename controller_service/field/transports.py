"""Choosing the protocol for `io.transport`. Only that protocol's libraries are loaded."""

from pathlib import Path

from controller_service.field.link import LiveLink
from controller_service.field.polling.connection import Connector
from controller_service.field.polling.polling_link import PollingLink
from surgeline_core.config.validated import Config
from surgeline_core.schema.field_io import FieldIo


def plant_connector(config: Config, state_dir: Path, io: FieldIo | None = None) -> Connector:
    """Return what opens connections to the plant. Under PubSub that is for the emulator's other tags, over OPC UA.

    Args:
        state_dir: The folder with our own certificate and the trust list.
        io: Replaces the config's `[io]`, for other timeouts.
    """
    if config.io.transport == "modbus":
        from controller_service.field.modbus.devices import ModbusConnector

        return ModbusConnector(config, io or config.io)
    from controller_service.field.opcua_client.connector import OpcUaConnector

    return OpcUaConnector(io or config.io, state_dir)


def open_link(config: Config, state_dir: Path, io: FieldIo | None = None) -> LiveLink:
    """Return the scan's link. The arguments are those of `plant_connector`."""
    if config.io.transport == "pubsub":
        from controller_service.field.pubsub.pubsub_link import PubSubLink

        return PubSubLink(config)
    return PollingLink(config, plant_connector(config, state_dir, io))
