"""The commands that fit a model to a lab's files: fit-map and identify."""

import math
from collections.abc import Iterable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline.cli import options
from surgeline_core.errors import BadInputError
from surgeline_core.units import FRACTION, NUMBER, SPEED, TIME, Dimension, parse_quantity

if TYPE_CHECKING:
    from surgeline.commissioning.maps.gas import Gas
    from surgeline.commissioning.maps.map_file import MapFile
    from surgeline.commissioning.maps.map_fit import MapFit
    from surgeline_core.files.cells import DecimalMark
    from surgeline_core.files.table import Hints

app = typer.Typer()


class Decimal(StrEnum):
    point = "point"
    comma = "comma"


class Kind(StrEnum):
    speed_lines = "speed_lines"
    polynomial = "polynomial"


class SurgeLimit(StrEnum):
    peak = "peak"
    published = "published"
    measured = "measured"


class Head(StrEnum):
    polytropic = "polytropic"
    isentropic = "isentropic"


def _text(flag: str, metavar: str, description: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=description)


Columns = Annotated[
    list[str] | None, _text("--column", "QUANTITY=NAME", "A quantity's column, by name or number, or `none`.")
]
Units = Annotated[list[str] | None, _text("--unit", "QUANTITY=UNIT", "A column's unit, such as flow=kg/h.")]
DecimalFlag = Annotated[Decimal | None, typer.Option("--decimal", help="The decimal mark, where 1,234 is ambiguous.")]
Sheet = Annotated[str | None, _text("--sheet", "NAME", "The sheet of a workbook.")]
ConfigOut = Annotated[Path | None, _text("--out", "FILE.toml", "Write the result as a new config.")]


def _hints(columns: list[str] | None, units: list[str] | None, decimal: Decimal | None, sheet: str | None) -> "Hints":
    from surgeline_core.files.table import Hints

    def pairs(flag: str, texts: list[str] | None) -> dict[str, str]:
        for text in texts or ():
            if not all(map(str.strip, text.partition("="))):
                raise BadInputError(f"{flag} {text}: expected QUANTITY={'NAME' if flag == '--column' else 'UNIT'}")
        return {key: value.strip() for key, _, value in (text.partition("=") for text in texts or ())}

    mark: DecimalMark | None = None if decimal is None else "," if decimal is Decimal.comma else "."
    return Hints(pairs("--column", columns), pairs("--unit", units), mark, sheet)


def _quantity(flag: str, text: str, dimension: Dimension, low: float, high: float) -> float:
    try:
        value = parse_quantity(text, dimension)
    except ValueError as error:
        raise BadInputError(f"{flag}: {error}") from None
    if not low <= value <= high:
        raise BadInputError(f"{flag}: should be from {dimension.show(low)} to {dimension.show(high)}")
    return value


def _gas(name: str | None, molar_mass: str | None, kappa: str | None, compressibility: str | None) -> "Gas | None":
    from surgeline.commissioning.maps.gas import MOLAR_MASS, DataSheetGas, NamedGas

    if not (molar_mass or kappa or compressibility):
        return NamedGas(name) if name else None
    if name or not (molar_mass and kappa):
        raise BadInputError("give either --gas, or --molar-mass with --kappa and perhaps --compressibility")
    return DataSheetGas(
        _quantity("--molar-mass", molar_mass, MOLAR_MASS, 1e-3, 1),
        _quantity("--kappa", kappa, NUMBER, 1.001, 10),
        _quantity("--compressibility", compressibility or "1", NUMBER, 0.05, 5),
    )


def _efficiency(text: str | None, hints: "Hints") -> "float | MapFile | None":
    from surgeline.commissioning.maps.map_file import EFFICIENCY, read_map
    from surgeline_core.files.table import Hints

    if text is None:
        return None
    if Path(text).suffix[1:].isalpha():
        return read_map(Path(text), Hints(units=hints.units, decimal=hints.decimal), (EFFICIENCY,))
    return _quantity("--efficiency", text, FRACTION, 0.05, 1)


