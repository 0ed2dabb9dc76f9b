"""The manual's pictures. Each is drawn from a run of the preset `gt2252_lab`, in virtual time."""

from pathlib import Path

import matplotlib

from doc_tools.pictures.closure import closure_picture, map_picture
from doc_tools.pictures.modes import modes_picture
from doc_tools.pictures.rig import rig_picture
from doc_tools.pictures.style import STYLE
from surgeline.scenarios.result import Result
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.config.document import Layer


def _run(scenario: str, *settings: str) -> Result:
    return simulate(load_scenario(scenario, [Layer.assignment(setting) for setting in settings]))


def draw_all(folder: Path) -> None:
    """Run the scenarios, and write each picture into `folder` as SVG."""
    protected = _run("gt2252_lab/closure")
    unprotected = _run("gt2252_lab/closure", "protection.enabled=false")
    through_modes = _run(str(Path(__file__).with_name("modes.toml")))
    if failed := [run.scenario.name for run in (protected, through_modes) if run.outcome != "passed"]:
        raise RuntimeError(f"the pictures would show runs that failed: {', '.join(failed)}")
    with matplotlib.rc_context(STYLE):
        pictures = {
            "rig": rig_picture(protected),
            "map": map_picture(protected),
            "closure": closure_picture(protected, unprotected),
            "modes": modes_picture(through_modes),
        }
        for name, figure in pictures.items():
            figure.savefig(folder / f"{name}.svg", metadata={"Date": None, "Creator": None})
