"""The gas at a compressor's inlet, as far as converting a map needs it."""

import re
from dataclasses import dataclass

from surgeline_core.errors import BadInputError
from surgeline_core.trace import Array
from surgeline_core.units import PRESSURE, TEMPERATURE, Dimension, parse_quantity

GAS_CONSTANT = 8.314462618  # J/(mol·K)
MOLAR_MASS = Dimension("kg/mol", "g/mol", 1e-3)
# Commas divide a list, unless they stand between digits.
_LIST_SEPARATOR = re.compile(r"\s*(?:;|(?<!\d),|,(?!\d))\s*")


@dataclass(frozen=True)
class InletState:
    pressure: float
    temperature: float

    @classmethod
    def parse(cls, flag: str, text: str) -> "InletState":
        """From text such as "96.18 kPa, 302.8 K"."""
        parts = _LIST_SEPARATOR.split(text.strip())
        try:
            if len(parts) != 2:
                raise ValueError('expected a pressure and a temperature, such as "101.325 kPa, 15 degC"')
            state = cls(parse_quantity(parts[0], PRESSURE), parse_quantity(parts[1], TEMPERATURE))
        except ValueError as error:
            raise BadInputError(f"{flag}: {error}") from None
        if not (1e2 <= state.pressure <= 1e9 and 1 <= state.temperature <= 3000):
            raise BadInputError(f"{flag}: no compressor draws gas at {state}")
        return state

    def __str__(self) -> str:
        return f"{PRESSURE.show(self.pressure)} and {TEMPERATURE.show(self.temperature)}"


@dataclass(frozen=True)
class GasProperties:
    pressure: float
    density: float
    exponent: float  # isentropic: ρ·a²/p

    @property
    def sound_speed(self) -> float:
        return (self.exponent * self.pressure / self.density) ** 0.5

    def pressure_ratio(self, head: Array, efficiency: Array | float) -> Array:
        """Π = (1 + σ·H·ρ/p)^(1/σ), with σ = (κ − 1)/(κ·η). For isentropic head, η is 1."""
        sigma = (self.exponent - 1) / (self.exponent * efficiency)
        return (1 + sigma * head * self.density / self.pressure) ** (1 / sigma)


@dataclass(frozen=True)
class DataSheetGas:
    molar_mass: float
    exponent: float
    compressibility: float = 1.0

    def at(self, state: InletState) -> GasProperties:
        density = state.pressure * self.molar_mass / (self.compressibility * GAS_CONSTANT * state.temperature)
        return GasProperties(state.pressure, density, self.exponent)


@dataclass(frozen=True)
class NamedGas:
    """One of CoolProp's fluids, or a mixture in mole per cent: "methane=92, ethane=8"."""

    text: str

    def _composition(self) -> tuple[list[str], list[float]]:
        parts = [part.partition("=") for part in _LIST_SEPARATOR.split(self.text.strip())]
        names = [name.strip() for name, _, _ in parts]
        shares = [float(share.replace(",", ".").strip(" %") or 100) for _, _, share in parts]
        if not all(re.fullmatch(r"[\w()-]{1,40}", name) for name in names):
            raise ValueError('expected a name such as air, or a mixture such as "methane=92, ethane=8"')
        if not abs(sum(shares) - 100) <= 0.5 or min(shares) <= 0:
            raise ValueError(f"the shares must be positive and add up to 100 mole per cent, not {sum(shares):g}")
        return names, [share / sum(shares) for share in shares]

    def at(self, state: InletState) -> GasProperties:
        import CoolProp

        try:
            names, shares = self._composition()
            fluid = CoolProp.AbstractState("HEOS", "&".join(name.upper() for name in names))
            fluid.set_mole_fractions(shares)
            if len(names) > 1:
                fluid.specify_phase(CoolProp.iphase_gas)  # the search for a second phase takes seconds
            fluid.update(CoolProp.PT_INPUTS, state.pressure, state.temperature)
            if fluid.phase() in (CoolProp.iphase_liquid, CoolProp.iphase_supercritical_liquid):
                raise ValueError("it is a liquid there")
            density, sound_speed = fluid.rhomass(), fluid.speed_sound()
        except ValueError as error:
            cause = "CoolProp knows no such fluid" if "not found" in str(error) else str(error)[:200]
            raise BadInputError(f"--gas {self.text[:100]!r} at {state}: {cause}") from None
        return GasProperties(state.pressure, density, density * sound_speed**2 / state.pressure)


Gas = DataSheetGas | NamedGas
