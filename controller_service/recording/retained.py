"""Set points and tuning that were changed while running, kept for the next start."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import structlog

from controller_service.laws.catalog import law_catalog
from surgeline_core.config.document import Layer, split_key
from surgeline_core.config.load import Config
from surgeline_core.errors import BadInputError
from surgeline_core.files.output import write_text
from surgeline_core.files.text import read_text
from surgeline_core.units import Dimension, parse_quantity

FORMAT_VERSION = 1
_MAX_BYTES = 2**20

log = structlog.get_logger()


@dataclass(frozen=True)
class _Setting:
    key: str  # in the config
    dimension: Dimension
    value: float

    def written(self, value: float) -> str:
        return f"{value / self.dimension.scale!r} {self.dimension.display}".rstrip()

    def is_at(self, written: str) -> bool:
        try:
            return math.isclose(parse_quantity(written, self.dimension), self.value, rel_tol=1e-12)
        except ValueError:
            return False


def _settings(config: Config) -> dict[str, _Setting]:
    """What can be retained, by tag."""
    settings = {
        f"Setpoints.{name}": _Setting(f"setpoints.{name}.initial", config.model.signals[name].dimension, s.initial)
        for name, s in config.setpoints.items()
    }
    for name, entry in law_catalog(config).items():
        for field, unit in entry.tunables().items():
            settings[f"Tuning.{name}.{field}"] = _Setting(f"laws.{name}.{field}", unit, getattr(entry.tuning, field))
    return settings


def retained_path(config: Config, state_dir: Path) -> Path:
    return state_dir / f"retained-{config.model_name}.json"


def _read(path: Path) -> dict[str, tuple[str, str]]:
    """Each tag's value, and the configured one that it replaced. Raises BadInputError."""
    if not path.is_file():
        return {}
    try:
        document = json.loads(read_text(path, _MAX_BYTES))
        if document["version"] != FORMAT_VERSION:
            raise BadInputError(f"{path}: this release reads version {FORMAT_VERSION}, not {document['version']!r:.20}")
        return {name: (str(entry["value"]), str(entry["configured"])) for name, entry in document["tags"].items()}
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
        raise BadInputError(f"{path}: not a file of retained values") from None


def _problem(config: Config, layers: list[Layer]) -> str | None:
    try:
        law_catalog(config.with_layers(*layers))
    except BadInputError as error:
        return str(error)
    return None


def retained_layers(config: Config, state_dir: Path) -> list[Layer]:
    """The layers to lay over a config, flags included, that restore set points and tuning. Logs what it does.

    A value gives way to a flag, and to a config that has been edited since. This never keeps the controller from
    starting: what cannot be restored stays as configured.
    """
    path = retained_path(config, state_dir)
    try:
        entries = _read(path)
    except (BadInputError, OSError) as error:
        log.warning("retained values are ignored", why=str(error))
        return []
    settings, layers = _settings(config), {}
    flags = [layer for layer in config.document.layers if layer.source.startswith("--")]
    for name, (value, configured) in entries.items():
        setting = settings.get(name)
        key = split_key(setting.key) if setting else ()
        if setting and setting.is_at(configured) and all(flag.depth_of(key) < len(key) for flag in flags):
            layers[name] = Layer.setting(setting.key, value, str(path))
        else:
            log.warning("a retained value gives way to the config", tag=name, retained=value)
    if layers and _problem(config, list(layers.values())):
        offered, layers = layers, {}
        for name, layer in offered.items():
            if problem := _problem(config, [*layers.values(), layer]):
                log.warning("a retained value no longer fits the config", tag=name, why=problem)
            else:
                layers[name] = layer
    for name in layers:
        log.info("retained value restored", tag=name, value=entries[name][0], configured=entries[name][1])
    return list(layers.values())


class RetainedValues:
    """Keeps the file in step with a running controller, whose config has the retained layers in it."""

    def __init__(self, config: Config, state_dir: Path, *, mid_run: bool) -> None:
        self._path, self._settings = retained_path(config, state_dir), _settings(config)
        self.names = list(self._settings)
        try:
            self._saved, self._unreadable = _read(self._path), False
        except (BadInputError, OSError):
            self._saved, self._unreadable = {}, True
        self._configured = dict(self._settings)
        for name, (value, configured) in self._saved.items():
            setting = self._settings.get(name)
            if setting and (mid_run or setting.is_at(value)):
                try:
                    self._configured[name] = _Setting(
                        setting.key, setting.dimension, parse_quantity(configured, setting.dimension)
                    )
                except ValueError:
                    continue

    def save(self, values: Mapping[str, float]) -> None:
        """Write those that differ from the configured ones, if the file does not say so yet. Raises RunError."""
        entries = {
            name: (setting.written(values[name]), setting.written(setting.value))
            for name, setting in self._configured.items()
            if math.isfinite(values[name]) and not math.isclose(values[name], setting.value, rel_tol=1e-12)
        }
        if entries == self._saved:
            return
        self._path.parent.mkdir(parents=True, exist_ok=True)
        if self._unreadable and self._path.is_file():
            self._path.replace(self._path.with_suffix(".unreadable"))
        tags = {name: {"value": value, "configured": configured} for name, (value, configured) in entries.items()}
        write_text(self._path, json.dumps({"version": FORMAT_VERSION, "tags": tags}, indent=2) + "\n")
        self._saved, self._unreadable = entries, False
