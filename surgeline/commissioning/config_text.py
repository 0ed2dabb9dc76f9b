"""Writing the config file that a command derives from another config."""

import os
import re
import textwrap
from collections.abc import Sequence
from functools import reduce
from pathlib import Path

import tomli_w

from surgeline_core.config.document import FORMAT_VERSION, Layer, Table, merged, shipped
from surgeline_core.errors import BadInputError
from surgeline_core.files.output import check_writable, refuse_existing_config

COMMENT_WIDTH = 116  # characters
# A list of plain values, as tomli_w writes it: one item on each line.
_MULTILINE_LIST = re.compile(r"\[\n((?: +[^\[\]{}\n]+,\n)+) *\]")


def rounded(value: float, digits: int) -> float:
    """Round to this many significant digits."""
    return float(f"{value:.{digits}g}")


def nested(settings: dict[str, object]) -> Table:
    """Turn settings with dotted keys into a nested table."""
    return reduce(merged, (Layer.setting(key, value).table for key, value in settings.items()), {})


def check_outputs(config: Path | None, report: Path | None, inputs: Sequence[Path | str | None]) -> None:
    """Check the paths of a command's outputs before it begins its work. Raises BadInputError.

    Both must be writable, and neither may replace an input or the other output. The config must be a new file.
    """
    check_writable(config, report)
    taken = [Path(path).resolve() for path in inputs if path]
    for output in filter(None, (config, report)):
        if output.resolve() in taken:
            raise BadInputError(f"{output}: this command already reads or writes that file; give another name")
        taken.append(output.resolve())
    refuse_existing_config(config)


def reference_to(base: str, out: Path | None) -> str:
    """Return the value of `extends` in the file `out`: a preset's name, or the path to `base` from that file."""
    if base in shipped("presets") or out is None:
        return base
    try:
        return Path(os.path.relpath(Path(base).resolve(), out.parent.resolve())).as_posix()
    except ValueError:  # on Windows, there is no relative path to another drive
        return Path(base).resolve().as_posix()


def _comment_lines(comment: str) -> str:
    # A comment may hold a file name, and TOML allows no control characters in a comment.
    printable = "".join(character if character.isprintable() else " " for character in comment)
    return "".join(f"# {line}\n" for line in textwrap.wrap(printable, COMMENT_WIDTH))


def _on_one_line(multiline_list: re.Match[str]) -> str:
    items = " ".join(line.strip() for line in multiline_list[1].splitlines())
    return f"[{items.removesuffix(',')}]"


def config_text(table: Table, comments: Sequence[str], base: str | None, out: Path | None) -> str:
    """Return a config as TOML.

    Args:
        table: The settings. Without a `base`, this must be a whole config.
        comments: Paragraphs for the top of the file.
        base: The preset or file that the config extends.
        out: The file that the text will be written to. The path to `base` is made relative to it.
    """
    extends = {"extends": reference_to(base, out)} if base else {}
    body = tomli_w.dumps({"version": FORMAT_VERSION, **extends, **table})
    return "".join(map(_comment_lines, comments)) + _MULTILINE_LIST.sub(_on_one_line, body)
