"""A server's nodes as files for SCADA engineering tools: a CSV tag list and a NodeSet2 XML."""

import csv
from collections.abc import Container, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from asyncua.common.xmlexporter import XmlExporter

from surgeline_core.files.output import replacing
from surgeline_core.files.trace_csv import as_text_cell
from surgeline_core.opcua.nodes import STANDARD_NAMESPACE, VARIANT_TYPES, Ids, Nodes, has_range, node_id, shown_range
from surgeline_core.tags import Kind, Tag

_XML_ENCODINGS = {
    f"i={Ids.Range}": f"i={Ids.Range_Encoding_DefaultXml}",
    f"i={Ids.EUInformation}": f"i={Ids.EUInformation_Encoding_DefaultXml}",
}


def describe_tags(tags: Sequence[Tag], namespace: str, historized: Container[str] = ()) -> list[dict[str, Any]]:
    """Return one row for each tag, with what the server shows about it. Limits are in the tag's display unit.

    Args:
        namespace: The URI of the server's namespace.
        historized: The names of the tags that have a history.
    """
    rows = []
    for tag in tags:
        low, high = shown_range(tag) if has_range(tag) else (None, None)
        states = [f"{number}={name}" for number, name in enumerate(tag.choices)] if tag.kind is Kind.STATE else None
        rows.append(
            {
                "name": tag.name,
                "node_id": node_id(tag.name).to_string(),
                "namespace": namespace,
                "data_type": VARIANT_TYPES[tag.kind].name,
                "unit": tag.dimension.display,
                "low": low,
                "high": high,
                "choices": " ".join(states or tag.choices),
                "access": "read" if tag.writer is None else tag.writer.name.lower(),
                "history": tag.name in historized,
                "description": tag.description,
                "label": tag.label,
            }
        )
    return rows


def _cell(value: object) -> object:
    if isinstance(value, str):
        return as_text_cell(value)
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.12g}"
    return value


def write_tag_list(path: Path, rows: Sequence[dict[str, Any]]) -> None:
    """Write the rows of `describe_tags` as a CSV file."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(rows[0])
        writer.writerows(map(_cell, row.values()) for row in rows)


async def write_nodeset(path: Path, nodes: Nodes, namespace: str) -> None:
    """Write our nodes as a NodeSet2 XML file. `namespace` is the URI of their namespace."""
    exporter = XmlExporter(nodes.server, export_values=True)
    await exporter.build_etree([nodes.server.get_node(node) for node in nodes.finish()])
    root = exporter.etree.getroot()
    # Strict importers need two things that asyncua leaves out: the Models element, and the ids of the XML encodings.
    models = ElementTree.Element("Models")
    root.insert(1, models)
    model = ElementTree.SubElement(models, "Model", ModelUri=namespace, Version=version("surgeline"))
    ElementTree.SubElement(model, "RequiredModel", ModelUri=STANDARD_NAMESPACE, Version="1.04")
    for (identifier,) in root.iter("uax:TypeId"):
        identifier.text = _XML_ENCODINGS.get(identifier.text, identifier.text)
    with replacing(path) as draft:
        await exporter.write_xml(str(draft))
