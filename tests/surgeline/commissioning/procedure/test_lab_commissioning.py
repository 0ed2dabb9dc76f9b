"""From a wrong data sheet to a verified config, on a rig that is not our model; and an abort in each stage."""

import pytest

from controller_service.recording.reader import Recording
from surgeline.commissioning.procedure import hardware_fit, sequence, summary
from surgeline.commissioning.procedure.plan import ThrottleKind
from surgeline.commissioning.procedure.station import Operator
from surgeline.commissioning.procedure.surge_line import surge_flow
from surgeline.hil.stand import AbortedError
from surgeline_core.units import RPM
from tests.support.lab_commissioning import LabPlant, LabRun
from tests.support.lab_rig import LabTrial, needs_lab_rig

pytestmark = needs_lab_rig
RIG = {"surge_shift": 1.15, "volume": 0.04, "drive_lag": 0.5, "dead_time": 0.15, "closing_time": 2.0}
DATA_SHEET = {
    "control.period": "20 ms",
    "parameters.plenum_volume": "20 l",
    "actuators.speed.lag": "0.75 s",
    "actuators.recycle_opening": {"dead_time": "0.05 s", "rate": "67 %/s"},
    "valves.throttle_opening.kvs": 8,
    "valves.recycle_opening.kvs": 37,
}


@pytest.fixture(scope="module")
def wrong_sheet(data_sheet):
    return data_sheet.with_settings(DATA_SHEET)


@pytest.fixture(scope="module")
def done(wrong_sheet, tmp_path_factory):
    run = LabRun(LabPlant(throttle=80.0, **RIG))
    assert run.run(wrong_sheet, tmp_path_factory.mktemp("state")).error is None
    return run


@pytest.fixture
def without_computing(done, monkeypatch):
    """The fit and the tuning of the whole run stand in, for tests of what the rig does in the later stages."""
    monkeypatch.setattr(hardware_fit, "fit_run", lambda *_: done.findings.identification)
    monkeypatch.setattr(sequence.proof, "tune", lambda *_: done.findings.tuning)


def test_the_hardware_is_measured(done):
    config = done.findings.measured_config
    valve, valves = config.actuators["recycle_opening"], config.model.hardware.valves
    assert (valve.rate, valve.fall_rate, valve.deadband) == pytest.approx((1.0, 0.5, 0.005), rel=0.1)
    assert valve.dead_time == pytest.approx(0.15, abs=0.02)
    assert config.actuators["speed"].lag == pytest.approx(0.5, rel=0.05)
    assert (valves["throttle_opening"].kvs, valves["recycle_opening"].kvs) == pytest.approx((16, 25), rel=0.06)
    assert config.model.parameters.plenum_volume == pytest.approx(0.04, rel=0.35)  # the model's gas is not hot
    assert ("throttle_opening.kvs", "8.0") in [row[:2] for row in summary.hardware_rows(done.findings)]


def test_the_surge_line_is_found_with_one_cycle_at_each_speed_and_none_elsewhere(done, wrong_sheet):
    config = done.findings.tuning.derivation.config
    assert config.model.parameters.map.surge_limit == "measured"
    for speed in (80e3 * RPM, 135e3 * RPM, 180e3 * RPM):
        assert surge_flow(config, speed) == pytest.approx(1.15 * surge_flow(wrong_sheet, speed), rel=0.05)
    assert len(done.cycles_by_speed) == 3
    assert max(done.cycles_by_speed) == 1
    assert done.other_cycles == 0


def test_it_ends_in_time_with_the_machine_stopped_and_the_throttle_put_back(done):
    assert done.plant.time < 12 * 60
    assert [done.plant.tags[name] for name in ("SC101", "FV101", "HV102")] == [0, 100, 80]


def test_the_config_holds_the_rig(done):
    trial = LabTrial(done.findings.tuning.derivation.config, **RIG)
    assert trial.margin.min() > 0, trial
    assert trial.margin[-1] <= 40, trial
    assert trial.closure_max <= 0.06, trial
    assert trial.end_rms <= 0.015, trial
    assert not trial.alarms


def closed_in(stage):
    """When to abort: as near to surge as the stage comes, or else at once."""
    return {
        "Stroke the valves": lambda tags: tags["ST101"] > 80e3 and tags["ZT101"] < 20,
        "Step the drive and the valves": lambda tags: tags["ZT102"] < 5 and tags["ZT101"] < 85,
        "Find the surge line": lambda tags: tags["ST101"] > 80e3 and tags["Truth.surge_margin"] < 2,
        "Verify": lambda tags: tags["ST101"] > 80e3 and tags["ZT102"] < 10,
    }.get(stage, lambda tags: True)


