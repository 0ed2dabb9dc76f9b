"""The quantities in a map's file, and the headings and units under which vendors give them."""

import re

from surgeline.commissioning.maps.gas import GAS_CONSTANT, InletState
from surgeline_core.files.headings import Conversion, Quantity
from surgeline_core.units import ATMOSPHERE, FRACTION, MASS_FLOW, NUMBER, PRESSURE, SPEED, Dimension

VOLUME_FLOW = Dimension("m^3/s", "m3/h", 1 / 3600)
MOLAR_FLOW = Dimension("mol/s", "kmol/h", 1 / 3.6)
ENERGY_HEAD = Dimension("J/kg", "kJ/kg", 1e3)
COLUMN_HEAD = Dimension("m", "m")  # head as the height of a column of the gas

_CUBIC_FOOT = 0.3048**3  # m³
# Each standard volume in m³, and the temperature at which it is meant, in K. The pressure is one atmosphere.
_STANDARD_VOLUMES = {"nm3": (1.0, 273.15), "nl": (1e-3, 273.15), "sm3": (1.0, 288.15), "scf": (_CUBIC_FOOT, 288.706)}
_SECONDS = {"s": 1.0, "min": 60.0, "m": 60.0, "h": 3600.0, "hr": 3600.0, "d": 86400.0, "day": 86400.0}
_STANDARD_UNIT = re.compile(r"(k|mm)?(nm3|nl|sm3|scf)/?(s|min|m|h|hr|d|day)")  # mm is the trade's million
STANDARD_WORDS = frozenset({"standard", "std", "normal", "norm"})


def _standard_unit(unit: str) -> re.Match[str] | None:
    return _STANDARD_UNIT.fullmatch(re.sub(r"[\s^]", "", unit.lower().replace("³", "3")))


def standard_state(unit: str) -> InletState | None:
    """Return the state at which a unit of standard volume flow is meant, or None for any other unit."""
    return InletState(ATMOSPHERE, _STANDARD_VOLUMES[match[2]][1]) if (match := _standard_unit(unit)) else None


def _standard_flow(unit: str) -> Conversion | None:
    if not (match := _standard_unit(unit)):
        return None
    volume, temperature = _STANDARD_VOLUMES[match[2]]
    volume *= {None: 1.0, "k": 1e3, "mm": 1e6}[match[1]]
    # n = p·V / (R·T)
    return Conversion(MOLAR_FLOW, ATMOSPHERE * volume / (GAS_CONSTANT * temperature) / _SECONDS[match[3]], 0.0)


# Words that a column's heading may have beside the name of its quantity.
_QUALIFIERS = frozenset(
    {"corrected", "corr", "reduced", "actual", "inlet", "suction", "shaft", "rotor", "rotational", "compressor", "air",
     "mass", "volume", "volumetric", "vol", "total", "tt", "polytropic", "poly", "isentropic", "isen", "adiabatic"}
)  # fmt: skip
_PRESSURE_QUALIFIERS = frozenset({"total", "static", "absolute", "gauge", "compressor"})
SPEED_COLUMN = Quantity(
    "speed", (SPEED, FRACTION), ("n", "nc", "speed line", "omega"), _QUALIFIERS | {"relative"}, ("rpm", "krpm")
)
FLOW = Quantity(
    "flow",
    (MASS_FLOW, VOLUME_FLOW, MOLAR_FLOW),
    ("flow rate", "rate", "massflow", "airflow", "capacity", "w", "wc", "q", "mdot"),
    _QUALIFIERS | STANDARD_WORDS | {"molar"},
    own_unit=_standard_flow,
)
RATIO = Quantity("pressure_ratio", (NUMBER,), ("pr", "prc", "pi", "p2/p1", "ratio"), _QUALIFIERS)
HEAD = Quantity("head", (ENERGY_HEAD, COLUMN_HEAD), ("h", "hp"), _QUALIFIERS)
EFFICIENCY = Quantity("efficiency", (FRACTION, NUMBER), ("eff", "eta", "etac"), _QUALIFIERS)
DISCHARGE = Quantity(
    "discharge_pressure",
    (PRESSURE,),
    ("outlet pressure", "delivery pressure", "p2", "pd", "pout"),
    _PRESSURE_QUALIFIERS,
)
SUCTION = Quantity("suction_pressure", (PRESSURE,), ("inlet pressure", "p1", "ps", "pin"), _PRESSURE_QUALIFIERS)
QUANTITIES = (SPEED_COLUMN, FLOW, RATIO, HEAD, EFFICIENCY, DISCHARGE, SUCTION)
