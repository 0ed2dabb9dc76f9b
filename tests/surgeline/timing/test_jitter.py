"""What `jitter` reports. How good the figures are is for the benchmarks to say."""

import csv
import json

import pytest

from surgeline import Bench
from surgeline.timing.measurement import Limits, sweep
from surgeline_core.config.load import load_config
from tests.support.running import PATIENT, flags, surgeline

pytestmark = pytest.mark.live


@pytest.mark.parametrize(("transport", "load"), [("client-server", "scada"), ("pubsub", "none")])
def test_an_injected_stall_shows_and_fails_a_limit(tmp_path, transport, load):
    arguments = ["--transport", transport, "--load", load, "--load-size", 2, "--duration", "3s", "--stall", "100ms"]
    files = ["--out", "scans.csv", "--report", "timing.html", "--json"]
    done = surgeline("jitter", *arguments, "--max-missed", "0.1%", *files, *flags(PATIENT), cwd=tmp_path)
    assert done.returncode == 1, done.stderr
    run = json.loads(done.stdout)
    assert run["period_us"] == 5000
    assert run["missed"] >= 18
    assert run["spin_us"] == 100
    assert 0 < run["cpu_share"] < 1
    assert run["scans"] + run["missed"] == pytest.approx(600, rel=0.25)
    for span in ("lateness_us", "latency_us"):
        assert 0 <= run[span]["p50"] <= run[span]["p99"] <= run[span]["p999"] <= run[span]["max"]
    assert run["lateness_us"]["max"] > 90_000
    assert run["emulator"]["steps"] > 3000
    with (tmp_path / "scans.csv").open(encoding="utf-8-sig") as file:
        timed = [row for row in csv.DictReader(file) if row["Scan.timed"] in ("1", "true")]
    assert sum(int(row["Scan.elapsed"]) - 1 for row in timed) == run["missed"]
    assert "realtime.enabled is false" in (tmp_path / "timing.html").read_text(encoding="utf-8")


def test_a_given_plant_is_only_read(tmp_path):
    with Bench(mode=None, settings=PATIENT) as plant:
        before = plant.read("Commands.speed")
        done = surgeline("jitter", "--plant", plant.plant_endpoint, "--duration", "1s", *flags(PATIENT), cwd=tmp_path)
        assert (plant.read("Commands.speed"), plant.read("Commands.heartbeat")) == (before, 0)
    assert done.returncode == 0
    assert "shadow" in done.stdout
    assert "% of a core, with a spin from 100 µs before each deadline" in done.stdout


def test_the_sweep_stops_at_the_first_period_that_is_not_held():
    runs = sweep(load_config(), Limits(), lambda config: {"missed_share": 0.5 * (config.control.period < 1e-3)})
    assert [run["holds"] for run in runs] == [True, True, True, False]
