"""A timing test's results as tables, for the terminal and for an HTML page."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from controller_service.exchange.timing_statistics import SPANS, STATISTICS
from surgeline.reports.page import COLOURS, GREY, RED, Marked, Page
from surgeline.scenarios.expectations import Verdict

Run = dict[str, Any]  # the figures of one run, as `surgeline jitter --json` prints them
Rows = list[list[str]]
_PERCENTILE_HEADER = ["µs", "p50", "p99", "p99.9", "max"]
_WORST_SPANS = ("lateness", "read", "compute", "write")
_WORST_HEADER = ["at [s]", *(f"{span} [µs]" for span in _WORST_SPANS), "missed before it"]
_SWEEP_HEADER = ["period [µs]", "missed [%]", "p99 lateness [µs]", "p99 latency [µs]", "held"]


def _microseconds(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "–"
    return f"{value:.1f}" if value < 100 else f"{value:.0f}"


def _facts(run: Run) -> dict[str, str]:
    loads = {"cpu": f"{run['load_size']} busy processes", "scada": f"{run['load_size']} SCADA clients and the page"}
    facts = {
        "loop": f"{run['config']} with {run['law']} every {run['period_us'] / 1e3:g} ms, over {run['transport']}",
        "plant": run["plant"] + ("" if run["writes"] else ", in shadow: nothing was written"),
        "load": loads.get(run["load"], "none"),
        "scans": f"{run['scans']} ran, {run['missed']} missed ({run['missed_share'] * 100:.3g} %), "
        f"{run['failed_exchanges']} without an answer",
        "CPU": f"{run['cpu_share'] * 100:.1f} % of a core, "
        + (f"with a spin from {run['spin_us']:g} µs before each deadline" if run["spin_us"] else "with no spin"),
    }
    if emulator := run["emulator"]:
        facts["emulator"] = f"{emulator['steps']} steps of {emulator['step_us']:g} µs, {emulator['missed']} ran late"
    if run["transport"] == "pubsub":
        facts["datagrams"] = ", ".join(f"{count} {kind}" for kind, count in run["datagrams"].items())
    if run["injected_stall_us"]:
        facts["injected stall"] = f"{run['injected_stall_us'] / 1e3:g} ms, halfway through"
    if run["lost_rows"]:
        facts["not counted"] = f"{run['lost_rows']} scans, whose telemetry was lost under load"
    granted = [grant["detail"] or grant["setting"].replace("_", " ") for grant in run["realtime"] if grant["granted"]]
    return facts | {
        "alarms": ", ".join(run["alarms"]) or "none",
        "kernel": f"{run['host']['system']} {run['host']['kernel']}",
        "granted": ", ".join(granted) or "no real-time setting",
    }


def _percentile_rows(run: Run) -> Rows:
    spreads = {span.replace("_", " "): run[f"{span}_us"] for span in SPANS}
    if run["emulator"]:
        spreads["emulator lateness"] = run["emulator"]["lateness_us"]
    return [[name, *(_microseconds(spread[statistic]) for statistic in STATISTICS)] for name, spread in spreads.items()]


def _worst_scan_rows(run: Run) -> Rows:
    return [
        [f"{scan['time_s']:.3f}", *(_microseconds(scan[f"{span}_us"]) for span in _WORST_SPANS), str(scan["missed"])]
        for scan in run["worst_scans"]
    ]


def _sweep_rows(runs: Sequence[Run]) -> Rows:
    return [
        [
            f"{run['period_us']:g}",
            f"{run['missed_share'] * 100:.3g}",
            *(_microseconds(run[f"{span}_us"]["p99"]) for span in ("lateness", "latency")),
            "yes" if run["holds"] else "no",
        ]
        for run in runs
    ]


def _table(header: Sequence[str], rows: Rows) -> Table:
    table = Table(header[0], box=None, pad_edge=False)
    for heading in header[1:]:
        table.add_column(Text(heading), justify="right")
    table.columns[0].header = Text(header[0])
    for row in rows:
        table.add_row(*row)
    return table


def print_timing(run: Run, verdicts: Sequence[Verdict], swept: Sequence[Run]) -> None:
    """Print a run's figures and verdicts. `swept` has the run at each period of a sweep, and may be empty."""
    console = Console(highlight=False, markup=False)
    for name, fact in _facts(run).items():
        console.print(f"{name:<15}{fact}", soft_wrap=True)
    console.print(
        "",
        _table(_PERCENTILE_HEADER, _percentile_rows(run)),
        "\nThe worst scans",
        _table(_WORST_HEADER, _worst_scan_rows(run)[:3]),
    )
    if swept:
        console.print("", _table(_SWEEP_HEADER, _sweep_rows(swept)))
    console.print()
    for line in run["advice"]:
        console.print(f"advice  {line}", soft_wrap=True)
    for verdict in verdicts:
        mark = ("pass", "green") if verdict.passed else ("FAIL", "bold red")
        console.print(Text.assemble(mark, f"    {verdict.expectation}: {verdict.found}"), soft_wrap=True)


