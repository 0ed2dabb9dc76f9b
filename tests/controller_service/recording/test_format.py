import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from controller_service.recording import schema
from controller_service.recording.audit import read_audit
from controller_service.recording.past_values import History
from controller_service.recording.reader import is_recording, open_recording
from controller_service.recording.retained import retained_layers
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline.scenarios.virtual_recording import STARTED, record
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.tags import Quality
from tests.controller_service.recording.files import VERSION_1, execute
from tests.support.examples import seeded


@seeded(40)
@given(arrays(np.float64, array_shapes(min_dims=2, max_dims=2), elements=st.sampled_from([0.0, -0.0, np.nan, 0.1])))
def test_a_block_comes_back_bit_for_bit(rows):
    columns = np.arange(rows.shape[1])[::-1]
    decoded = schema.decode_block(len(rows), *schema.encode_block(rows), rows.shape[1], columns)
    assert decoded.tobytes() == rows.T[columns].tobytes()


def test_a_recording_holds_what_the_scan_did(eventful, eventful_scenario):
    expected = simulate(load_scenario(str(eventful_scenario))).trace
    with open_recording(eventful.parents[1]) as recording:
        trace = recording.trace()
        for name in ("Estimates.mass_flow", "Control.reference", "Tuning.pi.gain", "Control.mode"):
            np.testing.assert_array_equal(trace[name], expected[name])
        window = np.concatenate([part.time for part in recording.parts(["commands.SPEED"], 1.1, 2.3)])
        np.testing.assert_allclose(window, np.arange(220, 461) * 0.005)
        assert recording.trips == [trace.time[np.argmax(trace["Control.mode"] == 3)]]
        assert [e.new for e in recording.events() if e.name == "Control.mode"] == ["auto", "manual", "auto", "safe"]
        assert recording.config.control.mode == "auto"
    assert list(eventful.parent.iterdir()) == [eventful]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: execute(path, "PRAGMA user_version = 2"), "reads version 1, not 2"),
        (lambda path: execute(path, "PRAGMA application_id = 7"), "not a Surgeline recording"),
        (lambda path: execute(path, "DELETE FROM run"), "damaged"),
        (lambda path: execute(path, "UPDATE blocks SET checksum = 1 WHERE start = 1"), "1 s to 1.245 s are damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:50_000]), "damaged"),
        (lambda path: path.write_text("time,pressure\n"), "not a Surgeline recording"),
        (lambda path: path.unlink(), "No such file"),
    ],
)
def test_a_file_that_cannot_be_read_is_one_clear_error(own_copy, damage, message):
    damage(own_copy)
    with pytest.raises(BadInputError, match=message), open_recording(own_copy) as recording:
        recording.trace()


def test_version_1_of_every_stored_format_still_opens(tmp_path):
    state = Path(shutil.copytree(VERSION_1, tmp_path / "state"))
    assert is_recording(state)
    with open_recording(state) as recording:
        setpoint = recording.trace().shown("Setpoints.discharge_pressure")
        assert (len(setpoint), setpoint[0], setpoint[-1]) == (41, 2.0, pytest.approx(2.1))
        assert recording.config.model_name == "gt2252_paper"
    (entry,) = read_audit(state)
    assert (entry.time, entry.actor, entry.old, entry.new) == (STARTED + 0.1, "anna", "2 bar", "2.1 bar")
    config = load_config("gt2252")
    assert config.with_layers(*retained_layers(config, state)).setpoints["discharge_pressure"].initial == 2.1e5


def pages(state, tag, start, end, limit):
    found = []
    while not found or found[-1].resume_at:
        found += History(state).pages([tag], start, end, limit, found[-1].resume_at if found else None).values()
        assert 0 < len(found[-1].times) <= limit
    return np.concatenate([page.times for page in found]), np.concatenate([page.values for page in found])


def test_history_pages_through_several_runs_in_both_directions(eventful, tmp_path):
    state = Path(shutil.copytree(eventful.parents[1], tmp_path / "state"))
    later = record(load_scenario("gt2252/acceptance/throttle_closure", duration=0.5), state, STARTED + 100)
    schema.path_of(state, STARTED + 50).write_text("not a recording")
    with open_recording(eventful) as first, open_recording(later) as second:
        tag = first.tags["Commands.speed"]
        expected = np.concatenate([first.trace(after=11)[tag.name], second.trace()[tag.name]])
    times, values = pages(state, tag, STARTED + 11, np.inf, 77)
    np.testing.assert_array_equal(values, expected)
    np.testing.assert_array_equal(pages(state, tag, np.inf, STARTED + 11, 50)[0], times[::-1])
    assert not len(History(state, "wet_gas").pages([tag], 0, np.inf, 9)[tag.name].times)


def test_history_says_when_a_value_was_bad(eventful):
    with open_recording(eventful) as recording:
        tag = recording.tags["Sensors.speed"]

    def qualities(start, end):
        return set(History(eventful.parents[1]).pages([tag], STARTED + start, STARTED + end, 999)[tag.name].qualities)

    assert qualities(4.1, 4.4) == {Quality.BAD}
    assert qualities(5, 6) == {Quality.GOOD}
