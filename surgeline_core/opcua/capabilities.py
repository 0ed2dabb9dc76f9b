"""What our servers say about themselves under the standard Server object (OPC UA Part 5)."""

from collections.abc import Sequence

from asyncua import ua

from surgeline_core.opcua import events, monitored_items, sessions, subscriptions, wire
from surgeline_core.opcua.connection import LARGEST_REQUEST
from surgeline_core.opcua.nodes import FASTEST_SAMPLING_MS, Ids, Nodes, Types

# The profiles and facets of Part 7 that both servers follow. No test lab has certified that.
PROFILES = ("MicroEmbeddedDevice2017", "DataAccess")
_LIMITED_OPERATIONS = ("Read", "Write", "MethodCall", "Browse", "RegisterNodes", "TranslateBrowsePathsToNodeIds")
_HISTORY_SERVICES = (
    "AccessHistoryData", "AccessHistoryEvents", "InsertData", "ReplaceData", "UpdateData", "DeleteRaw", "DeleteAtTime",
    "InsertEvent", "ReplaceEvent", "UpdateEvent", "DeleteEvent", "InsertAnnotation",
)  # fmt: skip
# The value and the Variant type of the nodes under Server.ServerCapabilities.
_CAPABILITIES = {
    **{f"OperationLimits_MaxNodesPer{name}": (wire.MAX_OPERATIONS, Types.UInt32) for name in _LIMITED_OPERATIONS},
    **{f"Max{name}Length": (LARGEST_REQUEST, Types.UInt32) for name in ("Array", "String", "ByteString")},
    **{f"Max{name}ClauseParameters": (events.MAX_CLAUSES, Types.UInt32) for name in ("Select", "Where")},
    "OperationLimits_MaxMonitoredItemsPerCall": (wire.MAX_OPERATIONS, Types.UInt32),
    "MinSupportedSampleRate": (FASTEST_SAMPLING_MS, Types.Double),
    "MaxBrowseContinuationPoints": (sessions.MAX_CONTINUATION_POINTS, Types.UInt16),
    "MaxHistoryContinuationPoints": (sessions.MAX_CONTINUATION_POINTS, Types.UInt16),
    "MaxQueryContinuationPoints": (0, Types.UInt16),
    "MaxSessions": (sessions.MAX_SESSIONS, Types.UInt32),
    "MaxSubscriptions": (subscriptions.MAX_SUBSCRIPTIONS, Types.UInt32),
    "MaxSubscriptionsPerSession": (subscriptions.MAX_SUBSCRIPTIONS_PER_SESSION, Types.UInt32),
    "MaxMonitoredItems": (subscriptions.MAX_ITEMS, Types.UInt32),
    "MaxMonitoredItemsPerSubscription": (subscriptions.MAX_ITEMS, Types.UInt32),
    "MaxMonitoredItemsQueueSize": (monitored_items.LONGEST_DATA_QUEUE, Types.UInt32),
    "LocaleIdArray": (["en"], Types.String),
    "SoftwareCertificates": ([], Types.ExtensionObject),
}
# The same for other nodes, by their whole name in `Ids`.
_OTHERS = {
    "Server_Auditing": (False, Types.Boolean),  # the audit trail is a file; no audit events are sent
    "Server_ServerDiagnostics_EnabledFlag": (False, Types.Boolean),
    "Server_ServerRedundancy_RedundancySupport": (ua.RedundancySupport.None_.value, Types.Int32),
    "Server_ServerStatus_SecondsTillShutdown": (0, Types.UInt32),
    "Server_ServerStatus_ShutdownReason": (ua.LocalizedText(""), Types.LocalizedText),
    **{f"HistoryServerCapabilities_{name}Capability": (False, Types.Boolean) for name in _HISTORY_SERVICES},
    "HistoryServerCapabilities_ServerTimestampSupported": (True, Types.Boolean),
    "HistoryServerCapabilities_MaxReturnDataValues": (0, Types.UInt32),
    "HistoryServerCapabilities_MaxReturnEventValues": (0, Types.UInt32),
}


def set_profiles(nodes: Nodes, names: Sequence[str]) -> None:
    """Set ServerProfileArray, given the last part of each profile's URI."""
    uris = [f"http://opcfoundation.org/UA-Profile/Server/{name}" for name in names]
    nodes.set(Ids.Server_ServerCapabilities_ServerProfileArray, ua.Variant(uris))


def set_capabilities(nodes: Nodes) -> None:
    """Set the values that hold for both servers. One that offers more changes them afterwards."""
    capabilities = {f"Server_ServerCapabilities_{name}": entry for name, entry in _CAPABILITIES.items()}
    for name, (value, kind) in (capabilities | _OTHERS).items():
        nodes.set(getattr(Ids, name), ua.Variant(value, kind))
    set_profiles(nodes, PROFILES)
