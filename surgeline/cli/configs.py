"""The commands about configs: check, init and list."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline.cli import options
from surgeline.cli.plain_text import aligned_lines

if TYPE_CHECKING:
    from surgeline.hil.wiring import Wire
    from surgeline_core.config.document import Layer
    from surgeline_core.config.validated import Config

app = typer.Typer()


def _is_scenario(name: str) -> bool:
    """Whether a name or path stands for a scenario, not a config. Only a scenario file has a `duration`."""
    from surgeline_core.config.document import Layer, shipped

    if name in shipped("scenarios"):
        return True
    if name in shipped("presets") or len(name) > 255 or not Path(name).is_file():  # a longer name raises OSError
        return False
    return "duration" in Layer.read(Path(name)).table


def _load_and_build(name: str, layers: list["Layer"]) -> "Config":
    """Load a config, and build what a run needs. A law or a steady state can fail although the file is valid."""
    from controller_service.scan.controller import Controller
    from plant_emulator.start import starting_point
    from surgeline.scenarios.scenario import load_scenario
    from surgeline.scenarios.simulation import Simulation
    from surgeline_core.config.load import load_config
    from surgeline_core.points.wired import wired_points

    if _is_scenario(name):
        return Simulation(load_scenario(name, layers)).scenario.config
    config = load_config(name, layers)
    Controller(config)
    starting_point(config, ())
    wired_points(config)
    return config


def _wiring_cautions(config: "Config") -> list[str]:
    """A caution for each missing command or sensor that weakens protection."""
    from surgeline_core.tags import HEARTBEAT

    cautions = [
        f"Commands.{actuator} is not mapped, so the controller cannot move it, not even against surge"
        for actuator in config.actuators
        if not config.is_wired(f"Commands.{actuator}")
    ]
    estimated = set(config.estimated).difference(config.document.table["sensors"])  # by design without a transmitter
    if all(map(config.flow_sensors, config.model.machines)):
        consequence = "sees that valve close only by the flow, which is later"
    else:
        consequence = "cannot see that valve close until the machine surges"
    cautions += [
        f"Sensors.{valve} is absent, so protection {consequence}"
        for valve in config.disturbances
        if config.protection.enabled and valve.endswith("_opening") and valve not in (*config.sensors, *estimated)
    ]
    if config.io.transport == "modbus":
        cautions.append("Modbus has no security: anybody who reaches the device can command it")
    if not config.is_wired(HEARTBEAT):
        cautions.append(f"{HEARTBEAT} is not mapped, so the plant cannot tell when the controller stops")
    return cautions


def _tuning_cautions(name: str, config: "Config") -> list[str]:
    """A caution if the tuning is a rehearsal's or out of date, and one for each limit that the config overrides."""
    from surgeline.commissioning.tuning.provenance import REHEARSAL, can_be_tuned, outdated_tuning
    from surgeline.commissioning.tuning.user_limits import overridden_limits

    cautions = [REHEARSAL] if config.description == REHEARSAL else []
    if outdated := outdated_tuning(config):
        can_run_tune = can_be_tuned(config) and not _is_scenario(name)
        advice = f"run: surgeline tune {name} --out FILE.toml" if can_run_tune else "prove it with `surgeline simulate`"
        cautions.append(f"{outdated}; {advice}")
    return cautions + [f"{limit}; tune again" for limit in overridden_limits(config)]


def _print_columns(rows: list[list[str]]) -> None:
    """Print a table. Some text comes from the plant's server, so characters that are not printable are replaced."""
    printable = [["".join(c if c.isprintable() else "?" for c in cell) for cell in row] for row in rows]
    for line in aligned_lines(printable):
        print(line)


def _raw_text(raw: object) -> str:
    if raw is None:
        return ""
    return f"{raw:.7g}" if isinstance(raw, float) else str(raw)


def _print_wires(wires: list["Wire"]) -> None:
    rows = [["tag", "label", "node", "type", "access", "raw", "value", "status"]]
    for wire in wires:
        raw = _raw_text(wire.raw)
        value = "" if wire.value is None else f"{wire.value:.6g} {wire.unit}"
        rows.append([wire.tag, wire.label, wire.node, wire.type, wire.access, raw, value, wire.status])
    if not any(wire.label for wire in wires):
        rows = [[tag, *others] for tag, _label, *others in rows]
    _print_columns(rows)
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

    config = _load_and_build(name, options.layers(settings, law, period, {"--plant": ("io.endpoint", plant)}))
    cautions = _wiring_cautions(config) + _tuning_cautions(name, config)
    wires = inspect_wiring(config, state_dir) if connect else []
    passed = not any(wire.problem for wire in wires)
    control = config.control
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
    from surgeline_core.files.output import check_writable, refuse_existing_config, write_text

    check_writable(out)
    refuse_existing_config(out)
    make_text = data_sheet_form if data_sheet else starter_config
    text = make_text(name, load_config(name))
    if out:
        write_text(out, text)
        print(f"wrote {out}; edit it, then run: surgeline check {out}")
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
        _print_columns([[", ".join(cell) if isinstance(cell, list) else cell for cell in row] for row in rows])
