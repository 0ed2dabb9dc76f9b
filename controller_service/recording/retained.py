"""Set points and tuning that were changed while running, kept for the next start."""

import json
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import structlog

from controller_service.laws.catalog import law_catalog
from surgeline_core.config.document import Layer, split_key
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.files.output import create_folder, write_text
from surgeline_core.files.text import read_text
from surgeline_core.units import Dimension, parse_quantity

FORMAT_VERSION = 1
_MAX_BYTES = 2**20

log = structlog.get_logger()


class _Entry(NamedTuple):
    """One tag in the file. Both fields are text with a display unit, as in a config."""

    value: str  # the value that was set while running
    configured: str  # the value in the config that it replaced


@dataclass(frozen=True)
class _Setting:
    """A set point or tuning value in the config."""

    key: str  # its dotted key
    dimension: Dimension
    value: float  # SI

    def as_text(self, value: float) -> str:
        """Return an SI value as text in this setting's display unit."""
        return f"{value / self.dimension.scale!r} {self.dimension.display}".rstrip()

    def equals(self, text: str) -> bool:
        """Return whether `text`, a number with a unit, is this setting's value."""
        try:
            return math.isclose(parse_quantity(text, self.dimension), self.value, rel_tol=1e-12)
        except ValueError:
            return False


def _settings(config: Config) -> dict[str, _Setting]:
    """Return the settings that can be retained, by the name of their tag."""
    settings = {
        f"Setpoints.{name}": _Setting(f"setpoints.{name}.initial", config.model.signals[name].dimension, s.initial)
        for name, s in config.setpoints.items()
    }
    for name, entry in law_catalog(config).items():
        for field, unit in entry.tunables().items():
            settings[f"Tuning.{name}.{field}"] = _Setting(f"laws.{name}.{field}", unit, getattr(entry.tuning, field))
    return settings


def retained_path(config: Config, state_dir: Path) -> Path:
    """Return the path of the file of retained values. Each plant model has its own."""
    return state_dir / f"retained-{config.model_name}.json"


def _read(path: Path) -> dict[str, _Entry]:
    """Return the file's entries, by the name of their tag. Raises BadInputError."""
    if not path.is_file():
        return {}
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
        if document["version"] != FORMAT_VERSION:
            raise BadInputError(f"{path}: this release reads version {FORMAT_VERSION}, not {document['version']!r:.20}")
        return {name: _Entry(str(entry["value"]), str(entry["configured"])) for name, entry in document["tags"].items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise BadInputError(f"{path}: not a file of retained values") from None


def _validation_error(config: Config, layers: list[Layer]) -> str | None:
    """Return why the config is not valid with these layers, or None if it is valid."""
    try:
        law_catalog(config.with_layers(*layers))
    except BadInputError as error:
        return str(error)
    return None


def _layers_not_overridden(config: Config, entries: dict[str, _Entry], path: Path) -> dict[str, Layer]:
    """Return a layer for each entry, unless a flag sets the value or the config's value has been edited since."""
    settings = _settings(config)
    flags = [layer for layer in config.document.layers if layer.source.startswith("--")]

    def is_set_by_flag(setting: _Setting) -> bool:
        key = split_key(setting.key)
        return any(flag.depth_of(key) >= len(key) for flag in flags)

    layers = {}
    for name, entry in entries.items():
        setting = settings.get(name)
        if setting and setting.equals(entry.configured) and not is_set_by_flag(setting):
            layers[name] = Layer.setting(setting.key, entry.value, str(path))
        else:
            log.warning("a retained value gives way to the config", tag=name, retained=entry.value)
    return layers


def _valid_layers(config: Config, layers: dict[str, Layer]) -> dict[str, Layer]:
    """Return all layers if they are valid together. If not, add them one by one, and drop each that is not valid."""
    if not layers or not _validation_error(config, list(layers.values())):
        return layers
    valid: dict[str, Layer] = {}
    for name, layer in layers.items():
        if error := _validation_error(config, [*valid.values(), layer]):
            log.warning("a retained value no longer fits the config", tag=name, why=error)
        else:
            valid[name] = layer
    return valid


def retained_layers(config: Config, state_dir: Path) -> list[Layer]:
    """Return the config layers that restore the retained set points and tuning, and log each decision.

    `config` must already include the command-line flags. A flag overrides a retained value, and so does a value in the
    config that has been edited since. This never keeps the controller from starting: a value that cannot be restored
    stays as configured.
    """
    path = retained_path(config, state_dir)
    try:
        entries = _read(path)
    except (BadInputError, OSError) as error:
        log.warning("retained values are ignored", why=str(error))
        return []
    layers = _valid_layers(config, _layers_not_overridden(config, entries, path))
    for name in layers:
        log.info("retained value restored", tag=name, value=entries[name].value, configured=entries[name].configured)
    return list(layers.values())


class RetainedValues:
    """Keeps the file of retained values up to date while the controller runs.

    Args:
        config: The running controller's config, which includes the retained layers.
        state_dir: The directory that holds the file.
        mid_run: Whether the server process has restarted. The file may then hold values that were set in this run,
            which are not in `config`.

    Attributes:
        names: The tags whose values `save` needs.
    """

    def __init__(self, config: Config, state_dir: Path, *, mid_run: bool) -> None:
        self._path = retained_path(config, state_dir)
        self._configured = _settings(config)
        self.names = list(self._configured)
        self._unreadable = False
        try:
            self._saved = _read(self._path)
        except (BadInputError, OSError):
            self._saved = {}
            self._unreadable = True
        # Where a retained value was restored, `config` has that value. Take the configured value from the file.
        for name, entry in self._saved.items():
            setting = self._configured.get(name)
            if setting and (mid_run or setting.equals(entry.value)):
                with suppress(ValueError):
                    self._configured[name] = replace(setting, value=parse_quantity(entry.configured, setting.dimension))

    def save(self, values: Mapping[str, float]) -> None:
        """Write the values that differ from the configured ones, unless the file already has them.

        `values` has the present SI value of each of `names`. Raises RunError.
        """
        entries = {
            name: _Entry(setting.as_text(values[name]), setting.as_text(setting.value))
            for name, setting in self._configured.items()
            if math.isfinite(values[name]) and not math.isclose(values[name], setting.value, rel_tol=1e-12)
        }
        if entries == self._saved:
            return
        create_folder(self._path.parent)
        if self._unreadable and self._path.is_file():  # do not overwrite a file that a user may still want to repair
            self._path.replace(self._path.with_suffix(".unreadable"))
        tags = {name: {"value": entry.value, "configured": entry.configured} for name, entry in entries.items()}
        write_text(self._path, json.dumps({"version": FORMAT_VERSION, "tags": tags}, indent=2) + "\n")
        self._saved = entries
        self._unreadable = False
