"""The address space: a folder for each dotted prefix and a variable for each tag, all with string node ids."""

import math
from collections.abc import Container, Sequence
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

from asyncua import Server, ua
from asyncua.server.internal_server import InternalServer

from surgeline_core.opcua.lazy_nodes import LazyNodes
from surgeline_core.tags import Kind, Tag

Ids = ua.ObjectIds
Types = ua.VariantType
NAMESPACE_INDEX = 2  # of our nodes
STANDARD_NAMESPACE = "http://opcfoundation.org/UA/"
PRODUCT_URI = "urn:surgeline"
FASTEST_SAMPLING_MS = 50.0
NO_LIMIT = 1e9  # what EURange shows for a side that has no limit
READ, WRITE, HISTORY_READ = 1, 2, 4  # bits of an AccessLevel
VARIANT_TYPES = {
    Kind.ANALOG: Types.Double,
    Kind.FLAG: Types.Boolean,
    Kind.COUNTER: Types.UInt32,
    Kind.STATE: Types.UInt32,
    Kind.CHOICE: Types.String,
}
_VARIABLE_TYPES = {
    Kind.ANALOG: Ids.AnalogItemType,
    Kind.FLAG: Ids.TwoStateDiscreteType,
    Kind.COUNTER: Ids.DataItemType,
    Kind.STATE: Ids.MultiStateDiscreteType,
    Kind.CHOICE: Ids.DataItemType,
}
_UNECE = "http://www.opcfoundation.org/UA/units/un/cefact"
_UNECE_ONE = 4404786  # the unit of a plain number
# The UNECE codes of units that an input may have, but that no signal of a plant has.
_UNECE_CODES = {
    "degC": "CEL", "°C": "CEL", "degF": "FAH", "°F": "FAH", "Pa": "PAL", "kPa": "KPA", "MPa": "MPA", "psi": "PS",
    "mm": "MMT", "mm/s": "C16", "A": "AMP", "V": "VLT", "Hz": "HTZ", "l/min": "L2", "L/min": "L2",
}  # fmt: skip


def node_id(name: str) -> Any:
    """Return the node id of one of our nodes, given its dotted name."""
    return ua.NodeId(name, NAMESPACE_INDEX)


def has_range(tag: Tag) -> bool:
    """Return whether a tag has an EURange.

    Every analog tag has one, except an input without limits. Other tags without limits have one because clients of
    release 0.1.0 may read it.
    """
    return tag.kind is Kind.ANALOG and not (tag.name.startswith("Inputs.") and math.isinf(tag.high - tag.low))


def shown_range(tag: Tag) -> tuple[float, float]:
    """Return an analog tag's EURange, in its display unit."""
    low, high = (float(f"{limit / tag.dimension.scale:.12g}") for limit in (tag.low, tag.high))
    return low if math.isfinite(low) else -NO_LIMIT, high if math.isfinite(high) else NO_LIMIT


def _units(tag: Tag) -> Any:
    if tag.dimension.display:
        text, unit_id = tag.dimension.display, tag.dimension.unece_id
    else:
        text, unit_id = "1", _UNECE_ONE
    if unit_id < 0 and text in _UNECE_CODES:
        unit_id = int.from_bytes(_UNECE_CODES[text].encode())
    return ua.EUInformation(_UNECE, unit_id, ua.LocalizedText(text), ua.LocalizedText(text))


def _variable_type(tag: Tag) -> int:
    return Ids.AnalogUnitType if tag.kind is Kind.ANALOG and not has_range(tag) else _VARIABLE_TYPES[tag.kind]


class _LazyInternalServer(InternalServer):
    async def load_standard_address_space(self, shelf_file: object = None) -> None:
        """Load nothing, because `LazyNodes` builds the standard nodes on first use."""


