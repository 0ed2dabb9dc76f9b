"""The names that programs import, and the pytest fixture."""

import subprocess
import sys

import pytest

from surgeline import BadInputError, Bench, RefusedError
from tests.support.paths import ROOT
from tests.support.running import PATIENT

pytestmark = pytest.mark.live


def test_a_bench_reads_writes_waits_and_explains():
    with Bench(settings=PATIENT, initial={"Setpoints.discharge_pressure": 1.8}) as bench:
        assert (bench.read("Control.mode"), bench.read("Control.law")) == ("auto", "gain_scheduling")
        assert bench.read("Truth.discharge_pressure") == pytest.approx(1.8, abs=0.02)
        bench.write("Control.law", "pi")
        bench.write("Setpoints.discharge_pressure", "1 barg")
        bench.wait_for("Truth.discharge_pressure", "2.013 bar", within="10 mbar", hold=0.2, timeout=60)
        with pytest.raises(RefusedError, match="need manual mode"):
            bench.write("Manual.speed", 100_000)
        with pytest.raises(BadInputError, match="outside the range"):
            bench.write("Setpoints.discharge_pressure", 9)
        with pytest.raises(BadInputError, match=r"Truth\.speed"):
            bench.read("Truth.sped")
        with pytest.raises(TimeoutError, match="it is auto"):
            bench.wait_for("Control.mode", "safe", timeout=0.1)
        bench.write("Control.stop")
        bench.wait_for("Control.sequence", "stopped", timeout=60)
    with pytest.raises(BadInputError, match="not running"):
        bench.read("Control.mode")


def test_the_fixture_works_in_a_users_own_project(tmp_path):
    example = (ROOT / "examples/test_throttle.py").read_text()
    patient = PATIENT | {"realtime.enabled": True}
    (tmp_path / "test_mine.py").write_text(example.replace('"gt2252",', f'"gt2252", settings={patient},'))
    done = subprocess.run([sys.executable, "-m", "pytest", "--strict-markers"], cwd=tmp_path, capture_output=True)
    assert b"1 passed" in done.stdout, done.stdout.decode()
