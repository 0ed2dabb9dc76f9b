"""The commands about configs: check, init and list."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline.cli import options

if TYPE_CHECKING:
    from surgeline.hil.wiring import Wire
    from surgeline_core.config.document import Layer
    from surgeline_core.config.load import Config

app = typer.Typer()


def _is_scenario(name: str) -> bool:
    from surgeline_core.config.document import Layer, shipped

    if name in shipped("scenarios") or name in shipped("presets") or len(name) > 255 or not Path(name).is_file():
        return name in shipped("scenarios")
    return "duration" in Layer.read(Path(name)).table


def _built(name: str, layers: list["Layer"]) -> "Config":
    """Build all that a run would, since a law or a steady state can fail where the file is well formed."""
    from controller_service.field.opcua_client.points import scan_points
    from controller_service.scan.controller import Controller
    from plant_emulator.start import starting_point
    from surgeline.scenarios.scenario import load_scenario
    from surgeline.scenarios.simulation import Simulation
    from surgeline_core.config.load import load_config

    if _is_scenario(name):
        return Simulation(load_scenario(name, layers)).scenario.config
    config = load_config(name, layers)
    Controller(config)
    starting_point(config, ())
    scan_points(config)
    return config


def _cautions(name: str, config: "Config") -> list[str]:
    from surgeline.commissioning.tuning.provenance import can_be_tuned, outdated_tuning
    from surgeline.commissioning.tuning.user_limits import overridden_limits
    from surgeline_core.tags import HEARTBEAT

    cautions = [
        f"Commands.{actuator} is not mapped, so the controller cannot move it, not even against surge"
        for actuator in config.actuators
        if not config.is_wired(f"Commands.{actuator}")
    ]
    estimated = set(config.estimated).difference(config.document.table["sensors"])  # never had a transmitter
    has_meters = all(map(config.flow_sensors, config.model.machines))
    consequence = "sees that valve close only by the flow, which is later"
    if not has_meters:
        consequence = "cannot see that valve close until the machine surges"
    cautions += [
        f"Sensors.{valve} is absent, so protection {consequence}"
        for valve in config.disturbances
        if config.protection.enabled and valve.endswith("_opening") and valve not in (*config.sensors, *estimated)
    ]
    if not config.is_wired(HEARTBEAT):
        cautions.append(f"{HEARTBEAT} is not mapped, so the plant cannot tell when the controller stops")
    if outdated := outdated_tuning(config):
        can_be_named = can_be_tuned(config) and not _is_scenario(name)
        advice = f"run: surgeline tune {name} --out FILE.toml" if can_be_named else "prove it with `surgeline simulate`"
        cautions.append(f"{outdated}; {advice}")
    return cautions + [f"{limit}; tune again" for limit in overridden_limits(config)]


def _print_columns(rows: list[list[str]]) -> None:
    """Never wrapped or cut, as names and node ids get copied from here."""
    rows = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())


def _print_wires(wires: list["Wire"]) -> None:
    rows = [["tag", "label", "node", "type", "access", "raw", "value", "status"]]
    for wire in wires:
        raw = f"{wire.raw:.7g}" if isinstance(wire.raw, float) else "" if wire.raw is None else str(wire.raw)
        value = "" if wire.value is None else f"{wire.value:.6g} {wire.unit}"
        rows.append([wire.tag, wire.label, wire.node, wire.type, wire.access, raw, value, wire.status])
    _print_columns(rows if any(wire.label for wire in wires) else [[row[0], *row[2:]] for row in rows])
    for wire in wires:
        for note in wire.notes:
            print(f"note  {wire.tag}: {note}")
    for wire in wires:
        if wire.problem:
            print(f"FAIL  {wire.tag}: {wire.problem}")


@app.command()
def check(
    name: Annotated[str, typer.Argument(metavar="CONFIG", help="A config or a scenario: a name or a path.")] = "gt2252",
    connect: Annotated[bool, typer.Option("--connect", help="Also look at every tag on the plant's server.")] = False,
    plant: options.PlantUrl = None,
    law: options.Law = None,
    period: options.Period = None,
    settings: options.Settings = None,
    state_dir: options.StateDir = options.DEFAULT_STATE_DIR,
    as_json: options.Json = False,
) -> None:
    """Validate a config or a scenario. Nothing is ever written to a plant."""
    from surgeline.hil.wiring import inspect_wiring

    config = _built(name, options.layers(settings, law, period, {"--plant": ("io.endpoint", plant)}))
    cautions = _cautions(name, config)
    wires = inspect_wiring(config, state_dir) if connect else []
    passed, control = not any(wire.problem for wire in wires), config.control
    if as_json:
        found = {"model": config.model_name, "law": control.law, "period_s": control.period, "cautions": cautions}
        options.print_json({"passed": passed, **found, "tags": [vars(wire) for wire in wires]})
    else:
        print(f"{name} is valid: {config.model_name} with {control.law} every {control.period * 1e3:g} ms")
        for caution in cautions:
            print(f"caution: {caution}")
        if wires:
            _print_wires(wires)
    raise typer.Exit(0 if passed else 1)


@app.command()
def init(
    name: options.ConfigName = "gt2252",
    out: Annotated[Path | None, typer.Option("--out", metavar="FILE.toml", help="Write it here, if new.")] = None,
    data_sheet: Annotated[
        bool, typer.Option("--data-sheet", "--datasheet", help="Only the hardware, with where to find each value.")
    ] = False,
) -> None:
    """Print a commented config to start from."""
    from surgeline.commissioning.data_sheet_form import data_sheet_form
    from surgeline.commissioning.starter_config import starter_config
    from surgeline_core.config.load import load_config
    from surgeline_core.files.output import check_new, check_writable, write_text

    check_writable(out)
    check_new(out)
    text = (data_sheet_form if data_sheet else starter_config)(name, load_config(name))
    if out:
        write_text(out, text)
    print(f"wrote {out}; edit it, then run: surgeline check {out}\n" if out else text, end="")


@app.command("list")
def list_shipped(as_json: options.Json = False) -> None:
    """List the presets, the laws and the shipped scenarios."""
    from surgeline_core.config.document import Layer, shipped
    from surgeline_core.config.load import read_document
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
    listing["plants"] = [plant for plant in listing["plants"] if not plant["source"].startswith("surgeline_core.")]
    for heading, items in filter(lambda section: section[1], listing.items()):
        print(heading.capitalize())
        rows = [["", *item.values()] for item in items]
        _print_columns([[", ".join(cell) if isinstance(cell, list) else cell for cell in row] for row in rows])
