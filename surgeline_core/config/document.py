"""A TOML document made of layers: presets, files and flags. It can find the file and the line that set a key."""

import re
import tomllib
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, Literal

from surgeline_core.errors import BadInputError, unknown
from surgeline_core.files.text import read_text, with_plain_spaces
from surgeline_core.schema.section import Key, SettingError

FORMAT_VERSION = 1
MAX_BYTES = 4 * 2**20
MAX_NESTING = 32

Table = dict[str, Any]
ShippedKind = Literal["presets", "scenarios"]

_PACKAGE = Path(__file__).parents[1]
# An installed package has the presets and scenarios in shipped/. A source checkout has them in config/.
_SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent / "config"
_CAPACITY_KEYS = frozenset({"kvs", "cv"})
_KEY_PART = re.compile(r'"([^"]*)"|\'([^\']*)\'|([\w-]+)')  # one part of a dotted key, quoted or bare
# A line that starts with a dotted key that has more than MAX_NESTING parts.
_TOO_LONG_KEY = re.compile(rf"(?m)^[\s\[]{{0,80}}(?:[\w\"' -]{{1,80}}\.){{{MAX_NESTING}}}")


def shipped(kind: ShippedKind) -> dict[str, Path]:
    """Return the paths of the shipped files by name. A scenario's name includes its folder, as in gt2252/demo."""
    root = _SHIPPED / kind
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in sorted(root.rglob("*.toml"))}


def locate(kind: ShippedKind, name: str, beside: Path = Path()) -> Path:
    """Return the path of the shipped file of this name, or else `name` relative to `beside`. Raises ValueError."""
    if name in shipped(kind):
        return shipped(kind)[name]
    path = beside / name
    try:
        if path.exists():
            return path
    except OSError as error:
        raise ValueError(f"{name[:100]!r}: {error.strerror}") from None
    if path.suffix:
        raise ValueError(f"{path}: no such file")
    raise ValueError(unknown(kind[:-1], name, shipped(kind)))


def split_key(dotted: str) -> tuple[str, ...]:
    """Split a dotted key into its parts, in the letter case in which tables hold them. Parts may be quoted."""
    return tuple(_normal_key("".join(groups)) for groups in _KEY_PART.findall(dotted))


def _normal_key(key: str) -> str:
    """Change a key to lower case. A key with a dot is a tag's name, which keeps its case for error messages."""
    return key.strip() if "." in key else key.strip().lower()


