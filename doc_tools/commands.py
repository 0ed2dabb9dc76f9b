"""The reference of the commands and their flags, from the command line's own declarations."""

import re
from collections.abc import Iterator
from typing import Any

import typer

from doc_tools.markdown import code, one_line, table
from surgeline.cli.main import app


def _help(text: str) -> str:
    """A help text, with its flags and tag patterns as code."""
    return re.sub(r"--[\w-]+|'?\b[A-Z]\w+\.\*'?", lambda match: code(match[0].strip("'")), one_line(text))


def _name(parameter: Any, command: Any) -> str:
    if parameter.param_type_name == "argument":
        return code(parameter.metavar)
    usage = parameter.get_help_record(typer.Context(command))[0]
    return code(usage.replace("|", " or "))


def _default(parameter: Any) -> str:
    if parameter.required:
        return "required"
    if parameter.default is True:
        return code(parameter.opts[0])
    return code(parameter.default) if parameter.default else ""


def _blocks(words: tuple[str, ...], command: Any) -> Iterator[str]:
    yield f"{'#' * (len(words) + 1)} {code(' '.join(words))}"
    yield _help(command.help)
    if shown := [parameter for parameter in command.params if not parameter.hidden]:
        rows = ([_name(parameter, command), _default(parameter), _help(parameter.help)] for parameter in shown)
        yield table(("Argument", "Default", "Meaning"), rows)
    for name, subcommand in getattr(command, "commands", {}).items():
        yield from _blocks((*words, name), subcommand)


def blocks() -> Iterator[str]:
    """Yield the page's headings, paragraphs and tables."""
    root: Any = typer.main.get_command(app)
    summaries = {name: _help(command.help.split("\n\n")[0]) for name, command in root.commands.items()}
    yield "## All commands"
    yield table(("Command", "Does"), ([f"[{code(name)}](#{name})", summary] for name, summary in summaries.items()))
    for name, command in root.commands.items():
        yield from _blocks((name,), command)
