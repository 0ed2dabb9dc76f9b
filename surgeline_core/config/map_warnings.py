"""Warnings on the compressor maps in a config. A config with such a map still loads, as it did in earlier releases."""

from surgeline_core.config.validated import Config
from surgeline_core.physics.map_physics import map_conflicts
from surgeline_core.schema.section import Key


def map_warnings(config: Config) -> list[str]:
    """Return the file, line, key and problem of each wrong point in the controller's and the emulator's maps."""
    warnings = []
    for name, stage_map in config.model.parameters:
        maps: dict[Key, object] = {("parameters", name): stage_map}
        if (true_map := getattr(config.true_model.parameters, name, None)) is not stage_map:
            maps["plant", "parameters", name] = true_map
        found: dict[str, Key] = {}
        for key, own in maps.items():
            for inner, problem in map_conflicts(own):
                found.setdefault(problem, (*key, *inner))
        warnings += [f"{config.document.place(key)}: {problem}" for problem, key in found.items()]
    return warnings