def _with_normal_keys(value: Any, depth: int = 0) -> Any:
    """Apply `_normal_key` at every level. Raises RecursionError for deep nesting, and ValueError for a repeated key."""
    if depth > MAX_NESTING:
        raise RecursionError
    if isinstance(value, list):
        return [_with_normal_keys(item, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    for key, count in Counter(map(_normal_key, value)).items():
        if count > 1:
            raise ValueError(f"the key {key!r} is given twice, in different letter case")
    return {_normal_key(key): _with_normal_keys(item, depth + 1) for key, item in value.items()}


def _parse_toml(text: str) -> Table:
    """Parse TOML. If that fails, try again without the curly quotes and special spaces that an e-mail program adds."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(re.sub("[“”„]", '"', with_plain_spaces(text)))


def _syntax_hint(error: str) -> str:
    """Return advice to add to the TOML parser's error message, or ""."""
    if "\\" in error or "hex value" in error:
        return "; write a path with / or in single quotes"
    if error.startswith(("Invalid value", "Expected newline")):
        return '; text and quantities need double quotes, as in "2 bar", and a bare number a decimal point'
    return ""


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> Table:
    """Merge two tables key by key, at every level. A value in `over` replaces the one in `base`.

    There are two exceptions. A table with a different `kind` replaces the whole table in `base`. And either of `kvs`
    and `cv` replaces both, because they are two ways to give one value.
    """
    changes_kind = "kind" in over and over["kind"] != base.get("kind")
    result = {} if changes_kind else dict(base)
    if not _CAPACITY_KEYS.isdisjoint(over):
        result = {key: value for key, value in result.items() if key not in _CAPACITY_KEYS}
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def flattened(table: Table, prefix: str = "") -> Table:
    """Return nested tables as one table with dotted keys. So `a.b = 1` and `"a.b" = 1` give the same result."""
    flat: Table = {}
    for key, value in table.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


@dataclass(frozen=True)
class Layer:
    """The settings from one file, or from one flag.

    Attributes:
        source: The file's path or the flag, for error messages.
        table: The settings as nested tables. The values are not validated yet.
        text: The file's text, in which `line_of` searches.
        is_shipped: Whether the file is one of the shipped presets or scenarios.
    """

    source: str
    table: Table
    text: str = ""
    is_shipped: bool = False

    @classmethod
    def read(cls, path: Path) -> "Layer":
        """Read a TOML file, and check its `version`. Raises BadInputError."""
        text = read_text(path, MAX_BYTES)
        try:
            if _TOO_LONG_KEY.search(text):
                raise RecursionError  # before parsing, which takes quadratic time on such a key
            table = _with_normal_keys(_parse_toml(text))
        except RecursionError:
            raise BadInputError(f"{path}: nested deeper than the limit of {MAX_NESTING} levels") from None
        except ValueError as error:
            raise BadInputError(f"{path}: not valid TOML: {error}{_syntax_hint(str(error))}") from None
        version = table.pop("version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise BadInputError(f"{path}: version: this release reads version {FORMAT_VERSION}, not {version!r}")
        is_shipped = path.is_relative_to(_SHIPPED)
        return cls(str(path.relative_to(_SHIPPED) if is_shipped else path), table, text, is_shipped)

    @classmethod
    def setting(cls, dotted: str, value: object, source: str = "") -> "Layer":
        """Return a layer that sets one dotted key. `source` names it in errors; by default the key does."""
        parts = split_key(dotted)
        if not 0 < len(parts) <= MAX_NESTING:
            raise BadInputError(f"{source or dotted}: expected a dotted key such as control.period")
        table = _with_normal_keys(value)
        for part in reversed(parts):
            table = {part: table}
        return cls(source or dotted, table)

    @classmethod
    def assignment(cls, text: str) -> "Layer":
        """Return the layer for `--set dotted.key=value`. A value that is not valid TOML is taken as plain text."""
        dotted, equals, written = text.partition("=")
        if not equals:
            raise BadInputError(f"--set {text}: expected dotted.key=value")
        try:
            value = _with_normal_keys(tomllib.loads(f"value = {written}")["value"])
        except (ValueError, RecursionError):
            value = written.strip()
        return cls.setting(dotted, value, "--set")

    def depth_of(self, key: Key) -> int:
        """Return how many leading parts of the key this layer has."""
        node: Any = self.table
        for depth, part in enumerate(key):
            if isinstance(node, str):
                return depth
            try:
                node = node[part]
            except (KeyError, IndexError, TypeError):
                return depth
        return len(key)

    def line_of(self, key: Key) -> int | None:
        """Return the number of the line that sets the key, or else of the line of the nearest table that holds it."""
        best_line, best_depth = None, 0
        for number, line_key in self._keys_by_line():
            depth = min(len(line_key), len(key))
            if line_key[:depth] == key[:depth] and depth > best_depth:
                best_line, best_depth = number, depth
        return best_line

    def _keys_by_line(self) -> Iterator[tuple[int, Key]]:
        """Yield the number and the full key of each line that begins a table or sets a value."""
        header: Key = ()
        array_lengths: Counter[Key] = Counter()
        for number, line in enumerate(map(str.strip, self.text.splitlines()), 1):
            if line.startswith("["):
                header = split_key(line.partition("]")[0])
                if line.startswith("[["):  # the next table of an array, whose key ends in its index
                    array_lengths[header] += 1
                    header = (*header, array_lengths[header] - 1)
                yield number, header
            elif "=" in line and not line.startswith("#"):
                yield number, (*header, *split_key(line.partition("=")[0]))


@dataclass(frozen=True)
class Document:
    """The layers of a config or a scenario. A later layer overrides an earlier one."""

    layers: tuple[Layer, ...]

    @property
    def table(self) -> Table:
        """All layers merged into one table. It is computed on each access."""
        return reduce(merged, (layer.table for layer in self.layers), {})

    def place(self, key: Key) -> str:
        """Return "file:line: dotted.key" for an error message. The file is the last layer that has most of the key."""
        layer = max(reversed(self.layers), key=lambda candidate: candidate.depth_of(key))
        line = layer.line_of(key)
        dotted = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
        return ": ".join(filter(None, [f"{layer.source}:{line}" if line else layer.source, dotted]))

    @contextmanager
    def locating_errors(self) -> Iterator[None]:
        """Turn a SettingError in this context into a BadInputError that names the file, the line and the key."""
        try:
            yield
        except SettingError as error:
            raise BadInputError(f"{self.place(error.key)}: {error}") from None