class Nodes:
    """Builds an asyncua server's address space.

    The methods name our nodes by their dotted names, and standard nodes and types by their numbers in `Ids`.

    Attributes:
        server: The asyncua server.
        space: Its address space.
    """

    def __init__(self) -> None:
        self.server = Server(_LazyInternalServer())
        self.space = self.server.iserver.aspace
        self._lazy = self.space._nodes = LazyNodes(self.server.iserver.node_mgt_service)
        self._subtypes: dict[Any, frozenset[Any]] = {}

    async def start(self, name: str, application_uri: str, namespace: str) -> None:
        """Initialise the server, given its name for people, the URI in its certificate and the URI of our namespace."""
        server = self.server
        server.name = name
        server.product_uri = PRODUCT_URI
        server.application_type = ua.ApplicationType.Server
        await server.init()
        await server.set_application_uri(application_uri)
        await server.set_build_info(PRODUCT_URI, "Surgeline", name, version("surgeline"), "0", datetime.now(UTC))
        self.set(Ids.Server_NamespaceArray, ua.Variant([STANDARD_NAMESPACE, application_uri, namespace]))

    def finish(self) -> list[Any]:
        """Complete the references, and return the ids of our nodes. Call it after the last node is added."""
        self._lazy.relink()
        return [item.RequestedNewNodeId for item in self._lazy.own.nodes.values()]

    @staticmethod
    def id(node: str | int) -> Any:
        """Return the node id for one of our names, or for a standard number."""
        return node_id(node) if isinstance(node, str) else ua.NodeId(node)

    def set(self, node: str | int, value: Any, attribute: int = ua.AttributeIds.Value) -> None:
        """Change an attribute of a node that is not a tag. `value` is a Variant."""
        self.space[self.id(node)].attributes[attribute].value = ua.DataValue(value, SourceTimestamp=datetime.now(UTC))

    def subtypes(self, base: Any) -> frozenset[Any]:
        """Return the node ids of a type and of all types that derive from it."""
        if base not in self.space:
            return frozenset()
        if base not in self._subtypes:
            has_subtype = ua.NodeId(Ids.HasSubtype)
            below = (r.NodeId for r in self.space[base].references if r.IsForward and r.ReferenceTypeId == has_subtype)
            self._subtypes[base] = frozenset({base}).union(*map(self.subtypes, below))
        return self._subtypes[base]

    def _add(self, name: str, parent: str | int, link: int, kind: int, attributes: Any, *, standard: bool) -> None:
        """Declare a node of type `kind`, with a reference of type `link` from its parent.

        `standard` says that OPC UA defines the node's browse name, which then belongs to namespace 0.
        """
        label = name.rpartition(".")[2]
        attributes.DisplayName = ua.LocalizedText(label)
        item = ua.AddNodesItem(
            ParentNodeId=self.id(parent),
            ReferenceTypeId=ua.NodeId(link),
            RequestedNewNodeId=node_id(name),
            BrowseName=ua.QualifiedName(label, 0 if standard else NAMESPACE_INDEX),
            NodeClass=ua.NodeClass[type(attributes).__name__.removesuffix("Attributes")],
            NodeAttributes=attributes,
            TypeDefinition=ua.NodeId(kind),
        )
        self._lazy.own.add_nodes([item])

    def link(self, source: str | int, kind: int, target: str | int, *, both_ways: bool = True) -> None:
        """Add a reference of type `kind` from `source` to `target`. With `both_ways`, also add the inverse one."""
        self._lazy.own.add_reference(source, kind, target, True)
        if both_ways:
            self._lazy.own.add_reference(target, kind, source, False)

    def parent_of(self, name: str) -> str | int:
        """Return the folder that holds a dotted name. The folder is added if it is missing."""
        folder = name.rpartition(".")[0]
        if folder and node_id(folder) not in self.space:
            self.add_object(folder, Ids.FolderType)
        return folder or Ids.ObjectsFolder

    def add_object(self, name: str, kind: int, description: str = "") -> None:
        """Add an object of type `kind` to the folder of its dotted name."""
        attributes = ua.ObjectAttributes(Description=ua.LocalizedText(description))
        self._add(name, self.parent_of(name), Ids.Organizes, kind, attributes, standard=False)

    def add_method(self, name: str, description: str) -> None:
        """Add a method's node. The code that it runs belongs in `Attributes.methods`."""
        attributes = ua.MethodAttributes(
            Description=ua.LocalizedText(description), Executable=True, UserExecutable=True
        )
        self._add(name, self.parent_of(name), Ids.HasComponent, 0, attributes, standard=False)

    def add_member(
        self, name: str, value: Any, data_type: int = 0, kind: int = Ids.PropertyType, *, standard: bool = True
    ) -> None:
        """Add a read-only property or variable to the node that is named before the last dot of `name`.

        Args:
            value: Its value, as a Variant.
            data_type: Its data type, or 0 for that of the Variant.
            kind: Its variable type.
            standard: Whether OPC UA defines its browse name.
        """
        attributes = ua.VariableAttributes(
            Value=value,
            DataType=ua.NodeId(data_type or value.VariantType.value),
            ValueRank=ua.ValueRank.OneDimension if value.is_array else ua.ValueRank.Scalar,
            ArrayDimensions=[0] if value.is_array else None,
            AccessLevel=READ,
            UserAccessLevel=READ,
        )
        link = Ids.HasProperty if kind == Ids.PropertyType else Ids.HasComponent
        self._add(name, name.rpartition(".")[0], link, kind, attributes, standard=standard)

    def add_tags(self, tags: Sequence[Tag], historized: Container[str] = ()) -> None:
        """Add a variable with its properties for each tag. `historized` names the tags that have a history."""
        for tag in tags:
            history = tag.name in historized
            access = READ
            if tag.writer is not None:
                access |= WRITE
            if history:
                access |= HISTORY_READ
            attributes = ua.VariableAttributes(
                Description=ua.LocalizedText(tag.description),
                Value=ua.Variant(),  # never read: clients get the value from the `TagSource`
                DataType=ua.NodeId(VARIANT_TYPES[tag.kind].value),
                ValueRank=ua.ValueRank.Scalar,
                ArrayDimensions=None,
                AccessLevel=access,
                UserAccessLevel=access,
                MinimumSamplingInterval=FASTEST_SAMPLING_MS,
                Historizing=history,
            )
            parent = self.parent_of(tag.name)
            self._add(tag.name, parent, Ids.HasComponent, _variable_type(tag), attributes, standard=False)
            self._add_properties(tag)

    def _add_properties(self, tag: Tag) -> None:
        if has_range(tag):
            self.add_member(f"{tag.name}.EURange", ua.Variant(ua.Range(*shown_range(tag))), Ids.Range)
        if tag.kind is Kind.ANALOG:
            self.add_member(f"{tag.name}.EngineeringUnits", ua.Variant(_units(tag)), Ids.EUInformation)
        elif tag.kind is Kind.FLAG:
            self.add_member(f"{tag.name}.TrueState", ua.Variant(ua.LocalizedText("true")))
            self.add_member(f"{tag.name}.FalseState", ua.Variant(ua.LocalizedText("false")))
        elif tag.kind is Kind.STATE:
            self.add_member(f"{tag.name}.EnumStrings", ua.Variant([ua.LocalizedText(name) for name in tag.choices]))
        elif tag.kind is Kind.CHOICE:
            self.add_member(f"{tag.name}.Choices", ua.Variant(list(tag.choices)), standard=False)
