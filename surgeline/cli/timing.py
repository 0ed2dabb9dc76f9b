"""The jitter command."""

import typer

app = typer.Typer()
