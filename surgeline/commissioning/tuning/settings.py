"""Derived values, as a config writes them."""

from surgeline.commissioning.config_text import rounded
from surgeline_core.units import FRACTION, TIME, Dimension

Settings = dict[str, object]  # by dotted key


def quantity(value: float, dimension: Dimension, digits: int = 3) -> str:
    return f"{rounded(value / dimension.scale, digits):g} {dimension.display}".rstrip()


def seconds(value: float) -> str:
    return quantity(value, TIME)


def percent(value: float) -> str:
    return quantity(value, FRACTION)
