"""Writing a config that extends another."""

import os
import re
import textwrap
from collections.abc import Sequence
from functools import reduce
from pathlib import Path

import tomli_w

from surgeline_core.config.document import FORMAT_VERSION, Layer, Table, merged, shipped
from surgeline_core.errors import BadInputError
from surgeline_core.files.output import check_new, check_writable

_SPREAD_LIST = re.compile(r"\[\n((?: +[^\[\]{}\n]+,\n)+) *\]")


def rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def nested(settings: dict[str, object]) -> Table:
    """A table from dotted keys."""
    return reduce(merged, (Layer.setting(key, value).table for key, value in settings.items()), {})


def check_outputs(config: Path | None, report: Path | None, inputs: Sequence[Path | str | None]) -> None:
    """An output must not replace a file that it is made from, nor another output."""
    check_writable(config, report)
    taken = [Path(path).resolve() for path in inputs if path]
    for output in filter(None, (config, report)):
        if output.resolve() in taken:
            raise BadInputError(f"{output}: this command already reads or writes that file; give another name")
        taken.append(output.resolve())
    check_new(config)


def _reference_to(base: str, out: Path | None) -> str:
    if base in shipped("presets") or out is None:
        return base
    try:
        return Path(os.path.relpath(Path(base).resolve(), out.parent.resolve())).as_posix()
    except ValueError:  # on another drive
        return Path(base).resolve().as_posix()


def config_text(table: Table, comments: Sequence[str], base: str | None, out: Path | None) -> str:
    """TOML under some comments, for the file `out`. Without a `base` the table must be a whole config."""
    printable = ("".join(c if c.isprintable() else " " for c in comment) for comment in comments)
    head = "".join(f"# {line}\n" for comment in printable for line in textwrap.wrap(comment, 116))
    extends = {"extends": _reference_to(base, out)} if base else {}
    body = tomli_w.dumps({"version": FORMAT_VERSION, **extends, **table})
    return head + _SPREAD_LIST.sub(lambda items: f"[{' '.join(map(str.strip, items[1].splitlines()))[:-1]}]", body)
