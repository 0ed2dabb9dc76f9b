"""Checks before anything moves: can this set-up write a scenario's events, and evaluate its expectations?"""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

from controller_service.protection.modes import Mode
from controller_service.scan.layout import ACTIONS, Layout
from surgeline.hil.real_time_run import SetUp
from surgeline.hil.restoring import PLANT_GROUPS
from surgeline.hil.stand import connect_to_plant
from surgeline.scenarios.scenario import Scenario
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import plant_tags, setpoint_tags

_ADVICE = {
    "Disturbances": "map each disturbance to a writable node under [io.tags], or leave the scenario out",
    "Faults": "only the emulator injects faults; use --emulate, or leave the scenario out",
    "Inputs": "a rig's inputs are field signals, which a scenario cannot set; use --emulate, or leave the scenario out",
}


def _check_writes(scenario: Scenario, writable: Collection[str]) -> None:
    """Raise BadInputError if the scenario writes a tag that is not in `writable`."""
    written = [event.tag.name for event in scenario.events]
    written += [name for name in scenario.initial if name.startswith((*PLANT_GROUPS, "Tuning."))]
    if absent := sorted(set(written).difference(writable)):
        advice = dict.fromkeys(_ADVICE.get(name.partition(".")[0], "leave the scenario out") for name in absent)
        raise BadInputError(
            f"{scenario.name} writes {', '.join(absent)}, which this set-up cannot write; {'; '.join(advice)}"
        )


def _expectation_notes(scenario: Scenario, readable: Collection[str], *, allow_unjudged: bool) -> Iterator[str]:
    """Note each expectation that needs a stand-in or cannot be evaluated. Raises BadInputError if none can be."""
    ways = [expectation.ways_to_judge(readable) for expectation in scenario.expectations]
    if ways and not any(ways):
        raise BadInputError(
            f"{scenario.name}: none of its expectations can be judged, as this set-up lacks their tags; "
            "write them on Sensors.*, or with our controller on Estimates.*"
        )
    for expectation, found in zip(scenario.expectations, ways, strict=True):
        if not found:
            yield f"{scenario.name}: this set-up lacks the tags to judge: {expectation}"
        elif found[0]:
            yield f"{scenario.name}: {' and '.join(found[0].values())} will be used to judge: {expectation}"
    if not all(ways) and not allow_unjudged:
        yield f"{scenario.name}: it cannot pass without --allow-unjudged"


def check_scenarios(scenarios: Sequence[Scenario], setup: SetUp, state_dir: Path) -> list[str]:
    """Check that the scenarios can run in this set-up. Nothing is written to a plant.

    Returns:
        Notes for the user on the expectations that cannot be evaluated as they are written.

    Raises:
        BadInputError: A scenario cannot be played, or none of its expectations can be evaluated.
    """
    rig = scenarios[0].config
    on_plant: set[str] = set()
    read_only: set[str] = set()
    notes: list[str] = []
    if setup.on_rig and (plant := connect_to_plant(rig, state_dir)):
        on_plant = set(plant.tags)
        read_only = plant.read_only
        plant.close()
    for scenario in scenarios:
        config = scenario.config
        if not setup.on_rig:
            on_plant = {tag.name for tag in (*plant_tags(config), *setpoint_tags(config))}
        elif config.io != rig.io or config.model_name != rig.model_name:
            raise BadInputError(f"{scenario.name} is for another plant than {scenarios[0].name}; give --config")
        elif any(event.tag.name == "Control.mode" and event.to == Mode.SHADOW for event in scenario.events):
            raise BadInputError(f"{scenario.name} selects shadow, which would leave the rig running with no controller")
        on_controller = set() if setup.external else {tag.name for tag in (*Layout(config).tags, *ACTIONS)}
        # The controller records the inputs under the plant's names, but only the plant accepts a write to one.
        writable = (on_plant - read_only) | {name for name in on_controller if not name.startswith(PLANT_GROUPS)}
        _check_writes(scenario, writable)
        notes += _expectation_notes(scenario, on_plant | on_controller, allow_unjudged=setup.allow_unjudged)
    return notes
