"""What a package needs in order to add a plant or a law. See docs/extending.md."""

from controller_service.laws.base import Law, LawTuning, Situation, SolveError
from surgeline_core.physics.elements import signed_root
from surgeline_core.physics.model import Equations, Machine, PlantModel, Signal, State, machine_outputs
from surgeline_core.physics.valves import Gas
from surgeline_core.plants.gt2252 import Gt2252
from surgeline_core.schema.section import Section, Unit
from surgeline_core.units import FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, TEMPERATURE, TORQUE

__all__ = [
    "FRACTION", "MASS_FLOW", "NUMBER", "PRESSURE", "SPEED", "TEMPERATURE", "TORQUE",
    "Equations", "Gas", "Gt2252", "Law", "LawTuning", "Machine", "PlantModel", "Section", "Signal", "Situation",
    "SolveError", "State", "Unit", "machine_outputs", "signed_root",
]  # fmt: skip
