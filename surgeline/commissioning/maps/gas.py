"""The properties of the gas at a compressor's inlet that are needed to convert a map."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from surgeline_core.errors import BadInputError
from surgeline_core.trace import Array
from surgeline_core.units import PRESSURE, TEMPERATURE, Dimension, parse_quantity

GAS_CONSTANT = 8.314462618  # J/(mol·K)
MOLAR_MASS = Dimension("kg/mol", "g/mol", 1e-3)
# A semicolon or a comma separates the items of a list. A comma between two digits is a decimal mark.
_LIST_SEPARATOR = re.compile(r"\s*(?:;|(?<!\d),|,(?!\d))\s*")


@dataclass(frozen=True)
class InletState:
    """The absolute pressure, in Pa, and the temperature, in K, at a compressor's inlet."""

    pressure: float
    temperature: float

    @classmethod
    def parse(cls, flag: str, text: str) -> "InletState":
        """Parse text such as "96.18 kPa, 302.8 K". Raises BadInputError, whose message names `flag`."""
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
    """A gas at one inlet state.

    Attributes:
        pressure: p, in Pa.
        density: ρ, in kg/m³.
        exponent: The isentropic exponent κ = ρ·a²/p, where a is the speed of sound.
    """

    pressure: float
    density: float
    exponent: float

    @property
    def sound_speed(self) -> float:
        """a = √(κ·p/ρ), in m/s."""
        return (self.exponent * self.pressure / self.density) ** 0.5

    def pressure_ratio(self, head: Array, efficiency: Array | float) -> Array:
        """Convert head to pressure ratio.

        Args:
            head: H, in J/kg.
            efficiency: The polytropic efficiency η, as a share of 1. For isentropic head it is 1.
        """
        # Π = (1 + σ·H·ρ/p)^(1/σ), with σ = (κ − 1)/(κ·η)
        sigma = (self.exponent - 1) / (self.exponent * efficiency)
        return (1 + sigma * head * self.density / self.pressure) ** (1 / sigma)

    def polytropic_efficiency(self, head: Array, isentropic: Array) -> Array:
        """Convert isentropic efficiencies, as shares of 1, given the polytropic head in J/kg."""
        # η = k·ln Π / ln(1 + (Π^k − 1)/η_s), with k = (κ − 1)/κ. Π depends little on η, so this converges quickly.
        efficiency, k = isentropic, (self.exponent - 1) / self.exponent
        for _ in range(20):
            rise = self.pressure_ratio(head, efficiency) ** k
            efficiency = np.log(rise) / np.log(1 + (rise - 1) / isentropic)
        return efficiency


@dataclass(frozen=True)
class DataSheetGas:
    """A gas that is given by its molar mass M in kg/mol, its isentropic exponent, and its compressibility Z."""

    molar_mass: float
    exponent: float
    compressibility: float = 1.0

    def at(self, state: InletState) -> GasProperties:
        """Return the gas's properties at this state."""
        # ρ = p·M / (Z·R·T)
        density = state.pressure * self.molar_mass / (self.compressibility * GAS_CONSTANT * state.temperature)
        return GasProperties(state.pressure, density, self.exponent)


@dataclass(frozen=True)
class NamedGas:
    """One of CoolProp's fluids, or a mixture in mole per cent: "methane=92, ethane=8"."""

    text: str

    def _composition(self) -> tuple[list[str], list[float]]:
        """Return the components' names, and their mole fractions as shares of 1."""
        parts = [part.partition("=") for part in _LIST_SEPARATOR.split(self.text.strip())]
        names = [" ".join(name.split()) for name, _, _ in parts]
        shares = [float(share.replace(",", ".").strip(" %") or 100) for _, _, share in parts]
        if not all(re.fullmatch(r"[\w() -]{1,40}", name) for name in names):
            raise ValueError('expected a name such as air, or a mixture such as "methane=92, ethane=8"')
        if not abs(sum(shares) - 100) <= 0.5 or min(shares) <= 0:
            raise ValueError(f"the shares must be positive and add up to 100 mole per cent, not {sum(shares):g}")
        return names, [share / sum(shares) for share in shares]

    def _fluid(self) -> Any:
        """Return CoolProp's state object. Raises BadInputError for an unknown fluid."""
        import CoolProp

        try:
            names, shares = self._composition()
            keys = [name.replace(" ", "").upper() for name in names]
            for name, key in zip(names, keys, strict=True):
                try:
                    CoolProp.AbstractState("HEOS", key)
                except ValueError:
                    raise ValueError(f"CoolProp knows no fluid {name!r}; names are like CO2, N2 or n-butane") from None
            fluid = CoolProp.AbstractState("HEOS", "&".join(keys))
            fluid.set_mole_fractions(shares)
        except ValueError as error:
            raise BadInputError(f"--gas {self.text[:100]!r}: {error!s:.200}") from None
        if len(names) > 1:
            fluid.specify_phase(CoolProp.iphase_gas)  # skips a search for the phase, which takes seconds
        return fluid

    @property
    def molar_mass(self) -> float:
        """In kg/mol. Raises BadInputError for an unknown fluid."""
        return self._fluid().molar_mass()

    def at(self, state: InletState) -> GasProperties:
        """Return the gas's properties at this state. Raises BadInputError for an unknown fluid or a liquid."""
        import CoolProp

        fluid = self._fluid()
        try:
            fluid.update(CoolProp.PT_INPUTS, state.pressure, state.temperature)
            if fluid.phase() in (CoolProp.iphase_liquid, CoolProp.iphase_supercritical_liquid):
                raise ValueError("it is a liquid there")
            density, sound_speed = fluid.rhomass(), fluid.speed_sound()
        except ValueError as error:
            raise BadInputError(f"--gas {self.text[:100]!r} at {state}: {error!s:.200}") from None
        return GasProperties(state.pressure, density, density * sound_speed**2 / state.pressure)


Gas = DataSheetGas | NamedGas
