"""The command that fits a compressor map: fit-map."""

import re
import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from surgeline.cli import options
from surgeline.cli.options import option, quantity_in_range
from surgeline.cli.plain_text import text_table, written_files
from surgeline.cli.table_flags import Columns, DecimalFlag, Sheet, Units, Where, table_hints
from surgeline_core.errors import BadInputError
from surgeline_core.units import FRACTION, NUMBER, SPEED

if TYPE_CHECKING:
    from surgeline.commissioning.maps.gas import Gas
    from surgeline.commissioning.maps.map_file import MapFile
    from surgeline.commissioning.maps.map_fit import MapFit
    from surgeline_core.files.table import Hints

app = typer.Typer()


class FitKind(StrEnum):
    """The values of `--kind`."""

    speed_lines = "speed_lines"
    polynomial = "polynomial"


class SurgeLimit(StrEnum):
    """The values of `--surge-limit`."""

    peak = "peak"
    published = "published"
    measured = "measured"


class Head(StrEnum):
    """The values of `--head`."""

    polytropic = "polytropic"
    isentropic = "isentropic"


def _gas(name: str | None, molar_mass: str | None, kappa: str | None, compressibility: str | None) -> "Gas | None":
    """The gas from `--gas`, or from its data sheet values. None if no flag describes it."""
    from surgeline.commissioning.maps.gas import MOLAR_MASS, DataSheetGas, NamedGas

    if not (molar_mass or kappa or compressibility):
        return NamedGas(name) if name else None
    if name or not (molar_mass and kappa):
        raise BadInputError("give either --gas, or --molar-mass with --kappa and perhaps --compressibility")
    return DataSheetGas(
        quantity_in_range("--molar-mass", molar_mass, MOLAR_MASS, 1e-3, 1),
        quantity_in_range("--kappa", kappa, NUMBER, 1.001, 10),
        quantity_in_range("--compressibility", compressibility or "1", NUMBER, 0.05, 5),
    )


def _efficiency(text: str | None, hints: "Hints", rated_speed: float | None) -> "float | MapFile | None":
    """`--efficiency` as a share of 1, or as curves if its text has a file extension."""
    from surgeline.commissioning.maps.map_file import read_map
    from surgeline.commissioning.maps.map_quantities import EFFICIENCY
    from surgeline_core.files.table import Hints

    if text is None:
        return None
    if Path(text).suffix[1:].isalpha():
        return read_map(Path(text), Hints(units=hints.units, decimal=hints.decimal), (EFFICIENCY,), rated_speed)
    is_share = re.fullmatch(r"\s*(0?[.,]\d+|1([.,]0*)?)\s*", text)
    return quantity_in_range("--efficiency", text, NUMBER if is_share else FRACTION, 0.05, 1)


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
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The map: CSV or other text, xlsx, or a MAT-file.")],
    out: options.ConfigOut = None,
    report: options.Report = None,
    kind: Annotated[FitKind, typer.Option(help="The fit that goes into the config.")] = FitKind.speed_lines,
    surge_limit: Annotated[
        SurgeLimit, typer.Option(help="Surge begins at the peak of each line, or at the file's own surge line.")
    ] = SurgeLimit.peak,
    base: Annotated[str | None, option("--base", "CONFIG", "The config whose rig and tuning to keep.")] = None,
    plant_only: Annotated[bool, typer.Option("--plant-only", help="Give the map to the emulator only.")] = False,
    reference: Annotated[str | None, option("--reference", '"P, T"', "The inlet state at which the map holds.")] = None,
    inlet: Annotated[str | None, option("--inlet", '"P, T"', 'The inlet of the rig, such as "1 bar, 20 degC".')] = None,
    gas: Annotated[str | None, option("--gas", "NAME", 'The gas, such as air, CO2 or "methane=92, ethane=8".')] = None,
    molar_mass: Annotated[str | None, option("--molar-mass", "MASS", 'In place of --gas: "18.2 g/mol".')] = None,
    kappa: Annotated[str | None, option("--kappa", "NUMBER", "With --molar-mass: the isentropic exponent.")] = None,
    compressibility: Annotated[
        str | None, option("--compressibility", "Z", "With --molar-mass: Z at the inlet, if it is not 1.")
    ] = None,
    head: Annotated[Head | None, typer.Option(help="The kind of head in the file.")] = None,
    efficiency: Annotated[
        str | None,
        option("--efficiency", "VALUE|FILE", "The polytropic efficiency, as 78% or 0.78, or a file of curves."),
    ] = None,
    rated_speed: Annotated[str | None, option("--rated-speed", "SPEED", "The speed that the file calls 100 %.")] = None,
    columns: Columns = None,
    units: Units = None,
    decimal: DecimalFlag = None,
    sheet: Sheet = None,
    where: Where = None,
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
    hints = table_hints(columns, units, decimal, sheet, where)
    rated = quantity_in_range("--rated-speed", rated_speed, SPEED, 1, 1e6) if rated_speed else None
    points = read_map(file, hints, rated_speed=rated)
    conditions = Conditions(
        InletState.parse("--reference", reference) if reference else None,
        InletState.parse("--inlet", inlet) if inlet else None,
        _gas(gas, molar_mass, kappa, compressibility),
        head.value if head else None,
        _efficiency(efficiency, hints, rated),
    )
    measured = measured_map(points, conditions)
    result = map_fit.fit_map(measured, surge_limit.value)
    try:
        fitted = map_config(result, kind.value, base, plant_only=plant_only)
    except BadInputError:
        for warning in measured.warnings:  # they are the likely cause
            print(warning, file=sys.stderr)
        raise
    notes = result.notes + fitted.notes + measured.warnings
    summary = _map_json(result)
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
