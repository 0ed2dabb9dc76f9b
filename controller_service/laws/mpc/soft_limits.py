"""The `limits` table in the tuning of a predictive law: soft limits on any of the plant's signals."""

import math
from typing import Self

from pydantic import model_validator

from surgeline_core.config.validated import Config
from surgeline_core.errors import unknown
from surgeline_core.schema.control import Tables
from surgeline_core.schema.section import Key, Level, Section, SettingError, validate


class Limit(Section):
    """The range in which a law should keep one signal, in the signal's SI unit. One side may be left open."""

    min: Level = -math.inf
    max: Level = math.inf

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if not self.model_fields_set:
            raise ValueError("give min or max or both")
        if self.min >= self.max:
            raise SettingError(("min",), "must be below max")
        return self

    @property
    def size(self) -> float:
        """The larger magnitude of the given sides, or 1 if that is 0. A violation is measured as a share of it."""
        return max(abs(level) for level in (self.min, self.max) if math.isfinite(level)) or 1.0


def read_limits(config: Config, tables: Tables, key: Key) -> dict[str, Limit]:
    """Validate a law's `limits`, and return them by signal name. Raises SettingError.

    Args:
        config: The config, whose model has the signals.
        tables: The table of each limit as written in the config, by signal name.
        key: Where `tables` is in the config, for error messages.
    """
    signals = config.model.signals
    for name in tables:
        if name not in signals:
            raise SettingError((*key, name), unknown("signal", name, signals))
    return {name: validate(Limit, table, (*key, name), signals[name].dimension) for name, table in tables.items()}
