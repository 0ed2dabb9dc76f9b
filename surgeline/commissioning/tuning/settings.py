"""Formatting derived values as the text that a config holds."""

from surgeline.commissioning.config_text import rounded
from surgeline_core.units import FRACTION, TIME, Dimension

Settings = dict[str, object]  # config values by dotted key


def quantity(value: float, dimension: Dimension, digits: int = 3) -> str:
    """Format an SI value in its dimension's display unit, rounded to `digits` significant digits."""
    return f"{rounded(value / dimension.scale, digits):g} {dimension.display}".rstrip()


def seconds(value: float) -> str:
    """Format a time in s, to three significant digits."""
    return quantity(value, TIME)


def percent(value: float) -> str:
    """Format a share of 1 in per cent, to three significant digits."""
    return quantity(value, FRACTION)
