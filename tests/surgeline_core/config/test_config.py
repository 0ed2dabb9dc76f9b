"""A wrong config gets one message with the cause and the place."""

import re
import tomllib
from pathlib import Path

import pytest
import tomli_w
from hypothesis import given
from hypothesis import strategies as st

from surgeline.commissioning.starter_config import starter_config
from surgeline.commissioning.tag_form import tag_form
from surgeline.scenarios.scenario import load_scenario
from surgeline_core.config.document import Layer, flattened, shipped
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.plant_tags import plant_tags
from tests.support.examples import seeded

FIRST_FORMAT = Path(__file__).parent / "version_1"


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('[control]\nperoid = "5 ms"', r"rig.toml:3: control.peroid: .*'period'"),
        ('[control]\nperiod = "5 bar"', r"rig.toml:3: control.period: .*wrong kind of unit"),
        ("[control]\nperiod = 5", r"rig.toml:3: control.period: the unit is missing"),
        ('[control]\nperiod = "50 ms"', r"rig.toml:3: control.period: 50 ms is too long for this plant; use 20 ms"),
        ('[control]\nlaw = "pid"', r"rig.toml:3: control.law: .*'pi'"),
        ('[setpoints.discharge_pressure]\ninitial = "9 bar"', r"rig.toml:3: .*initial: must lie between min and max"),
        ('[parameters]\nplenum_volume = "-1 l"', r"rig.toml:3: parameters.plenum_volume: .*greater than 0"),
        ("[control]\nperiod = 5 ms", r"rig.toml: not valid TOML.*line 3.*double quotes"),
        ('period = "5 ms"', r"rig.toml:2: period: .*heading of its own table missing"),
        ("version = 2", r"this release reads version 1, not 2"),
    ],
)
def test_a_mistake_is_named_with_its_line(tmp_path, lines, message):
    (path := tmp_path / "rig.toml").write_text(f'extends = "gt2252"\n{lines}\n')
    with pytest.raises(BadInputError, match=message):
        load_config(str(path))


def test_protection_without_a_set_point_is_refused(tmp_path):
    (path := tmp_path / "rig.toml").write_text(tomli_w.dumps(load_config().document.table | {"setpoints": {}}))
    with pytest.raises(BadInputError, match=r"rig.toml:\d+: setpoints: protection needs at least one set point"):
        load_config(str(path))


def test_files_that_extend_each_other_are_refused(tmp_path):
    for name, other in ("ab", "ba"):
        (tmp_path / f"{name}.toml").write_text(f'extends = "{other}.toml"')
    with pytest.raises(BadInputError, match="circle"):
        load_config(str(tmp_path / "a.toml"))


def test_the_plant_and_the_controller_have_separate_parameters():
    config = load_config().with_settings({"plant.parameters.plenum_volume": "13 l"})
    volumes = [model.parameters.plenum_volume for model in (config.model, config.true_model)]
    assert volumes == pytest.approx([0.01, 0.013])


KEYS = sorted(flattened(load_config().document.table))
VALUES = st.sampled_from([0, -1, 1e308, True, "", "x", "0 s", "-1 bar", "1e-30 %", "1e9 rpm", [], [1], {}, {"a": 1}])


@seeded(300)
@given(st.sampled_from(KEYS), st.integers(0, 2), VALUES)
def test_any_value_at_any_key_is_taken_or_blamed(key, shortened, value):
    key = key.rsplit(".", shortened)[0]
    try:
        load_config("gt2252", [Layer.setting(key, value, "--set")])
    except BadInputError as error:
        assert "\n" not in str(error)
        assert str(error).startswith(("--set", "presets/gt2252.toml"))


@pytest.mark.parametrize("preset", shipped("presets"))
def test_the_starter_config_changes_nothing_and_each_line_of_it_can_be_used(tmp_path, preset):
    config = load_config(preset)
    (path := tmp_path / "rig.toml").write_text(text := starter_config(preset, config))
    assert load_config(str(path)).document.table == config.document.table
    path.write_text(re.sub(r"(?m)^# ", "", text))
    assert set(load_config(str(path)).tag_mappings) > {f"Sensors.{name}" for name in config.sensors}


@pytest.mark.parametrize("preset", shipped("presets"))
def test_the_tag_form_wires_all_of_the_emulator_in_its_own_units(tmp_path, preset):
    config = load_config(preset).with_settings({"inputs.oil.unit": "barg", "inputs.door.label": "XS1"})
    (base := tmp_path / "base.toml").write_text(f'extends = "{preset}"\ninputs = {{ oil.unit = "barg", door = {{}} }}')
    (path := tmp_path / "rig.toml").write_text(tag_form(str(base), config, path), encoding="utf-8")
    assert 'extends = "base.toml"' in path.read_text(encoding="utf-8")
    mapped = load_config(str(path))
    assert (list(mapped.sensors), list(mapped.inputs)) == (list(config.sensors), ["oil", "door"])
    tags = {tag.name: tag for tag in plant_tags(config)}
    for name, mapping in mapped.tag_mappings.items():
        assert (mapping.node, mapping.unit or "") == (f"nsu=urn:surgeline:plant;s={name}", tags[name].dimension.display)
    assert {f"Commands.{name}" for name in (*config.actuators, "heartbeat")} < set(mapped.tag_mappings)
    with pytest.raises(BadInputError, match="already"):
        tag_form(str(path), mapped)
    with pytest.raises(BadInputError, match="transport pubsub"):
        tag_form(preset, config.with_settings({"io.transport": "pubsub"}))


def test_files_of_format_version_1_still_mean_the_same():
    scenario = load_scenario(str(FIRST_FORMAT / "closure.toml"))
    assert scenario.config.tag_mappings["Commands.speed"].raw == (0, 27648)
    assert scenario.config.control.period == 0.01
    assert [(event.at, event.until, event.to) for event in scenario.events] == [(1, 3, pytest.approx(0.3))]
    assert [(e.low, e.after) for e in scenario.expectations] == [(0, 0), (pytest.approx(1.99e5), 5)]


def test_the_effective_config_survives_being_written_down():
    table = load_config("series_train").document.table
    assert tomllib.loads(tomli_w.dumps(table)) == table
