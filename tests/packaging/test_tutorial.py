"""The tutorial's commands, run as its page has them. Only the emulator's port and the patience of the link differ."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest

from surgeline.commissioning.data_sheet_form import data_sheet_form
from surgeline_core.config.document import flattened
from surgeline_core.config.load import load_config
from tests.support.paths import ROOT
from tests.support.patience import wait
from tests.support.running import PATIENT, flags, free_endpoint, invoke_json

BLOCKS = re.findall(r"(?s)```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"))
FILLED_FORM = (ROOT / "examples/tutorial/sheet.toml").read_text(encoding="utf-8")
pytestmark = pytest.mark.live


def added_flags(line, endpoint):
    # Priority stays on: where it is granted, a second test beside this one cannot spoil the run.
    patient = PATIENT | {"realtime.enabled": True, "io.max_command_age": "2 s", "supervision.max_command_delay": "1 s"}
    return {
        "plant": ["--endpoint", endpoint, *flags(patient)],
        "check": ["--plant", endpoint, *flags(patient)],
        "commission": ["--state-dir", "rehearsal"],
        "hil": ["--plant", endpoint, "--max-stall", "2s", *flags(patient)],
    }.get(shlex.split(line)[1], [])


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """Follow the page. Gives the working folder, the commands that ran, and what each printed."""
    folder, endpoint, printed = tmp_path_factory.mktemp("clone"), free_endpoint(), {}
    shutil.copytree(ROOT / "examples", folder / "examples")
    path = {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}
    options = {"env": os.environ | path, "encoding": "utf-8", "stderr": subprocess.STDOUT}
    with ExitStack() as stack:
        for language, text in BLOCKS:
            if text.startswith("[plant]"):
                with (folder / "rig.toml").open("a", encoding="utf-8") as rig:
                    rig.write(text)
                (folder / "rehearsed.html").write_text("mine")
            for line in text.splitlines() if language == "sh" else ():
                words = shlex.split(line) + added_flags(line, endpoint)
                if words[0] == "cd":
                    folder /= words[1]
                elif words[1] == "plant":
                    log = folder / "plant.log"
                    output = stack.enter_context(log.open("w"))
                    plant = stack.enter_context(subprocess.Popen(words, cwd=folder, stdout=output, **options))
                    stack.callback(plant.terminate)
                    wait(lambda log=log: "plant ready" in log.read_text())
                elif words[0] not in ("make", "source"):  # the demo has its own tests
                    done = subprocess.run(words, cwd=folder, stdout=subprocess.PIPE, timeout=600, **options)
                    assert done.returncode == 0, f"{line}\n{done.stdout}"
                    printed[words[1]] = done.stdout
    return SimpleNamespace(folder=folder, printed=printed)


def test_it_ends_in_a_passed_run_and_prints_what_the_page_shows(tutorial):
    assert {"fit-map", "init", "tune", "check", "commission", "hil"} <= set(tutorial.printed)
    everything = "".join(tutorial.printed.values())
    assert [text for language, text in BLOCKS if language == "text" and text.strip() not in everything] == []
    assert re.findall(r"(?m)^(?:caution|warning|hint|note|FAIL).*", everything) == []
    assert re.findall(r'"event": "(A rehearsal|[^"]*)[^"]*", "level": "warning"', everything) == ["A rehearsal"]
    assert "wait 2.37 s, and slow the shaft at 17500 rpm/s" in tutorial.printed["tune"]
    assert "warning" not in (tutorial.folder / "plant.log").read_text()


def test_the_filled_form_has_only_lines_of_the_form_and_those_that_the_page_shows(tutorial):
    mapped = str(tutorial.folder / "mapped.toml")
    form = tomllib.loads(re.sub(r"(?m)^# ", "", data_sheet_form(mapped, load_config(mapped))))
    assert set(flattened(tomllib.loads(FILLED_FORM))) < set(flattened(form))
    excerpt = next(text for language, text in BLOCKS if language == "toml")
    assert set(excerpt.splitlines()) < set(FILLED_FORM.splitlines())


def test_the_rehearsal_finds_the_true_hardware_and_overwrites_nothing(tutorial, tmp_path):
    folder = shutil.copytree(tutorial.folder, tmp_path / "moved")
    assert (folder / "rehearsed.html").read_text() == "mine"
    assert "Measured surge point" in (folder / "rehearsed-2.html").read_text(encoding="utf-8")
    assert "Rehearsed on the emulator." in (folder / "rehearsed.toml").read_text(encoding="utf-8")
    config = load_config(str(folder / "rehearsed.toml"))
    assert {Path(layer.source).parent for layer in config.document.layers if not layer.is_shipped} == {folder}
    assert config.model.hardware.valves["recycle_opening"].kvs == pytest.approx(26, rel=0.02)
    assert config.model.parameters.plenum_volume == pytest.approx(0.05, rel=0.02)
    assert config.model.parameters.map.surge_limit == "measured"
    (caution,) = invoke_json("check", folder / "rehearsed.toml", status=0)[1]["cautions"]
    assert "measured on the emulator" in caution


def test_identify_finds_the_same_in_the_rehearsals_first_recording(tutorial):
    recording = min((tutorial.folder / "rehearsal/recordings").glob("*.sqlite"))
    found = invoke_json("identify", recording, "--config", tutorial.folder / "sheet.toml", status=0)[1]
    assert found["trims"]["recycle_opening"] == "linear"
    assert found["parameters"]["recycle_opening.kvs"]["value"] == pytest.approx(26, rel=0.02)
