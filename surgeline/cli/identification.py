"""The command that fits a model's parameters to a recorded run: identify."""

import math
from pathlib import Path
from typing import Annotated

import typer

from surgeline.cli import options
from surgeline.cli.options import option, quantity_in_range
from surgeline.cli.plain_text import text_table, written_files
from surgeline.cli.table_flags import Columns, DecimalFlag, Sheet, Units, Where, table_hints
from surgeline_core.units import TIME

app = typer.Typer()


@app.command()
def identify(
    file: Annotated[
        Path, typer.Argument(metavar="RECORDING", help="A recording, or a log: CSV, xlsx, LVM, TDMS, MAT or Parquet.")
    ],
    base: Annotated[str | None, option("--config", "CONFIG", "The rig; by default the recording's, or gt2252.")] = None,
    settings: options.Settings = None,
    fit: Annotated[list[str] | None, option("--fit", "NAME", "Fit only these parameters; may be repeated.")] = None,
    start: Annotated[str | None, option("--from", "TIME", "Use the run from this time on, such as 5s.")] = None,
    end: Annotated[str | None, option("--to", "TIME", "Use the run up to this time.")] = None,
    out: options.ConfigOut = None,
    report: options.Report = None,
    columns: Columns = None,
    units: Units = None,
    decimal: DecimalFlag = None,
    sheet: Sheet = None,
    where: Where = None,
    as_json: options.Json = False,
) -> None:
    """Fit volumes, valves, trims, lags and a map correction to a run."""
    from rich.console import Console

    from surgeline.commissioning.config_text import check_outputs, config_text, nested
    from surgeline.commissioning.identification import report as reporting
    from surgeline.commissioning.identification.fit import fit_run
    from surgeline.commissioning.identification.run_log import load_run
    from surgeline_core.config.document import merged
    from surgeline_core.files.output import write_text

    check_outputs(out, report, [file, base])
    after = quantity_in_range("--from", start, TIME, -1e9, 1e9) if start else -math.inf
    before = quantity_in_range("--to", end, TIME, max(after, -1e9), 1e9) if end else math.inf
    with Console(stderr=True).status("Reading") as status:  # shown on a terminal only; a long log takes minutes
        layers = options.layers(settings)
        run = load_run(file, base, layers, table_hints(columns, units, decimal, sheet, where), after, before)
        status.update(f"Fitting {len(run.log.time)} samples")
        result = fit_run(run.config, run.log, fit or ())
    table = merged(run.settings, nested(reporting.fitted_settings(result)))
    text = config_text(table, reporting.config_comments(result), run.base, out)
    if out:
        write_text(out, text)
    if report:
        reporting.write_report(report, result, text)
    if as_json:
        options.print_json(reporting.as_json(result))
    else:
        estimates = text_table(reporting.ESTIMATE_HEADER, reporting.estimate_rows(result))
        channels = text_table(reporting.CHANNEL_HEADER, reporting.channel_rows(result))
        notes = [*result.notes, *filter(None, [reporting.warning(result)]), written_files(out, report)]
        print(reporting.title(result), estimates, channels, *notes, sep="\n")
    raise typer.Exit(1 if result.unexplained else 0)
