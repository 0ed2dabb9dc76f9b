"""The commands that fit a model to a lab's files: fit-map and identify."""

import typer

app = typer.Typer()
