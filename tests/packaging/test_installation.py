"""The wheel, away from the checkout, and a plant and a law from somebody else's package."""

import json
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import zipfile

import pytest

from tests.support.paths import ROOT
from tests.support.running import PATIENT, flags, free_addresses, surgeline


@pytest.mark.live
def test_the_demo_runs_from_the_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site := tmp_path / "site")
    # The wheel comes first on the path, and the dependencies are those of this environment.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(site), sysconfig.get_path("purelib")])}
    here = {"cwd": tmp_path, "env": environment, "capture_output": True, "text": True}
    where = "from surgeline_core.config.document import shipped; print(shipped('presets')['gt2252'])"
    assert subprocess.run([sys.executable, "-c", where], **here).stdout.startswith(str(site))
    assert (site / "controller_service/web/static/index.html").is_file()
    demo = ["demo", "--duration", "1s", "--json", *free_addresses(), *flags(PATIENT)]
    done = subprocess.run([sys.executable, "-m", "surgeline", *demo], **here)
    assert done.returncode == 0, done.stderr
    values = json.loads(done.stdout)["values"]
    assert values["Truth.discharge_pressure"] == pytest.approx(values["Setpoints.discharge_pressure"], abs=0.05)


def test_the_package_in_the_manual_adds_a_plant_and_a_law(tmp_path, monkeypatch):
    manual = (ROOT / "docs/how-to/extending.md").read_text(encoding="utf-8")
    for name, text in re.findall(r"```\w+\n# (\S+)\n(.*?)```", manual, re.DOTALL):
        (tmp_path / name).write_text(text, encoding="utf-8")
    # What pip would write for it.
    groups = tomllib.loads((tmp_path / "pyproject.toml").read_text())["project"]["entry-points"]
    (info := tmp_path / "my_rig-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: my-rig\nVersion: 1.0\n")
    lines = [f"[{group}]\n{name} = {target}\n" for group, entries in groups.items() for name, target in entries.items()]
    (info / "entry_points.txt").write_text("".join(lines))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    done = surgeline("simulate", "step.toml", "--out", "run.csv", cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "step with integral: passed" in done.stdout
    assert "Estimates.leak_opening [%]" in (tmp_path / "run.csv").read_text(encoding="utf-8")