def text_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    table = [header, *rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "".join("  ".join(["", *map(str.ljust, row, widths)]).rstrip() + "\n" for row in table)


def written_files(out: Path | None, report: Path | None) -> str:
    names = " and ".join(str(path) for path in (out, report) if path)
    return f"Wrote {names}." if names else "Add --out FILE.toml for the config, and --report FILE.html for the plots."


def _map_json(result: "MapFit") -> dict[str, Any]:
    from surgeline.commissioning.maps.map_fit import rms

    fits = {
        fit.name: {
            "rms": fit.rms,
            "max": fit.worst,
            "left_out_rms": fit.left_out_rms,
            "left_out": [{"speed_rpm": round(n / SPEED.scale, 6), "rms": rms([e])} for n, e in fit.left_out.items()],
            **({"formula": fit.formula, "coefficients": fit.coefficients} if fit.formula else {}),
        }
        for fit in result.fits.values()
    }
    lines = result.measured.lines
    return {"points": sum(len(line.flow) for line in lines), "speed_lines": len(lines), "fits": fits}


@app.command()
def fit_map(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The map: CSV, other delimited text, or xlsx.")],
    out: ConfigOut = None,
    report: options.Report = None,
    kind: Annotated[Kind, typer.Option(help="The fit that goes into the config.")] = Kind.speed_lines,
    surge_limit: Annotated[
        SurgeLimit, typer.Option(help="Surge begins at the peak of each line, or at the file's own surge line.")
    ] = SurgeLimit.peak,
    base: Annotated[str | None, _text("--base", "CONFIG", "The config whose rig and tuning to keep.")] = None,
    plant_only: Annotated[bool, typer.Option("--plant-only", help="Leave the controller its old map.")] = False,
    reference: Annotated[str | None, _text("--reference", '"P, T"', "The inlet state at which the map holds.")] = None,
    inlet: Annotated[str | None, _text("--inlet", '"P, T"', 'The inlet of the rig, such as "1 bar, 20 degC".')] = None,
    gas: Annotated[str | None, _text("--gas", "NAME", 'Such as air, CO2 or "methane=92, ethane=8".')] = None,
    molar_mass: Annotated[str | None, _text("--molar-mass", "MASS", 'In place of --gas: "18.2 g/mol".')] = None,
    kappa: Annotated[str | None, _text("--kappa", "NUMBER", "With it, the isentropic exponent.")] = None,
    compressibility: Annotated[str | None, _text("--compressibility", "Z", "With it, Z at the inlet; else 1.")] = None,
    head: Annotated[Head | None, typer.Option(help="The kind of head in the file.")] = None,
    efficiency: Annotated[str | None, _text("--efficiency", "VALUE|FILE", "Polytropic: 78%, or curves.")] = None,
    columns: Columns = None,
    units: Units = None,
    decimal: DecimalFlag = None,
    sheet: Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Fit a compressor map, and write a config for the emulator and the controller."""
    from surgeline.commissioning.config_text import check_outputs, config_text
    from surgeline.commissioning.maps import map_fit, map_report
    from surgeline.commissioning.maps.gas import InletState
    from surgeline.commissioning.maps.map_config import map_config
    from surgeline.commissioning.maps.map_file import read_map
    from surgeline.commissioning.maps.map_points import Conditions, measured_map
    from surgeline_core.files.output import write_text

    check_outputs(out, report, [file, base, efficiency])
    hints = _hints(columns, units, decimal, sheet)
    points = read_map(file, hints)
    conditions = Conditions(
        InletState.parse("--reference", reference) if reference else None,
        InletState.parse("--inlet", inlet) if inlet else None,
        _gas(gas, molar_mass, kappa, compressibility),
        head.value if head else None,
        _efficiency(efficiency, hints),
    )
    result = map_fit.fit_map(measured_map(points, conditions), surge_limit.value)
    fitted = map_config(result, kind.value, base, plant_only=plant_only)
    notes, summary = result.notes + fitted.notes, _map_json(result)
    text = config_text(fitted.table, [f"Fitted to {file.name} by `surgeline fit-map`.", *notes], fitted.base, out)
    if out:
        write_text(out, text)
    if report:
        map_report.write_map_report(report, result, notes, text)
    if as_json:
        options.print_json(summary | {"notes": notes, "config": {"extends": fitted.base} | fitted.table})
    else:
        title = f"{file}: {summary['points']} points on {summary['speed_lines']} speed lines; errors in pressure ratio"
        table = text_table(map_report.SUMMARY_HEADER, map_report.summary_rows(result))
        print(title, table, *notes, written_files(out, report), sep="\n")


@app.command()
def identify(
    file: Annotated[Path, typer.Argument(metavar="RECORDING", help="A recording, or a log as CSV or xlsx.")],
    base: Annotated[str | None, _text("--config", "CONFIG", "The rig; by default the recording's, or gt2252.")] = None,
    settings: options.Settings = None,
    fit: Annotated[list[str] | None, _text("--fit", "NAME", "Fit only these parameters; may be repeated.")] = None,
    start: Annotated[str | None, _text("--from", "TIME", "Use the run from this time on, such as 5s.")] = None,
    end: Annotated[str | None, _text("--to", "TIME", "Use the run up to this time.")] = None,
    out: ConfigOut = None,
    report: options.Report = None,
    columns: Columns = None,
    units: Units = None,
    decimal: DecimalFlag = None,
    sheet: Sheet = None,
    as_json: options.Json = False,
) -> None:
    """Fit volumes, valves, actuators and a map correction to a run."""
    from rich.console import Console

    from surgeline.commissioning.config_text import check_outputs, config_text
    from surgeline.commissioning.identification import output_error
    from surgeline.commissioning.identification import report as shown
    from surgeline.commissioning.identification.run_log import load_run
    from surgeline.commissioning.identification.unknowns import choose_unknowns
    from surgeline_core.config.document import merged
    from surgeline_core.files.output import write_text

    check_outputs(out, report, [file, base])
    after = _quantity("--from", start, TIME, -1e9, 1e9) if start else -math.inf
    before = _quantity("--to", end, TIME, max(after, -1e9), 1e9) if end else math.inf
    with Console(stderr=True).status("Reading") as status:  # shown on a terminal only; a long log takes minutes
        run = load_run(file, base, options.layers(settings), _hints(columns, units, decimal, sheet), after, before)
        status.update(f"Fitting {len(run.log.time)} samples")
        result = output_error.identify(run.config, run.log, choose_unknowns(run.config, fit or ()))
    text = config_text(merged(run.settings, shown.config_table(result)), shown.config_comments(result), run.base, out)
    if out:
        write_text(out, text)
    if report:
        shown.write_report(report, result, text)
    if as_json:
        options.print_json(shown.as_json(result))
    else:
        estimates = text_table(shown.ESTIMATE_HEADER, shown.estimate_rows(result))
        channels = text_table(shown.CHANNEL_HEADER, shown.channel_rows(result))
        notes = [*result.notes, *filter(None, [shown.warning(result)]), written_files(out, report)]
        print(shown.title(result), estimates, channels, *notes, sep="\n")
    raise typer.Exit(1 if result.unexplained else 0)
