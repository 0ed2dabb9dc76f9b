"""The public API for a package that adds a plant or a control law. docs/how-to/extending.md has an example.

For a plant, subclass `PlantModel` or `Gt2252`, and register the class under the entry point group `surgeline.plants`.
Start with `help(PlantModel)`. For a law, subclass `Law`, and register it under `surgeline.laws`.

All values are in SI. Each signal has one of these dimensions, which also sets the unit that users see:

    PRESSURE      Pa, absolute; shown in bar
    MASS_FLOW     kg/s
    SPEED         rad/s; shown in rpm
    TORQUE        N·m
    TEMPERATURE   K
    FRACTION      a share of 1; shown in %
    NUMBER        no unit
"""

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
