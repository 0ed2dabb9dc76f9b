"""The laws that a config names, their tunings, and which tuning values can change while running."""

from dataclasses import dataclass

from controller_service.laws.base import Law, LawTuning
from surgeline_core.config.load import Config
from surgeline_core.errors import unknown
from surgeline_core.plugins import load_plugin
from surgeline_core.schema.section import SettingError, Unit, at_key, validate
from surgeline_core.units import Dimension


@dataclass(frozen=True)
class LawEntry:
    name: str
    law: type[Law]
    tuning: LawTuning

    def tunables(self) -> dict[str, Dimension]:
        fields = type(self.tuning).model_fields
        return {
            name: unit.dimension()
            for name, field in fields.items()
            for unit in field.metadata
            if isinstance(unit, Unit) and name not in self.tuning.fixed
        }

    def build(self, config: Config) -> Law:
        with config.document.blame():
            return at_key(("laws", self.name), self.law, config, self.tuning)


def law_catalog(config: Config) -> dict[str, LawEntry]:
    """Import each law and validate its tuning, without building it."""
    entries = {}
    with config.document.blame():
        for name, table in config.laws.items():
            law: type[Law] = at_key(("laws", name), load_plugin, "law", name)
            entries[name] = LawEntry(name, law, validate(law.Tuning, table, ("laws", name)))
        for name in entries:
            chain = [name]
            while (fallback := entries[chain[-1]].tuning.fallback) is not None:
                key = ("laws", chain[-1], "fallback")
                if fallback not in entries:
                    raise SettingError(key, unknown("law", fallback, entries))
                if fallback in chain:
                    raise SettingError(key, "the fallbacks form a circle")
                chain.append(fallback)
    return entries