def _tail_curve(name: str, bins: Sequence[Sequence[float]], colour: str) -> dict[str, Any]:
    """For each bin's edge, the percentage of scans that took at least that long. This shows the rare slow scans."""
    beyond = list(accumulate(count for _, count in reversed(bins)))[::-1]
    shares = [100 * count / beyond[0] for count in beyond]
    return {"x": [edge for edge, _ in bins], "y": shares, "name": name, "mode": "lines", "line": {"color": colour}}


def _axes(run: Run, y_title: str) -> dict[str, Any]:
    period = {"type": "line", "x0": run["period_us"], "x1": run["period_us"], "yref": "paper", "y0": 0, "y1": 1}
    period |= {"line": {"color": RED, "dash": "dot", "width": 1}, "name": "the period", "showlegend": True}
    return {
        "xaxis": {"type": "log", "title": {"text": "µs"}, "dtick": 1},
        "yaxis": {"type": "log", "title": {"text": y_title}, "dtick": 1, "exponentformat": "none"},
        "shapes": [period],
        "showlegend": True,
    }


def _add_distributions(page: Page, run: Run) -> None:
    page.section("Percentiles")
    page.text(
        "Lateness runs from a scan's deadline to its start, and a missed scan counts with the lateness that it would "
        "have had. Latency runs from asking for the sensors, or with PubSub from sending them, until the plant has "
        "the command."
    )
    page.table(_PERCENTILE_HEADER, _percentile_rows(run), numeric=True)
    histograms = run["histograms_us"]
    colours = dict(zip(histograms, COLOURS, strict=False))
    tails = [
        _tail_curve(span.replace("_", " "), histograms[span], colour)
        for span, colour in colours.items()
        if histograms[span]
    ]
    if run["emulator"]:
        tails.append(_tail_curve("emulator lateness", run["emulator"]["histogram_us"], GREY))
    page.figure(tails, _axes(run, "scans that took this long or longer [%]"))
    page.section("Histograms")
    # The axis is logarithmic, so an empty bin is drawn at 0.5.
    steps = [
        {"x": [edge for edge, _ in histograms[span]], "y": [max(count, 0.5) for _, count in histograms[span]]}
        | {"name": span, "mode": "lines", "line": {"color": colour, "shape": "vh"}}
        for span, colour in colours.items()
        if span in ("lateness", "latency")
    ]
    page.figure(steps, _axes(run, "scans"), height=320)


def _host_fact(value: object) -> object:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return value or "none"


def _add_host(page: Page, run: Run) -> None:
    page.section("The host")
    page.facts({name.replace("_", " "): _host_fact(value) for name, value in run["host"].items()})
    grants = [
        [
            grant["setting"].replace("_", " "),
            Marked("granted", "good") if grant["granted"] else Marked("refused", "warning"),
            grant["detail"],
        ]
        for grant in run["realtime"]
    ]
    page.table(["Real-time setting", "", "Detail"], grants)


def timing_report(run: Run, verdicts: Sequence[Verdict], swept: Sequence[Run]) -> Page:
    """The HTML report of a run. `swept` has the run at each period of a sweep, and may be empty."""
    facts = _facts(run)
    page = Page("Timing of the scan", facts["loop"])
    page.facts(facts)
    if verdicts:
        marks = {True: Marked("pass", "good"), False: Marked("FAIL", "bad")}
        page.table(["", "Limit", "Found"], [[marks[bool(v.passed)], v.expectation, v.found] for v in verdicts])
    if swept:
        page.section("The shortest period")
        page.table(_SWEEP_HEADER, _sweep_rows(swept), numeric=True)
    _add_distributions(page, run)
    page.section("The worst scans")
    page.table(_WORST_HEADER, _worst_scan_rows(run), numeric=True)
    _add_host(page, run)
    if run["advice"]:
        page.section("Advice")
    for line in run["advice"]:
        page.text(line)
    return page
