"""The commands that run the services: demo, plant and control."""

import typer

app = typer.Typer()
