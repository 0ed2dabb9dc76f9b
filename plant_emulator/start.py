"""Where the emulator starts: at a steady state, which `--initial` can move."""

from collections.abc import Sequence

from surgeline_core.analysis.steady_state import OperatingPoint, operating_point
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import plant_tags, setpoint_tags
from surgeline_core.tags import HEARTBEAT, Tag, find_tag

# The groups of tags that `--initial` may set.
GROUPS = ("Setpoints", "Disturbances", "Commands")


def starting_point(config: Config, assignments: Sequence[str]) -> tuple[OperatingPoint, dict[Tag, float]]:
    """Find the steady state at which the emulator starts. Raises BadInputError if there is none.

    Args:
        assignments: Texts of the form `TAG=VALUE`, as given to `--initial`, that override the config's values.

    Returns:
        The steady state, and the SI value of each set point's tag.
    """
    setpoints = setpoint_tags(config)
    tags = [tag for tag in (*setpoints, *plant_tags(config)) if tag.name.startswith(GROUPS) and tag.name != HEARTBEAT]
    given: dict[str, dict[str, float]] = {group: {} for group in GROUPS}
    for assignment in assignments:
        name, _, written = assignment.partition("=")
        try:
            tag = find_tag(tags, name)
            group, _, signal = tag.name.partition(".")
            given[group][signal] = tag.checked(tag.parse(written))
        except ValueError as error:
            raise BadInputError(f"--initial {assignment[:100]}: {error}") from None
    try:
        point = operating_point(
            config, config.true_dynamics, given["Setpoints"], given["Disturbances"], given["Commands"]
        )
    except ValueError as error:
        origin = "--initial" if assignments else config.document.place(("setpoints",))
        raise BadInputError(f"{origin}: {error}") from None
    targets = {name: setpoint.initial for name, setpoint in config.setpoints.items()} | given["Setpoints"]
    return point, dict(zip(setpoints, targets.values(), strict=True))
