"""The commands about configs: init and list."""

from pathlib import Path
from typing import Annotated, Any

import typer

from surgeline.cli import options
from surgeline.cli.plain_text import print_columns
from surgeline_core.errors import BadInputError

app = typer.Typer()


@app.command()
def init(
    name: options.ConfigName = "gt2252",
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE.toml", help="Write it to this new file.")] = None,
    data_sheet: Annotated[
        bool, typer.Option("--data-sheet", "--datasheet", help="Only the hardware, with where to find each value.")
    ] = False,
    tags: Annotated[bool, typer.Option("--tags", help="Only the PLC's address, and a line for each tag.")] = False,
) -> None:
    """Print a config to start from, which extends CONFIG. Without a flag, it has every inherited value as a comment."""
    from surgeline.commissioning.data_sheet_form import data_sheet_form
    from surgeline.commissioning.starter_config import starter_config
    from surgeline.commissioning.tag_form import tag_form
    from surgeline_core.config.load import load_config
    from surgeline_core.files.output import check_writable, refuse_existing_config, write_text

    if data_sheet and tags:
        raise BadInputError("give --data-sheet or --tags; the data sheet comes first, and the tags after tuning")
    check_writable(out)
    refuse_existing_config(out)
    if data_sheet:
        make_text, next_step = data_sheet_form, f"tune {out} --out tuned.toml"
    elif tags:
        make_text, next_step = tag_form, f"check {out} --connect"
    else:
        make_text, next_step = starter_config, f"check {out}"
    text = make_text(name, load_config(name), out)
    if out:
        write_text(out, text)
        print(f"wrote {out}; edit it, then run: surgeline {next_step}")
    else:
        print(text, end="")


@app.command("list")
def list_shipped(as_json: options.Json = False) -> None:
    """List the presets, the laws and the shipped scenarios."""
    from surgeline_core.config.document import Layer, shipped
    from surgeline_core.config.extends import read_document
    from surgeline_core.plugins import installed

    presets = {name: read_document(name).table for name in shipped("presets")}
    listing: dict[str, list[dict[str, Any]]] = {
        "presets": [{"name": name, "description": table.get("description", "")} for name, table in presets.items()],
        "plants": [{"name": name, "source": entry.value} for name, entry in installed("plant").items()],
        "laws": [
            {"name": law, "presets": [name for name, table in presets.items() if law in table["laws"]]}
            for law in installed("law")
        ],
        "scenarios": [
            {"name": name, "description": Layer.read(path).table.get("description", "")}
            for name, path in shipped("scenarios").items()
        ],
    }
    if as_json:
        options.print_json(listing)
        return
    # The presets already show the shipped plants, so only those of plugins are printed.
    listing["plants"] = [plant for plant in listing["plants"] if not plant["source"].startswith("surgeline_core.")]
    for heading, items in listing.items():
        if not items:
            continue
        print(heading.capitalize())
        rows = [["", *item.values()] for item in items]
        print_columns([[", ".join(cell) if isinstance(cell, list) else cell for cell in row] for row in rows])
