"""One family of curves that comes close to every usual trim, so that a fit can find a trim that it was not told.

    share = travel^power · exp(exponent·(travel − 1))

A linear trim has the power 1 and the exponent 0. An equal-percentage trim has the power 0 and the exponent ln R.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import get_args

import casadi as ca
import numpy as np

from surgeline.commissioning.config_text import rounded
from surgeline_core.physics.model import Expression
from surgeline_core.physics.valves import capacity_share
from surgeline_core.schema.hardware import TrimName, TrimPoints, Valve
from surgeline_core.trace import Array

# The family's curve is linear between these travels.
TRAVELS = (0.02, 0.05, *(tenth / 10 for tenth in range(1, 11)))
# A trim fits a curve if their RMS difference is below this share of the curve's mean.
TOLERANCE = 0.04
_RANGEABILITIES = np.geomspace(5, 300, 25).tolist()


@dataclass(frozen=True)
class TrimVerdict:
    """What a run shows of one valve's trim. `found` is `configured` unless the run clearly says otherwise."""

    valve: str
    configured: TrimName | TrimPoints
    found: TrimName | TrimPoints
    is_determined: bool

    @property
    def key(self) -> str:
        """The trim's dotted key in a config."""
        return f"valves.{self.valve}.trim"

    @property
    def has_changed(self) -> bool:
        """Whether the config's trim is wrong."""
        return self.found != self.configured

    @property
    def written(self) -> str | list[list[float]]:
        """`found` as a config holds it."""
        return self.found if isinstance(self.found, str) else [list(point) for point in self.found]


def shape_keys(valve: str) -> tuple[str, str]:
    """Return the keys of the unknowns that stand for this valve's power and exponent. No config has them."""
    return f"valves.{valve}.trim.power", f"valves.{valve}.trim.exponent"


def _points(power: Expression, exponent: Expression) -> list[tuple[float, Expression]]:
    return [(0.0, 0.0), *((travel, travel**power * ca.exp(exponent * (travel - 1))) for travel in TRAVELS)]


def trim_with(valve: str, values: Mapping[str, Expression]) -> dict[str, Expression]:
    """Return the valve's trim by its dotted key, if `values` has its `shape_keys`. Otherwise the result is empty."""
    power, exponent = shape_keys(valve)
    return {f"valves.{valve}.trim": _points(values[power], values[exponent])} if power in values else {}


def _shares(valve: Valve, travels: Array) -> Array:
    return ca.DM(capacity_share(valve, ca.DM(travels))).full().ravel()


def nearest_shape(valve: Valve) -> tuple[float, float]:
    """Return the power and the exponent that come closest to the valve's trim."""
    # ln(share) = power·ln(travel) + exponent·(travel − 1), weighted by the share, so that errors count as flows
    travels = np.array(TRAVELS)
    shares = np.maximum(_shares(valve, travels), 1e-3)
    terms = np.column_stack([np.log(travels), travels - 1]) * shares[:, None]
    power, exponent = np.linalg.lstsq(terms, shares * np.log(shares), rcond=None)[0]
    return float(power), float(exponent)


def _difference(valve: Valve, travels: Array, shares: Array) -> float:
    """Return the RMS difference between the valve's trim, at its best capacity, and `shares`, over their mean."""
    own = _shares(valve, travels)
    scaled = own * (own @ shares) / max(float(own @ own), 1e-12)
    return float(np.sqrt(np.mean((scaled - shares) ** 2)) / shares.mean())


def _least_difference(trim: TrimName | TrimPoints, travels: Array, shares: Array) -> float:
    rangeabilities = _RANGEABILITIES if trim == "equal_percentage" else _RANGEABILITIES[:1]
    valves = (Valve().model_copy(update={"trim": trim, "rangeability": value}) for value in rangeabilities)
    return min(_difference(valve, travels, shares) for valve in valves)


def trim_for(
    power: float, exponent: float, configured: TrimName | TrimPoints, low: float, high: float
) -> TrimName | TrimPoints:
    """Return the trim that describes a curve of the family, between the travels `low` and `high`.

    That is the `configured` trim if it fits, or else the named one that fits best, or else the curve's own points.
    """
    knots, values = np.array(_points(power, exponent), float).T
    travels = np.linspace(low, high, 30)
    shares = np.interp(travels, knots, values)
    if _least_difference(configured, travels, shares) < TOLERANCE:
        return configured
    names: tuple[TrimName, ...] = get_args(TrimName)
    best = min(names, key=lambda name: _least_difference(name, travels, shares))
    if _least_difference(best, travels, shares) < TOLERANCE:
        return best
    rising = np.minimum(np.maximum.accumulate(values), 1.0)
    return tuple((float(travel), rounded(share, 3)) for travel, share in zip(knots, rising, strict=True))
