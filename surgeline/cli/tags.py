"""The command that lists and exports a server's tags."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline.cli import options
from surgeline.cli.plain_text import aligned_lines

if TYPE_CHECKING:
    from surgeline_core.config.validated import Config
    from surgeline_core.points.point import Point

app = typer.Typer()


def _register_columns(point: "Point | None") -> dict[str, str]:
    from surgeline_core.schema.number_types import NumberType
    from surgeline_core.schema.registers import Register

    if point is None or not isinstance(point.address, Register):
        return {"register": "", "register_type": ""}
    bit = "" if point.bit is None else f" bit {point.bit}"
    return {"register": point.address.text, "register_type": NumberType(point.address.kind).name + bit}


def _print_registers(config: "Config", rows: list[dict[str, Any]]) -> None:
    mappings = config.tag_mappings if config.io.transport == "modbus" else None
    table = [["register", "type", "tag", "unit"]]
    for row in rows:
        mapping, unit = mappings and mappings[row["name"]], row["unit"]
        if mapping and mapping.raw and mapping.range:
            unit = "raw, {:g} to {:g}".format(*mapping.raw)
        elif mapping and mapping.unit is not None:
            unit = mapping.unit
        table.append([row["register"], row["register_type"], row["name"], unit])
    print(*aligned_lines(table), sep="\n")
    print(f"Addresses count from 0, and the word order is {config.io.word_order}.")


@app.command("tags")
def list_tags(
    name: options.ConfigName = "gt2252",
    plant: Annotated[bool, typer.Option("--plant", help="The emulator's tags, not the controller's.")] = False,
    modbus: Annotated[bool, typer.Option("--modbus", help="The emulator's Modbus registers.")] = False,
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE.csv", help="Write the tag list.")] = None,
    nodeset: Annotated[Path | None, typer.Option("--nodeset", metavar="FILE.xml", help="Write NodeSet2 XML.")] = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """List the OPC UA tags or the Modbus registers, or export them for a SCADA project. No server needs to run."""
    import asyncio

    from controller_service.scada.address_space import add_controller_nodes, recorded_names, served_tags
    from controller_service.scan.layout import Layout
    from surgeline_core.access.certificates import APPLICATION_URIS
    from surgeline_core.config.load import load_config
    from surgeline_core.files.output import check_writable
    from surgeline_core.opcua.export import describe_tags, write_nodeset, write_tag_list
    from surgeline_core.opcua.nodes import Nodes
    from surgeline_core.plant_tags import plant_tags
    from surgeline_core.points.wired import emulator_registers
    from surgeline_core.tags import CONTROLLER_NAMESPACE, PLANT_NAMESPACE

    check_writable(out, nodeset)
    config = load_config(name, options.layers(settings))
    layout = Layout(config)
    plant = plant or modbus
    tags = plant_tags(config) if plant else served_tags(layout)
    namespace = PLANT_NAMESPACE if plant else CONTROLLER_NAMESPACE
    rows = describe_tags(tags, namespace, () if plant else recorded_names(config, layout))
    if plant:
        registers = emulator_registers(config)
        rows = [row | _register_columns(registers.get(row["name"])) for row in rows]
        rows = [row for row in rows if row["register"] or not modbus]

    async def export_nodes(path: Path) -> None:
        nodes = Nodes()
        await nodes.start("Surgeline", APPLICATION_URIS["plant" if plant else "controller"], namespace)
        if plant:
            nodes.add_tags(tags)
        else:
            add_controller_nodes(nodes, config, layout, tags)
        await write_nodeset(path, nodes, namespace)

    if out:
        write_tag_list(out, rows)
    if nodeset:
        asyncio.run(export_nodes(nodeset))
    if as_json:
        options.print_json({"namespace": namespace, "tags": rows})
    elif out or nodeset:
        print(f"wrote {len(rows)} tags of {namespace} to", " and ".join(map(str, filter(None, (out, nodeset)))))
    elif modbus:
        _print_registers(config, rows)
    else:
        width = max(len(tag.name) for tag in tags)
        for row in rows:
            span = "" if row["low"] is None else "{low:g} to {high:g}".format(**row)
            label = f"({row['label']})" if row["label"] else ""
            register = f"[{row['register']} {row['register_type']}]" if row.get("register") else ""
            details = " ".join(filter(None, (row["choices"], span, row["unit"], label, register)))
            print(f"{row['name']:{width}}  {row['data_type']:8} {row['access']:9} {details}".rstrip())
