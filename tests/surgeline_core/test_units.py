"""Quantities as people write them."""

import math
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from surgeline_core.units import (
    COMMON_CONVERSIONS,
    DIFFERENTIAL_PRESSURE,
    FRACTION,
    MASS_FLOW,
    PRESSURE,
    SPEED,
    TEMPERATURE,
    TIME,
    TORQUE,
    Dimension,
    conversion_by_pint,
    parse_quantity,
)
from tests.support.examples import seeded


@pytest.mark.parametrize(
    ("text", "dimension", "si"),
    [
        ("2.5 bar", PRESSURE, 2.5e5),
        ("1,5 bar", PRESSURE, 1.5e5),
        ("1 barg", PRESSURE, 201325),
        ("14.5 psi", PRESSURE, 99973.98),
        ("0 psig", PRESSURE, 101325),
        ("200kPa", PRESSURE, 2e5),
        ("500 mmH2O", DIFFERENTIAL_PRESSURE, 4903.325),
        ("20 inH2O", DIFFERENTIAL_PRESSURE, 4981.778),
        ("50 mbarg", DIFFERENTIAL_PRESSURE, 5000),
        ("190 000 rpm", SPEED, 190000 * math.pi / 30),
        ("50 Hz", SPEED, 100 * math.pi),
        ("20 °C", TEMPERATURE, 293.15),
        ("60 lb/min", MASS_FLOW, 0.45359237),
        ("5ms", TIME, 0.005),
        ("250 µs", TIME, 250e-6),
        ("30 %", FRACTION, 0.3),
        ("12 Nm", TORQUE, 12),
    ],
)
def test_quantities(text, dimension, si):
    assert parse_quantity(text, dimension) == pytest.approx(si)


def test_a_difference_has_no_offset():
    assert parse_quantity("1 barg", PRESSURE, difference=True) == 1e5


@pytest.mark.parametrize(
    ("written", "cause"),
    [
        (2.0, "the unit is missing"),
        ("2 kg", "wrong kind of unit"),
        ("2 bra", "not a known unit"),
        ("1,250 bar", "ambiguous"),
        ("nan bar", "not a finite"),
        ("1e999 bar", "not finite"),
        ("2 bar**9**9**9", "not a known unit"),
        (True, "expected a quantity"),
    ],
)
def test_nothing_is_guessed(written, cause):
    with pytest.raises(ValueError, match=cause):
        parse_quantity(written, PRESSURE)


@seeded(400)
@given(st.text("0123456789.,e+- barpsikPMg/*^()%°_", max_size=16) | st.text(max_size=8))
def test_any_text_gives_a_finite_value_or_a_plain_error(text):
    try:
        assert math.isfinite(parse_quantity(text, PRESSURE))
    except ValueError as error:
        assert str(error)


def test_the_common_conversions_are_those_of_pint():
    assert {
        key: conversion_by_pint(key[0], Dimension(key[1], "?"), "") for key in COMMON_CONVERSIONS
    } == COMMON_CONVERSIONS


def test_no_preset_needs_pint():
    program = """
import sys
from controller_service.laws.catalog import law_catalog
from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config
for preset in shipped("presets"):
    law_catalog(load_config(preset))
print("pint" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stdout == "False\n"
