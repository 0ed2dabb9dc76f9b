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
NAMESPACE_INDEX = 2
STANDARD_NAMESPACE = "http://opcfoundation.org/UA/"
PRODUCT_URI = "urn:surgeline"
FASTEST_SAMPLING_MS = 50.0
NO_LIMIT = 1e9  # what EURange shows for a side that has no limit
READ, WRITE, HISTORY_READ = 1, 2, 4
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
_UNECE_ONE = 4404786
# The codes of units that an input may be given in, and that no signal of a plant has.
_UNECE_CODES = {
    "degC": "CEL", "°C": "CEL", "degF": "FAH", "°F": "FAH", "Pa": "PAL", "kPa": "KPA", "MPa": "MPA", "psi": "PS",
    "mm": "MMT", "mm/s": "C16", "A": "AMP", "V": "VLT", "Hz": "HTZ", "l/min": "L2", "L/min": "L2",
}  # fmt: skip


def node_id(name: str) -> Any:
    return ua.NodeId(name, NAMESPACE_INDEX)


def has_range(tag: Tag) -> bool:
    """Whether a tag has an EURange. Other tags without limits keep the one that release 0.1.0 gave them."""
    return tag.kind is Kind.ANALOG and not (tag.name.startswith("Inputs.") and math.isinf(tag.high - tag.low))


def shown_range(tag: Tag) -> tuple[float, float]:
    """An analog tag's EURange."""
    low, high = (float(f"{limit / tag.dimension.scale:.12g}") for limit in (tag.low, tag.high))
    return low if math.isfinite(low) else -NO_LIMIT, high if math.isfinite(high) else NO_LIMIT


def _units(tag: Tag) -> Any:
    text, unit_id = (tag.dimension.display, tag.dimension.unece_id) if tag.dimension.display else ("1", _UNECE_ONE)
    if unit_id < 0 and text in _UNECE_CODES:
        unit_id = int.from_bytes(_UNECE_CODES[text].encode())
    return ua.EUInformation(_UNECE, unit_id, ua.LocalizedText(text), ua.LocalizedText(text))


def _variable_type(tag: Tag) -> int:
    return Ids.AnalogUnitType if tag.kind is Kind.ANALOG and not has_range(tag) else _VARIABLE_TYPES[tag.kind]


class _LazyInternalServer(InternalServer):
    async def load_standard_address_space(self, shelf_file: object = None) -> None:
        """`Nodes` has put lazy ones in place."""


class Nodes:
    """Builds an asyncua server's address space. Our nodes are named by their string ids, standard ones by number."""

    def __init__(self) -> None:
        self.server = Server(_LazyInternalServer())
        self.space = self.server.iserver.aspace
        self._lazy = self.space._nodes = LazyNodes(self.server.iserver.node_mgt_service)
        self._subtypes: dict[Any, frozenset[Any]] = {}

    async def start(self, name: str, application_uri: str, namespace: str) -> None:
        server = self.server
        server.name, server.product_uri, server.application_type = name, PRODUCT_URI, ua.ApplicationType.Server
        await server.init()
        await server.set_application_uri(application_uri)
        await server.set_build_info(PRODUCT_URI, "Surgeline", name, version("surgeline"), "0", datetime.now(UTC))
        self.set(Ids.Server_NamespaceArray, ua.Variant([STANDARD_NAMESPACE, application_uri, namespace]))

    def finish(self) -> list[Any]:
        """Call it once the last node is added. Returns the ids of ours."""
        self._lazy.relink()
        return [item.RequestedNewNodeId for item in self._lazy.own.nodes.values()]

    @staticmethod
    def id(node: str | int) -> Any:
        return node_id(node) if isinstance(node, str) else ua.NodeId(node)

    def set(self, node: str | int, value: Any, attribute: int = ua.AttributeIds.Value) -> None:
        """Change an attribute of a node that is not a tag. `value` is a Variant."""
        self.space[self.id(node)].attributes[attribute].value = ua.DataValue(value, SourceTimestamp=datetime.now(UTC))

    def subtypes(self, base: Any) -> frozenset[Any]:
        """A type and all that derive from it."""
        if base not in self.space:
            return frozenset()
        if base not in self._subtypes:
            has_subtype = ua.NodeId(Ids.HasSubtype)
            below = (r.NodeId for r in self.space[base].references if r.IsForward and r.ReferenceTypeId == has_subtype)
            self._subtypes[base] = frozenset({base}).union(*map(self.subtypes, below))
        return self._subtypes[base]

    def _add(self, name: str, parent: str | int, link: int, kind: int, attributes: Any, *, standard: bool) -> None:
        """A standard node has a browse name that OPC UA defines."""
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
        self._lazy.own.add_reference(source, kind, target, True)
        if both_ways:
            self._lazy.own.add_reference(target, kind, source, False)

    def parent_of(self, name: str) -> str | int:
        """The folder that holds a dotted name, made if need be."""
        folder = name.rpartition(".")[0]
        if folder and node_id(folder) not in self.space:
            self.add_object(folder, Ids.FolderType)
        return folder or Ids.ObjectsFolder

    def add_object(self, name: str, kind: int, description: str = "") -> None:
        attributes = ua.ObjectAttributes(Description=ua.LocalizedText(description))
        self._add(name, self.parent_of(name), Ids.Organizes, kind, attributes, standard=False)

    def add_method(self, name: str, description: str) -> None:
        attributes = ua.MethodAttributes(
            Description=ua.LocalizedText(description), Executable=True, UserExecutable=True
        )
        self._add(name, self.parent_of(name), Ids.HasComponent, 0, attributes, standard=False)

    def add_member(
        self, name: str, value: Any, data_type: int = 0, kind: int = Ids.PropertyType, *, standard: bool = True
    ) -> None:
        """A property, or a variable of another kind, of the node named before the last dot. `value` is a Variant."""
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
        for tag in tags:
            history = tag.name in historized
            access = READ | (WRITE if tag.writer is not None else 0) | (HISTORY_READ if history else 0)
            attributes = ua.VariableAttributes(
                Description=ua.LocalizedText(tag.description),
                Value=ua.Variant(),  # clients get the source's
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
