"""The form that `surgeline init --tags` gives: where the PLC is, and a line for each of its tags."""

from pathlib import Path

from surgeline.commissioning.starter_config import OPTIONAL_TAGS, extends_lines
from surgeline_core.config.validated import Config
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import plant_tags
from surgeline_core.schema.addresses import dialled
from surgeline_core.tags import PLANT_NAMESPACE, Kind, Tag

_HEADING = """\
## Where your PLC and its tags are. The addresses shown are the emulator's, so this file works with `surgeline plant`.
## For a rig, enter its endpoint, and each tag's node and unit. Remove the lines of tags that the PLC lacks.
## Then run: surgeline check THIS_FILE --connect
"""
_HINTS = """\
## A unit may be barg, psi, kPa, Hz or degC, or be replaced by: raw = [0, 27648], range = ["0 %", "100 %"]
## A part of an array or a structure takes: index = 3, or field = "Outlet.Pressure"
## For Modbus, the endpoint is like "modbus://192.0.2.10:502/1", and register = "holding:10" replaces the node.
"""


def _line(name: str, tag: Tag | None = None) -> str:
    unit = f', unit = "{tag.dimension.display}"' if tag and tag.kind is Kind.ANALOG and tag.dimension.display else ""
    return f"\"{name}\" = {{ node = 'nsu={PLANT_NAMESPACE};s={name}'{unit} }}\n"


def tag_form(name: str, config: Config, out: Path | None = None) -> str:
    """Return the text of a config that extends `name`, and maps each tag to the emulator's node of the same name.

    Args:
        name: The preset or file to extend.
        config: That preset or file, loaded.
        out: The file that the text will be written to.

    Raises:
        BadInputError: The config maps tags already, or its transport has no nodes.
    """
    if config.tag_mappings is not None:
        raise BadInputError(f"{name} has [io.tags] already; edit those, or begin with a config that has none")
    if config.io.transport != "client-server":
        raise BadInputError(f"{name} has the transport {config.io.transport}; --tags writes nodes for client-server")
    tags = {tag.name: tag for tag in plant_tags(config)}
    wired = [tag for tag in tags.values() if tag.name.startswith(("Sensors.", "Inputs.", "Commands."))]
    emulator = f"opc.tcp://{dialled(config.servers.plant)}"
    endpoint = config.io.endpoint if "endpoint" in config.io.model_fields_set else emulator
    text = f'{_HEADING}{extends_lines(name, out)}\n[io]\nendpoint = "{endpoint}"\n\n{_HINTS}[io.tags]\n'
    text += "".join(_line(tag.name, tag) for tag in wired)
    for valve in (f"Disturbances.{valve}" for valve in config.line_valves):
        text += f"## If the PLC can move this valve, tests can too:\n{_line(valve, tags[valve])}"
    for optional, purpose in OPTIONAL_TAGS.items():
        text += f"## {purpose}:\n{'' if optional in tags else '# '}{_line(optional)}"
    return text
