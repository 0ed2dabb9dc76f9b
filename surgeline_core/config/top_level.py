"""The top-level keys of a config."""

from pydantic import Field

from surgeline_core.config.document import Table
from surgeline_core.schema.control import Control, Estimator, Plant, Protection, Realtime, Supervision, Tables
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.schema.hardware import FlowElement
from surgeline_core.schema.section import Section
from surgeline_core.schema.services import Recorder, Servers


class ConfigFile(Section):
    """The merged layers of a config.

    The fields of the types Table and Tables are still as written. `Config` validates them once the plant is known.

    Attributes:
        description: One line for `surgeline list`.
        demo: The scenario that `demo` plays in a loop.
        tuned_for: The checksums that `tune` writes. Leave them as they are.
        model: The plant's equations. `[parameters]` gives their values.
    """

    description: str = ""
    demo: str | None = None
    tuned_for: str | None = None
    model: str
    parameters: Table = Field(default_factory=dict)
    valves: Tables = Field(default_factory=dict)
    flow_element: FlowElement | None = None
    actuators: Tables
    sensors: Tables
    disturbances: Tables = Field(default_factory=dict)
    setpoints: Tables
    inputs: Tables = Field(default_factory=dict)
    interlocks: Tables = Field(default_factory=dict)
    laws: Tables
    control: Control
    plant: Plant
    estimator: Estimator
    protection: Protection = Field(default_factory=Protection)
    supervision: Supervision = Field(default_factory=Supervision)
    realtime: Realtime = Field(default_factory=Realtime)
    io: FieldIo = Field(default_factory=FieldIo)
    servers: Servers = Field(default_factory=Servers)
    recorder: Recorder = Field(default_factory=Recorder)
