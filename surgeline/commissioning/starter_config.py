"""The commented config that `surgeline init` gives."""

import json
import re
from pathlib import Path

import tomli_w

from surgeline_core.config.document import FORMAT_VERSION, shipped
from surgeline_core.config.load import Config

_RIG = """
## A real rig: say where it is, and where each tag lives. Once [io.tags] is given, only the tags listed are used.
## `surgeline check FILE --connect` then shows each one, and writes nothing.
{io}# endpoint = "opc.tcp://192.0.2.10:4840"

# [io.security]
# mode = "SignAndEncrypt"
# user = "surgeline"
# password_env = "PLC_PASSWORD"

## A tag may give `unit` (barg, psi, kPa, Hz, degC), or `raw = [0, 27648]` with `range = ["0 %", "100 %"]`.
# [io.tags]
"""
_OPTIONAL_TAGS = {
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
    lines = (line for line in text.splitlines() if not line.startswith("version ="))
    return "".join(f"#{line}\n" if line.startswith("#") else f"# {line}".rstrip("# ") + "\n" for line in lines)


def extends_lines(name: str) -> str:
    base = name if name in shipped("presets") else str(Path(name).resolve())
    return f"version = {FORMAT_VERSION}\nextends = {json.dumps(base)}\n"


def starter_config(name: str, config: Config) -> str:
    """As it stands it changes nothing; each line with one `#` can be brought into use."""
    signals, table, layers = config.model.signals, config.document.table, config.document.layers
    text = "## Remove the # from a table's heading and from the keys that you change.\n"
    text += "## For a real rig, begin with the short form of its hardware: surgeline init --data-sheet\n"
    text += extends_lines(name)
    inherited = layers[0].text if len(layers) == 1 else tomli_w.dumps(table)
    is_emulated = not {"endpoint", "tags", "security"} & config.io.model_fields_set
    own_io = re.search(r"(?m)^\[io\]\n(?:\w.*\n)*", inherited) if is_emulated else None
    if own_io:  # a table may stand only once, so it moves to the part on the rig
        inherited = inherited.replace(own_io[0], "")
    text += f"\n## The values that this file inherits.\n{_commented(inherited)}"
    if is_emulated:
        text += _RIG.format(io=_commented(own_io[0] if own_io else "[io]"))
        for group, names in (("Sensors", config.sensors), ("Commands", config.actuators)):
            for signal in names:
                node, unit = f"nsu=urn:lab:plc;s={group}.{signal}", signals[signal].dimension.display
                text += f'# "{group}.{signal}" = {{ node = \'{node}\', unit = "{unit}" }}\n'
        for tag in config.inputs.values():
            text += f"# \"{tag.name}\" = {{ node = 'nsu=urn:lab:plc;s={tag.name}' }}\n"
        text += "# \"Commands.heartbeat\" = { node = 'nsu=urn:lab:plc;s=Commands.heartbeat' }\n"
        for optional, purpose in _OPTIONAL_TAGS.items():
            text += f"## {purpose}:\n## \"{optional}\" = {{ node = 'nsu=urn:lab:plc;s={optional}' }}\n"
        text += "" if config.inputs else _INPUTS
    return text + ("" if "servers" in table else _SERVICES.format(config.servers))
