"""The commands that read a recording: report, export and replay."""

import typer

app = typer.Typer()
