"""One run of a sweep. Each is run from the text of a scenario file, so that file reproduces it exactly."""

import math
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import tomli_w

from surgeline.scenarios.expectations import Verdict
from surgeline.scenarios.measures import Figure
from surgeline.scenarios.result import Outcome, Result
from surgeline.scenarios.scenario import Scenario, load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline.scenarios.sweep.ranges import Range, shares
from surgeline_core.config.document import FORMAT_VERSION, Table, flattened, shipped
from surgeline_core.config.load import DEFAULT_CONFIG
from surgeline_core.errors import BadInputError, SurgelineError


@dataclass(frozen=True)
class Case:
    """The input of one run."""

    number: int  # from 1
    seed: int
    values: dict[str, float]  # by the key of each range, in its unit
    text: str  # the scenario file


@dataclass(frozen=True)
class Finding:
    """The result of one run. It has no trace, so that a long sweep needs little memory."""

    case: Case
    verdicts: list[Verdict] = field(default_factory=list)
    measures: dict[str, Figure] = field(default_factory=dict)
    surge_cycles: int = 0
    alarms: list[str] = field(default_factory=list)
    error: str | None = None  # why the run could not start or finish

    @property
    def problem(self) -> str | None:
        """Why the run failed: its error, or its first failed verdict. None if it did not fail."""
        failed = next((verdict for verdict in self.verdicts if verdict.passed is False), None)
        return self.error or (f"{failed.expectation}: {failed.found}" if failed else None)

    @property
    def outcome(self) -> Outcome:
        """ "failed", "passed", or "incomplete" if a check could not be evaluated."""
        if self.problem:
            return "failed"
        return "passed" if all(verdict.passed for verdict in self.verdicts) else "incomplete"

    @property
    def least_margin(self) -> float:
        """The least surge margin of any machine, as a share of 1. It is infinite if none is known."""
        margins = (figure.value for name, figure in self.measures.items() if name.startswith("least_surge_margin"))
        return min((margin for margin in margins if not math.isnan(margin)), default=math.inf)


def _base_table(scenario: Scenario) -> Table:
    """The scenario's file, with the command line's settings written into it and its config path made absolute."""
    source = scenario.document.layers[0]
    table = {"version": FORMAT_VERSION, **source.table}
    flags = [layer for layer in scenario.config.document.layers if layer.source.startswith("--")]
    settings = flattened(table.get("set", {}))
    for flag in flags:
        settings |= flattened(flag.table)
    table["set"] = settings | {"control.law": scenario.config.control.law}
    table["initial"] = {k: v for k, v in flattened(table.get("initial", {})).items() if k.lower() != "control.law"}
    if (config := table.get("config", DEFAULT_CONFIG)) not in shipped("presets"):
        table["config"] = str((Path(source.source).parent / config).resolve())
    table["duration"] = f"{scenario.duration!r} s"
    has_late_event = any(event.at > scenario.duration for event in scenario.events)
    has_late_expectation = any(max(e.after, e.needs_until) > scenario.duration for e in scenario.expectations)
    if has_late_event or has_late_expectation:
        raise BadInputError(f"--duration: {scenario.name} has events or expectations later than that")
    return table


def cases(scenario: Scenario, ranges: Sequence[Range], count: int) -> Iterator[Case]:
    """Yield `count` cases that cover the ranges.

    The seeds count up from the scenario's own. If a range of seeds is given, they cycle through it instead.
    """
    base = _base_table(scenario)
    varied = [r for r in ranges if r.place != "seed"]
    seeds = next((range(int(r.low), int(r.high) + 1) for r in ranges if r.place == "seed"), None)
    for number, point in enumerate(shares(len(varied), count)):
        values = {r.key: r.at(share) for r, share in zip(varied, point, strict=True)}
        table: Table = base | {
            "description": f"Run {number + 1} of a sweep of {scenario.name}",
            "seed": seeds[number % len(seeds)] if seeds else scenario.seed + number,
        }
        for r in varied:
            others = {key: value for key, value in table[r.place].items() if key.lower() != r.key.lower()}
            table[r.place] = others | {r.key: r.written(values[r.key])}
        yield Case(number + 1, table["seed"], values, tomli_w.dumps(table))


def simulate_case(case: Case) -> Result:
    """Run a case, and return its full result with the trace. Raises SurgelineError if it cannot run."""
    with tempfile.TemporaryDirectory(prefix="surgeline-") as folder:
        path = Path(folder, f"run {case.number}.toml")
        path.write_text(case.text, encoding="utf-8")
        try:
            return simulate(load_scenario(str(path)))
        except SurgelineError as error:
            raise type(error)(str(error).replace(str(path), path.stem)) from None


def run_case(case: Case) -> Finding:
    """Run a case, and keep only its finding. A SurgelineError becomes a part of the finding."""
    try:
        result = simulate_case(case)
    except SurgelineError as error:
        return Finding(case, error=str(error))
    cycles = sum(
        result.trace[machine.signal("Truth.surge_cycles")][-1] for machine in result.scenario.config.model.machines
    )
    return Finding(case, result.verdicts, result.measures, int(cycles), result.alarms)
