"""The entry point of the `surgeline` command."""

import os
import sys
from importlib.metadata import version
from typing import Annotated

import typer

from surgeline.cli import (
    access,
    check,
    commission,
    configs,
    hil,
    identification,
    jitter,
    maps,
    recordings,
    services,
    simulate,
    tags,
    tuning,
)
from surgeline.cli.encodings import tolerate_any_locale
from surgeline_core.errors import SurgelineError
from surgeline_core.realtime.setup import keep_blas_to_one_thread

app = typer.Typer(
    help="A real-time soft PLC and plant emulator for centrifugal compressors.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for group in (
    *(services, simulate, hil, jitter, check, configs, recordings),
    *(maps, identification, tuning, commission, tags, access),
):
    app.add_typer(group.app)


def _show_version(requested: bool) -> None:
    if requested:
        print(version("surgeline"))
        raise typer.Exit


@app.callback()
def _common(
    _: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    from surgeline_core.logs import configure_logging

    configure_logging()


def main() -> None:
    """Run the command line. A SurgelineError ends it with a one-line message and the error's exit status."""
    tolerate_any_locale()
    keep_blas_to_one_thread()
    try:
        app(prog_name="surgeline")
    except SurgelineError as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except BrokenPipeError:
        # The reader has gone, as after `| head`. Without this, Python would fail again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
