"""The laws that a config names, their tunings, and which tuning values can change while running."""

from dataclasses import dataclass

from controller_service.laws.base import Law, LawTuning
from surgeline_core.config.validated import Config
from surgeline_core.errors import unknown
from surgeline_core.plugins import load_plugin
from surgeline_core.schema.section import SettingError, Unit, at_key, validate
from surgeline_core.units import Dimension


@dataclass(frozen=True)
class LawEntry:
    """One law of the config, not yet built: its name, its class, and its tuning as the config gives it."""

    name: str
    law: type[Law]
    tuning: LawTuning

    def tunables(self) -> dict[str, Dimension]:
        """The dimension of each tuning field that can change while the controller runs, by field name."""
        fields = type(self.tuning).model_fields
        return {
            name: unit.dimension()
            for name, field in fields.items()
            for unit in field.metadata
            if isinstance(unit, Unit) and name not in self.tuning.fixed
        }

    def build(self, config: Config) -> Law:
        """Construct the law. Its ValueError is reported as an error in the law's table of the config."""
        with config.document.locating_errors():
            return at_key(("laws", self.name), self.law, config, self.tuning)


def law_catalog(config: Config) -> dict[str, LawEntry]:
    """Import each law of the config and validate its tuning, without building it. Returns the entries by name."""
    entries = {}
    with config.document.locating_errors():
        for name, table in config.laws.items():
            law: type[Law] = at_key(("laws", name), load_plugin, "law", name)
            entries[name] = LawEntry(name, law, validate(law.Tuning, table, ("laws", name)))
        for name in entries:
            _check_fallbacks(name, entries)
    return entries


def _check_fallbacks(name: str, entries: dict[str, LawEntry]) -> None:
    """Raise SettingError if the chain of fallbacks from this law names an unknown law, or never ends."""
    chain = [name]
    while (fallback := entries[chain[-1]].tuning.fallback) is not None:
        key = ("laws", chain[-1], "fallback")
        if fallback not in entries:
            raise SettingError(key, unknown("law", fallback, entries))
        if fallback in chain:
            raise SettingError(key, "the fallbacks form a circle")
        chain.append(fallback)
