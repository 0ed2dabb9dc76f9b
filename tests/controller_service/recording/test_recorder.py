import asyncio
import json
import time

import numpy as np
import pytest

from controller_service.exchange.events import Event
from controller_service.recording import audit, recorder, schema
from controller_service.recording.audit import append_audit, read_audit
from controller_service.recording.reader import is_recording, open_recording
from controller_service.recording.recorder import serve_recorder
from controller_service.recording.retained import retained_layers, retained_path
from controller_service.recording.writer import RecordingWriter
from surgeline.scenarios.virtual_recording import STARTED
from surgeline_core.config.document import Layer
from surgeline_core.config.load import load_config

SETPOINT, ALARM = "Setpoints.discharge_pressure", "Alarms.recorder_failed"


def serve(station, story, **run):
    async def main():
        async with serve_recorder(station.new_hub(**run)):
            await story()
            station.hub.poll()

    asyncio.run(main())


def stored(station):
    with open_recording(station.state_dir) as recording:
        return [(stretch.first_scan, stretch.first_scan + stretch.scans) for stretch in recording.stretches]


def restored(station, *layers):
    config = load_config("gt2252", layers)
    return config.with_layers(*retained_layers(config, station.state_dir))


def test_a_change_is_recorded_audited_and_retained(station):
    async def story():
        await station.ask(SETPOINT, 2.25e5, "anna (HTTP ::1)")
        await station.ask("Tuning.pi.integral_time", 0.07)
        await station.ask("Manual.speed", 1e4, "bert\n\ud800")

    serve(station, story)
    assert stored(station) == [(0, station.scans)]
    entries = list(read_audit(station.state_dir))
    assert [(e.actor, e.name, e.text[:7]) for e in entries] == [
        ("anna (HTTP ::1)", SETPOINT, "accepte"),
        ("anna", "Tuning.pi.integral_time", "accepte"),
        ("bert\n?", "Manual.speed", "refused"),
    ]
    assert (entries[0].old, entries[0].new) == ("2 bar", "2.25 bar")
    with open_recording(station.state_dir) as recording:
        assert [e.actor for e in recording.events() if e.kind == "change"] == [e.actor for e in entries]
    config = restored(station)
    assert config.setpoints["discharge_pressure"].initial == 2.25e5
    assert config.laws["pi"]["integral_time"] == "0.07 s"


def test_a_demo_retains_nothing(station):
    serve(station, lambda: station.ask(SETPOINT, 2.25e5), demo=True)
    assert retained_layers(load_config("gt2252"), station.state_dir) == []


def test_a_retained_value_gives_way_to_flags_edits_and_limits(station):
    async def story():
        await station.ask(SETPOINT, 2.5e5)
        await station.ask("Tuning.pi.integral_time", 0.07)

    serve(station, story)
    for layer, expected in (
        (Layer.assignment("setpoints.discharge_pressure.initial=2.0 bar"), 2.0e5),
        (Layer.setting("setpoints.discharge_pressure.initial", "1.9 bar", "rig.toml"), 1.9e5),
        (Layer.setting("setpoints.discharge_pressure.max", "2.4 bar", "rig.toml"), 2.0e5),
    ):
        config = restored(station, layer)
        assert config.setpoints["discharge_pressure"].initial == pytest.approx(expected)
        assert config.laws["pi"]["integral_time"] == "0.07 s"


@pytest.mark.parametrize("text", ["", '{"version": 1, "tags": [3]}', '{"version": 2, "tags": {}}', "[" * 99_999])
def test_an_unreadable_retained_file_is_ignored_and_set_aside(station, text):
    path = retained_path(station.controller.config, station.state_dir)
    path.parent.mkdir()
    path.write_text(text)
    assert retained_layers(station.controller.config, station.state_dir) == []
    serve(station, lambda: station.ask(SETPOINT, 2.25e5))
    assert path.with_suffix(".unreadable").read_text() == text
    assert json.loads(path.read_text())["tags"][SETPOINT] == {"value": "2.25 bar", "configured": "2.0 bar"}


def test_a_restarted_recorder_stores_what_its_predecessor_had_only_read(station):
    serve(station, lambda: station.ask(SETPOINT, 2.25e5))
    doomed = station.new_hub()
    station.controller.request("Control.mode", 3)
    station.scan(40)
    doomed.poll()
    station.scan(40)
    serve(station, lambda: asyncio.sleep(0), restarts=1)
    assert stored(station) == [(0, station.scans)]
    with open_recording(station.state_dir) as recording:
        assert [event.new for event in recording.events() if event.name == "Control.mode"] == ["auto", "safe"]
        assert len(recording.trips) == 1
    assert restored(station).setpoints["discharge_pressure"].initial == 2.25e5


@pytest.mark.parametrize(("backlog", "stretches"), [(16e6, 1), (20e3, 2)])
def test_a_full_disk_raises_the_alarm_and_recording_resumes(station, monkeypatch, backlog, stretches):
    connect, full = schema.connect_for_writing, [True]

    def on_a_small_disk(path):
        db = connect(path)
        db.execute(f"PRAGMA max_page_count = {3 if full else 10**6}")
        return db

    async def story():
        await station.until(lambda: station.hub.alarms[ALARM].active)
        station.scan(50)
        station.hub.poll()
        station.scan(5)
        station.hub.poll()
        full.clear()
        await station.until(lambda: not station.hub.alarms[ALARM].active)

    monkeypatch.setattr(schema, "connect_for_writing", on_a_small_disk)
    monkeypatch.setattr(recorder, "BACKLOG_BYTES", backlog)
    serve(station, story)
    assert len(stored(station)) >= stretches
    assert (stored(station) == [(0, station.scans)]) == (stretches == 1)
    assert station.controller.modes.mode.name == "AUTO"


def test_an_audit_entry_waits_until_it_can_be_written(station):
    obstacle = audit.audit_path(station.state_dir)
    obstacle.mkdir(parents=True)

    async def story():
        await station.ask(SETPOINT, 2.25e5)
        await station.until(lambda: station.hub.alarms[ALARM].active)
        obstacle.rmdir()

    serve(station, story)
    assert [entry.new for entry in read_audit(station.state_dir)] == ["2.25 bar"]


def test_a_recording_that_is_removed_under_the_recorder_begins_again(station):
    config, layout = station.controller.config, station.controller.layout
    writer, rows = RecordingWriter(config, layout, station.state_dir, STARTED), np.zeros((5, len(layout.tags)))
    writer.add_scans(0, rows)
    writer.path.unlink()
    assert not is_recording(station.state_dir)
    writer.add_scans(5, rows)
    assert stored(station) == [(5, 10)]
    writer.close()


def test_the_audit_trail_survives_a_torn_line_and_is_bounded(tmp_path, monkeypatch):
    def add(number):
        append_audit(tmp_path, [Event(time.time(), "change", SETPOINT, "accepted", new=str(number))])

    add(0)
    with audit.audit_path(tmp_path).open("a") as file:
        file.write('{"version": 1, "wh')
    add(1)
    assert [entry.new for entry in read_audit(tmp_path)] == ["0", "1"]
    monkeypatch.setattr(audit, "FILE_BYTES", 1)
    monkeypatch.setattr(audit, "FILES_KEPT", 3)
    for number in range(2, 9):
        add(number)
    assert [entry.new for entry in read_audit(tmp_path)] == ["5", "6", "7", "8"]