@pytest.mark.usefixtures("without_computing")
@pytest.mark.parametrize(
    "stage",
    ["Look", "Stroke the valves", "Step the drive and the valves", "Identify", "Find the surge line", "Tune", "Verify"],
)
def test_an_abort_in_each_stage_leaves_the_rig_safe(wrong_sheet, tmp_path, monkeypatch, stage):
    monkeypatch.setattr("surgeline.commissioning.procedure.plan.SPEED_COUNT", 1)
    run, is_due = LabRun(LabPlant(throttle=80.0, **RIG)), closed_in(stage)

    def interrupt(tags):
        run.interrupted |= run.findings.stage == stage and is_due(tags)

    run.plant.after_cycle = run.on_line = interrupt
    findings = run.run(wrong_sheet, tmp_path, surge_test=stage == "Find the surge line")
    tags = run.plant.tags
    assert (type(findings.error), findings.stage, findings.is_verified) == (AbortedError, stage, False)
    assert [tags[name] for name in ("SC101", "HV102", "Truth.surge_cycles")] == [0, 80, 0]
    assert tags["ST101"] < 5000
    assert tags["FV101"] == (0 if stage == "Look" else 100)
    assert "tuned_for" not in summary.config_table(findings, [])
    for path in findings.recordings:
        with Recording(path) as recording:
            assert recording.blocks


@pytest.mark.usefixtures("without_computing")
def test_a_hand_valve_is_asked_for_and_a_declined_surge_test_gives_a_wider_margin(wrong_sheet, tmp_path, monkeypatch):
    monkeypatch.setattr("surgeline.commissioning.procedure.plan.SPEED_COUNT", 1)
    run, questions = LabRun(LabPlant(throttle=50.0, **RIG)), []
    hand = {"to": 50.0, "rate": 0.0}

    def ask(question):
        questions.append(question)
        words = question.split()
        if question.startswith("Turn"):
            hand.update(to=float(words[4]), rate=1 / float(words[9]) if "evenly" in question else 0.5)
        else:
            hand["to"] = run.plant.tags["HV102"]

    def turn(tags):
        tags["HV102"] += min(max(hand["to"] - tags["HV102"], -hand["rate"]), hand["rate"])

    run.plant.before_cycle = turn
    operator = Operator(run.tell, ask, lambda: "\n" if run.plant.tags["HV102"] == hand["to"] else None)
    findings = run.run(wrong_sheet, tmp_path, throttle=ThrottleKind.BY_HAND, operator=operator)
    assert findings.error is None
    assert questions[0] == "Turn the throttle to 100 % open. Then press Enter."
    assert sum("Go ahead?" in question for question in questions) == 1
    assert not findings.approaches
    assert findings.measured_config.model.parameters.map.surge_limit == "published"
    assert findings.measured_config.protection.trip_line > 0.15
    assert "The surge line was not measured" in " ".join(summary.not_determined(findings))
    assert run.plant.tags["Truth.surge_cycles"] == 0


def test_the_speed_is_not_raised_where_the_open_valves_pass_too_little(wrong_sheet, tmp_path):
    run = LabRun(LabPlant(throttle=0.0, **RIG | {"blow_off_kvs": 12.0}))
    run.on_line = lambda tags: setattr(run, "interrupted", run.findings.stage == "Identify")
    findings = run.run(wrong_sheet, tmp_path, throttle=ThrottleKind.FIXED)
    assert "pass too little to go safely beyond" in findings.open_points[-1]
    assert (findings.stage, run.plant.tags["Truth.surge_cycles"]) == ("Identify", 0)


def test_a_hand_that_does_not_stop_ends_in_the_safe_action(wrong_sheet, tmp_path):
    run = LabRun(LabPlant(**RIG | {"blow_off_kvs": 6.0}))
    questions = []
    run.plant.before_cycle = lambda tags: tags.update(HV102=max(tags["HV102"] - 0.03 * bool(questions), 0))
    operator = Operator(run.tell, questions.append, lambda: None)
    findings = run.run(wrong_sheet, tmp_path, throttle=ThrottleKind.BY_HAND, operator=operator)
    assert "Stop turning" in questions[-1]
    assert "the surge margin fell below" in str(findings.error)
    assert "open it now" in run.lines[-3]
