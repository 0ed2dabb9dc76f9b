"""A measured margin that is unknown for a while, in exports and reports."""

import json
import re

import numpy as np
import pytest
from scipy.io import loadmat

from surgeline.scenarios.virtual_recording import record
from tests.controller_service.recording.files import read_csv
from tests.support.hardware import FLOW_ELEMENT
from tests.support.running import invoke, invoke_json, scenario


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    events = [(0.5, "Faults.flow_dp.bad_status", True)]
    run = scenario("gt2252/acceptance/throttle_closure", FLOW_ELEMENT, duration=1, events=events)
    return record(run, tmp_path_factory.mktemp("state"))


def test_both_exports_hold_nan_only_while_it_is_unknown(recording, tmp_path):
    for name in ("run.csv", "run.mat"):
        invoke("export", recording, "--out", tmp_path / name, status=0)
    margin = np.array([float(row["Protection.measured_margin [%]"]) for row in read_csv(tmp_path / "run.csv")])
    assert np.isfinite(margin[10:100]).all()
    assert np.isnan(margin[110:]).all()
    mat = loadmat(tmp_path / "run.mat", simplify_cells=True)
    np.testing.assert_allclose(mat["Protection"]["measured_margin"], margin, rtol=1e-10)


def test_the_report_plots_it_and_prints_no_nan(recording, tmp_path):
    summary = invoke("report", recording, "--report", tmp_path / "run.html", "--json", status=0).stdout
    json.loads(summary, parse_constant=pytest.fail)
    html = (tmp_path / "run.html").read_text("utf-8")
    assert not re.search(r"(?i)\bnan\b", re.sub(r"(?s)<script.*?</script>", "", html))
    figures = re.findall(r"(?s)<script>draw\((.*?)</script>", html)
    (margin,) = (figure for figure in figures if "Surge margin [%]" in figure)
    assert '"measured"' in margin
    assert any("Flow dp [mbar]" in figure for figure in figures)


def test_it_replays_exactly(recording):
    assert invoke_json("replay", recording, status=0)[1]["reproduced"]
