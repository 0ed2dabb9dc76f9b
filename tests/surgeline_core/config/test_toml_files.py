"""Configs and scenarios as people save them."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from surgeline.scenarios.scenario import load_scenario
from surgeline_core.config.document import MAX_BYTES
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from tests.support.examples import seeded

CONFIG = """# Prüfstand, 20 °C
extends = "gt2252"
[control]
law = "pi"
mode = "manual"
[parameters]
plenum_volume = "0.0125 m³"
"""
SCENARIO = """config = "rig.toml"
duration = "1.5 s"
[[event]]
at = "0.25 s"
tag = "Disturbances.throttle_opening"
to = "62.5 %"
"""
HABITS = [
    ("\n", "\r\n"),
    (" = ", "\t=\xa0"),
    ('"pi"', "“PI”"),
    ('"manual"', '"Manual"'),
    ("[control]", "[CONTROL]"),
    ("plenum_volume", "Plenum_Volume"),
    ("Disturbances.throttle", "disturbances.Throttle"),
    ("0.0125", "0,0125"),
    ("62.5", "62,5"),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("toml")


@seeded(30)
@given(st.sets(st.sampled_from(HABITS)), st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
def test_any_way_of_saving_gives_the_same_scenario(folder, habits, encoding):
    for name, text in (("rig.toml", CONFIG), ("test.toml", SCENARIO)):
        for habit in sorted(habits):
            text = text.replace(*habit)
        (folder / name).write_bytes(text.encode(encoding))
    scenario = load_scenario(str(folder / "test.toml"))
    config, (event,) = scenario.config, scenario.events
    assert (config.control.law, config.control.mode, config.model.parameters.plenum_volume) == ("pi", "manual", 0.0125)
    assert (event.tag.name, event.at, event.to) == ("Disturbances.throttle_opening", 0.25, 0.625)


@seeded(100)
@given(st.integers(0, len(SCENARIO)), st.text("[]{}\"'=.,#\n\\ 0e-x", max_size=4), st.integers(0, 12))
def test_a_damaged_scenario_loads_or_names_its_file(folder, place, inserted, removed):
    (folder / "rig.toml").write_text(CONFIG, "utf-8")
    (folder / "test.toml").write_text(SCENARIO[:place] + inserted + SCENARIO[place + removed :])
    try:
        assert load_scenario(str(folder / "test.toml")).duration > 0
    except BadInputError as error:
        assert str(folder) in str(error)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a = " + "[" * 5000, "limit of 32 levels"),
        ("a = " + "{b = " * 40 + "1" + "}" * 40, "limit of 32 levels"),
        ("a." * 100_000 + "a = 1", "limit of 32 levels"),
        ("#" * (MAX_BYTES + 1), "limit of 4 MiB"),
        ('extends = "bad.toml"', "in a circle"),
        ('extends = "C:\\Users\\rig.toml"', "write a path with /"),
        ("[control]\nperiod = 5 ms", "line 2.*need double quotes"),
        ('extends = "gt2252"\nactuators.speed.max = "180,000 rpm"', ":2: actuators.speed.max: .* is ambiguous"),
        ('extends = "gt2252"\ncontrol.period = 5', ":2: control.period: the unit is missing"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_name_the_cause(folder, text, message):
    (folder / "bad.toml").write_text(text)
    with pytest.raises(BadInputError, match=message):
        load_config(str(folder / "bad.toml"))
