"""The commented config that `surgeline init` gives."""

import json
import re
from pathlib import Path

import tomli_w

from surgeline.commissioning.config_text import reference_to
from surgeline_core.config.document import FORMAT_VERSION, shipped
from surgeline_core.config.validated import Config

_RIG = """
## A real rig: say where it is, and where each tag lives. Once [io.tags] is given, only the tags listed are used.
## `surgeline check FILE --connect` then shows each one, and writes nothing.
{io}# endpoint = "opc.tcp://192.0.2.10:4840"

# [io.security]
# mode = "SignAndEncrypt"
# user = "surgeline"
# password_env = "PLC_PASSWORD"

## A tag may give `unit` (barg, psi, kPa, Hz, degC), or `raw = [0, 27648]` with `range = ["0 %", "100 %"]`.
## A part of an array or a structure takes `index = 3` or `field = "Outlet.Pressure"`.
## For Modbus, the endpoint is like "modbus://192.0.2.10:502/1", and `register = "holding:10"` replaces `node`.
# [io.tags]
"""
OPTIONAL_TAGS = {
    "Plant.heartbeat": "If the PLC's program keeps a counter running, that shows when it has stopped",
    "Plant.heartbeat_echo": "If it copies the heartbeat where it applies the commands, that shows their delay",
    "Outputs.run": "To enable the drive",
    "Outputs.fault": "For a lamp that shows a trip",
}
_INPUTS = """
## For a stop circuit, map "Inputs.estop_ok" above, and add these two tables:
## [inputs.estop_ok]
## label = "XS100"
## [interlocks.estop]
## signal = "estop_ok"
## require = true
"""
_SERVICES = """
## Where the services listen. Beyond loopback they need accounts: see `surgeline users`.
# [servers]
# plant = "{0.plant}"
# scada = "{0.scada}"
# http = "{0.http}"
"""


def _commented(text: str) -> str:
    """Comment out TOML, and drop its version. A setting gets one `#`, and a comment then has two."""
    result = ""
    for line in text.splitlines():
        if line.startswith("#"):
            result += f"#{line}\n"
        elif not line.startswith("version ="):
            result += f"# {line}".rstrip("# ") + "\n"  # an empty line stays empty
    return result


def extends_lines(name: str, out: Path | None) -> str:
    """Return the first lines of a config that extends the preset or file `name`, and will be written to `out`.

    Printed text may be saved in any folder, so without `out` the path is absolute.
    """
    base = reference_to(name, out) if out or name in shipped("presets") else str(Path(name).resolve())
    return f"version = {FORMAT_VERSION}\nextends = {json.dumps(base, ensure_ascii=False)}\n"


def _example_tags(config: Config) -> str:
    """Return an example line of `[io.tags]` for each tag that a PLC may have."""
    text = ""
    for group, names in (("Sensors", config.sensors), ("Commands", config.actuators)):
        for signal in names:
            node = f"nsu=urn:lab:plc;s={group}.{signal}"
            unit = config.model.signals[signal].dimension.display
            text += f'# "{group}.{signal}" = {{ node = \'{node}\', unit = "{unit}" }}\n'
    for tag in config.inputs.values():
        text += f"# \"{tag.name}\" = {{ node = 'nsu=urn:lab:plc;s={tag.name}' }}\n"
    text += "# \"Commands.heartbeat\" = { node = 'nsu=urn:lab:plc;s=Commands.heartbeat' }\n"
    for optional, purpose in OPTIONAL_TAGS.items():
        text += f"## {purpose}:\n## \"{optional}\" = {{ node = 'nsu=urn:lab:plc;s={optional}' }}\n"
    return text


def starter_config(name: str, config: Config, out: Path | None = None) -> str:
    """Return the text of a config that extends `name`, with all of its settings commented out.

    The text changes nothing until the user removes the `#` from a line. Lines with `##` are explanations.

    Args:
        name: The preset or file to extend.
        config: That preset or file, loaded.
        out: The file that the text will be written to.
    """
    table, layers = config.document.table, config.document.layers
    inherited = layers[0].text if len(layers) == 1 else tomli_w.dumps(table)
    is_emulated = not {"endpoint", "tags", "security"} & config.io.model_fields_set
    rig = ""
    if is_emulated:
        io_table = "[io]"
        # TOML allows each table only once, so an inherited [io] moves to the part about the rig.
        if inherited_io := re.search(r"(?m)^\[io\]\n(?:\w.*\n)*", inherited):
            io_table = inherited_io[0]
            inherited = inherited.replace(io_table, "")
        rig = _RIG.format(io=_commented(io_table)) + _example_tags(config)
        if not config.inputs:
            rig += _INPUTS

    text = "## Remove the # from a table's heading and from the keys that you change.\n"
    text += "## For a real rig, begin with the short forms: surgeline init --data-sheet, and later init --tags\n"
    text += extends_lines(name, out)
    text += f"\n## The values that this file inherits.\n{_commented(inherited)}"
    text += rig
    if "servers" not in table:
        text += _SERVICES.format(config.servers)
    return text
