"""The commands that manage accounts and certificates, and export the SCADA tags."""

import typer

app = typer.Typer()
