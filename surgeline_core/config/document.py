"""TOML documents in layers, each of which can be blamed for a wrong key by file and line."""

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
_SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent / "config"
_CAPACITY_KEYS = frozenset({"kvs", "cv"})
_KEY_PART = re.compile(r'"([^"]*)"|\'([^\']*)\'|([\w-]+)')


def shipped(kind: ShippedKind) -> dict[str, Path]:
    """The shipped files by name; a scenario's name is its folder and stem, such as gt2252/steps."""
    root = _SHIPPED / kind
    return {path.relative_to(root).with_suffix("").as_posix(): path for path in sorted(root.rglob("*.toml"))}


def locate(kind: ShippedKind, name: str, beside: Path = Path()) -> Path:
    """Resolve a shipped name or a path. Raises ValueError."""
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
    return tuple(_fold("".join(groups)) for groups in _KEY_PART.findall(dotted))


def _fold(key: str) -> str:
    """Keys are read in any letter case; tag names, which have a dot, keep theirs for the messages."""
    return key.strip() if "." in key else key.strip().lower()


def _folded(value: Any, depth: int = 0) -> Any:
    if depth > MAX_NESTING:
        raise RecursionError
    if isinstance(value, list):
        return [_folded(item, depth + 1) for item in value]
    if not isinstance(value, dict):
        return value
    for key, count in Counter(map(_fold, value)).items():
        if count > 1:
            raise ValueError(f"the key {key!r} is given twice, in different letter case")
    return {_fold(key): _folded(item, depth + 1) for key, item in value.items()}


def _parsed(text: str) -> Table:
    """Text that is not TOML as it stands may have come through an e-mail, with its spaces and curled quotes."""
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        return tomllib.loads(re.sub("[“”„]", '"', with_plain_spaces(text)))


def _hint(error: str) -> str:
    if "\\" in error or "hex value" in error:
        return "; write a path with / or in single quotes"
    if error.startswith(("Invalid value", "Expected newline")):
        return '; text and quantities need double quotes, as in "2 bar", and a bare number a decimal point'
    return ""


def merged(base: Mapping[str, Any], over: Mapping[str, Any]) -> Table:
    """Merge tables key by key. A table that names another `kind` replaces the one below it, and `cv` a `kvs`."""
    result = dict(base) if base.get("kind") == over.get("kind", base.get("kind")) else {}
    if not _CAPACITY_KEYS.isdisjoint(over):
        result = {key: value for key, value in result.items() if key not in _CAPACITY_KEYS}
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def flattened(table: Table, prefix: str = "") -> Table:
    """Dotted keys mean the same with or without quotes."""
    flat: Table = {}
    for key, value in table.items():
        flat |= flattened(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
    return flat


@dataclass(frozen=True)
class Layer:
    """One file, or one flag."""

    source: str
    table: Table
    text: str = ""
    is_shipped: bool = False

    @classmethod
    def read(cls, path: Path) -> "Layer":
        text = read_text(path, MAX_BYTES)
        try:
            if re.search(rf"(?m)^[\s\[]{{0,80}}(?:[\w\"' -]{{1,80}}\.){{{MAX_NESTING}}}", text):
                raise RecursionError  # the parser takes quadratic time over a long dotted key
            table = _folded(_parsed(text))
        except RecursionError:
            raise BadInputError(f"{path}: nested deeper than the limit of {MAX_NESTING} levels") from None
        except ValueError as error:
            raise BadInputError(f"{path}: not valid TOML: {error}{_hint(str(error))}") from None
        version = table.pop("version", FORMAT_VERSION)
        if version != FORMAT_VERSION:
            raise BadInputError(f"{path}: version: this release reads version {FORMAT_VERSION}, not {version!r}")
        is_shipped = path.is_relative_to(_SHIPPED)
        return cls(str(path.relative_to(_SHIPPED) if is_shipped else path), table, text, is_shipped)

    @classmethod
    def setting(cls, dotted: str, value: object, source: str = "") -> "Layer":
        """A layer that sets one key."""
        parts = split_key(dotted)
        if not 0 < len(parts) <= MAX_NESTING:
            raise BadInputError(f"{source or dotted}: expected a dotted key such as control.period")
        table: Any = reduce(lambda inner, part: {part: inner}, reversed(parts), _folded(value))
        return cls(source or dotted, table)

    @classmethod
    def assignment(cls, text: str) -> "Layer":
        """A layer from `dotted.key=value`, where the value is TOML or else plain text."""
        dotted, equals, written = text.partition("=")
        if not equals:
            raise BadInputError(f"--set {text}: expected dotted.key=value")
        try:
            value = _folded(tomllib.loads(f"value = {written}")["value"])
        except (ValueError, RecursionError):
            value = written.strip()
        return cls.setting(dotted, value, "--set")

    def depth_of(self, key: Key) -> int:
        """How many leading parts of the key this layer holds."""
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
        """The line that sets the key, or else the nearest table above it."""
        header: Key = ()
        here: Key
        repeats: Counter[Key] = Counter()
        best, best_depth = None, 0
        for number, line in enumerate(map(str.strip, self.text.splitlines()), 1):
            if line.startswith("["):
                here = header = split_key(line.partition("]")[0])
                if line.startswith("[["):
                    repeats[header] += 1
                    here = header = (*header, repeats[header] - 1)
            elif "=" in line and not line.startswith("#"):
                here = (*header, *split_key(line.partition("=")[0]))
            else:
                continue
            depth = min(len(here), len(key))
            if here[:depth] == key[:depth] and depth > best_depth:
                best, best_depth = number, depth
        return best


@dataclass(frozen=True)
class Document:
    """Layers in rising priority."""

    layers: tuple[Layer, ...]

    @property
    def table(self) -> Table:
        return reduce(merged, (layer.table for layer in self.layers), {})

    def place(self, key: Key) -> str:
        layer = max(reversed(self.layers), key=lambda candidate: candidate.depth_of(key))
        line = layer.line_of(key)
        dotted = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key).lstrip(".")
        return ": ".join(filter(None, [f"{layer.source}:{line}" if line else layer.source, dotted]))

    @contextmanager
    def blame(self) -> Iterator[None]:
        """Turn a SettingError into the user's message, with file, line and key."""
        try:
            yield
        except SettingError as error:
            raise BadInputError(f"{self.place(error.key)}: {error}") from None
