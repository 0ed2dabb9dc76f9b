"""The reference of the tags, from the lists that the two servers serve."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from controller_service.scada.address_space import served_tags
from controller_service.scan.layout import ACTIONS, Layout
from doc_tools.markdown import code, table
from surgeline_core.config.load import load_config
from surgeline_core.config.validated import Config
from surgeline_core.opcua.export import describe_tags
from surgeline_core.plant_tags import plant_tags
from surgeline_core.tags import Kind, Tag

PRESET = "gt2252_lab"
AN_INPUT = {"inputs.estop_ok.description": "An example of an input"}


def _families(config: Config, tags: Iterable[Tag]) -> dict[str, list[Tag]]:
    """Group the tags that differ only in their sensor or actuator, under a name such as `Faults.<sensor>.bias`."""
    alike: dict[tuple[str, str, tuple[str, ...]], dict[str, Tag]] = defaultdict(dict)
    for tag in tags:
        group, signal, *rest = tag.name.split(".")
        alike[group, tag.description, tuple(rest)][signal] = tag
    placeholders = {frozenset(config.sensors): "<sensor>", frozenset(config.actuators): "<actuator>"}
    families: dict[str, list[Tag]] = {}
    for (group, _, ending), members in alike.items():
        if placeholder := placeholders.get(frozenset(members)):
            families[".".join((group, placeholder, *ending))] = list(members.values())
        else:
            families |= {tag.name: [tag] for tag in members.values()}
    return families


def _row(name: str, family: list[Tag]) -> list[str]:
    tag = family[0]
    units = {member.dimension.display for member in family}
    meaning = tag.description
    if tag.kind is Kind.STATE:
        meaning += ": " + ", ".join(f"{number} {code(choice)}" for number, choice in enumerate(tag.choices))
    data_type = describe_tags([tag], "", ())[0]["data_type"]
    writer = "" if tag.writer is None else tag.writer.name.lower()
    return [code(name), data_type, units.pop() if len(units) == 1 else "the signal's", writer, meaning]


def _table(config: Config, tags: Iterable[Tag]) -> str:
    by_group = sorted(_families(config, tags).items(), key=lambda item: item[0].partition(".")[0])
    rows = (_row(name, family) for name, family in by_group)
    return table(("Tag", "Type", "Unit", "Written by", "Meaning"), rows)


def blocks() -> Iterator[str]:
    """Yield the page's headings, paragraphs and tables."""
    config = load_config(PRESET).with_settings(AN_INPUT)
    yield "## The controller"
    yield _table(config, (tag for tag in served_tags(Layout(config)) if not tag.name.startswith("Alarms.")))
    yield "Each [alarm](alarms.md) is a tag too. These actions are methods in OPC UA, and tags in a scenario:"
    yield table(("Action", "Meaning"), ([code(action.name), action.description] for action in ACTIONS))
    yield "## The emulator"
    yield _table(config, plant_tags(config))
