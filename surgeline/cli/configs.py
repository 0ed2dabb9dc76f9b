"""The commands about configs: check, init and list."""

import typer

app = typer.Typer()
