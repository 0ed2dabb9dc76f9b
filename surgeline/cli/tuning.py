"""The command that derives a tuning from a data sheet: tune."""

import sys
from functools import reduce
from typing import TYPE_CHECKING

import typer

from surgeline.cli import options
from surgeline.cli.plain_text import text_table, written_files

if TYPE_CHECKING:
    from surgeline_core.config.document import Layer
    from surgeline_core.config.validated import Config

app = typer.Typer()


def config_to_tune(name: str, flags: list["Layer"]) -> "Config":
    """Load the config. Tuning derives `control.max_period`, so a preset's value must not limit the period."""
    from surgeline.commissioning.tuning.user_limits import UserLimits
    from surgeline_core.config.document import Document, Layer
    from surgeline_core.config.extends import read_document
    from surgeline_core.config.validated import Config

    layers = [*read_document(name).layers, *flags]
    if not UserLimits(layers).is_set_by_user("control.max_period"):
        layers.append(Layer(name, {"control": {"max_period": "1 s"}}, is_shipped=True))
    config = Config(Document(tuple(layers)))
    options.warn_of_maps(config)
    return config


@app.command()
def tune(
    name: options.ConfigName,
    out: options.ConfigOut = None,
    report: options.Report = None,
    law: options.Law = None,
    period: options.Period = None,
    settings: options.Settings = None,
    as_json: options.Json = False,
) -> None:
    """Derive gains, protection and times from a config's hardware, and prove them in simulation. No rig is touched."""
    from surgeline.commissioning.config_text import check_outputs, config_text
    from surgeline.commissioning.tuning import proof
    from surgeline.commissioning.tuning import report as reporting
    from surgeline.commissioning.tuning.derivation import NoSafeTuningError
    from surgeline_core.config.document import merged
    from surgeline_core.files.output import write_text

    check_outputs(out, report, [name])
    flags = options.layers(settings, law, period)
    config = config_to_tune(name, flags)
    try:
        tuning = proof.tune(config, lambda stage: print(f"{stage} …", file=sys.stderr, flush=True))
    except NoSafeTuningError as error:
        if as_json:
            options.print_json({"passed": False, "problem": str(error)})
        raise NoSafeTuningError(f"{name} has no safe tuning, and nothing was written: {error}") from None
    table = reduce(merged, [*(flag.table for flag in flags), reporting.config_table(tuning)])
    findings = reporting.findings(tuning)
    text = config_text(
        table, ["Derived by `surgeline tune`. Run it again after any change of hardware.", *findings], name, out
    )
    if out:
        write_text(out, text)
    if report:
        reporting.write_report(report, name, tuning, text)
    if as_json:
        options.print_json({"passed": True, **reporting.as_json(tuning), "config": {"extends": name} | table})
    else:
        margins = text_table(reporting.MARGINS_HEADER, reporting.margin_rows(tuning))
        cautions = (f"caution: {caution}" for caution in reporting.cautions(tuning))
        print(
            f"{name}: the least margins over the operating points",
            margins,
            *findings,
            *cautions,
            written_files(out, report),
            sep="\n",
        )
