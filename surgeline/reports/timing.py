"""A timing test's results as tables, for the terminal and for an HTML page."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

from rich.console import Console
from rich.table import Table
from rich.text import Text

from controller_service.exchange.timing_statistics import SPANS, STATISTICS
from surgeline.reports.page import COLOURS, GREY, RED, Marked, Page
from surgeline.scenarios.expectations import Verdict

Run = dict[str, Any]
Rows = list[list[str]]
_SPREAD_HEADER = ["µs", "p50", "p99", "p99.9", "max"]
_WORST_SPANS = ("lateness", "read", "compute", "write")
_WORST_HEADER = ["at [s]", *(f"{span} [µs]" for span in _WORST_SPANS), "missed before it"]
_SWEEP_HEADER = ["period [µs]", "missed [%]", "p99 lateness [µs]", "p99 latency [µs]", "held"]


def _figure(value: float | None) -> str:
    return "–" if value is None or value != value else f"{value:.1f}" if value < 100 else f"{value:.0f}"


def _facts(run: Run) -> dict[str, str]:
    loads = {"cpu": f"{run['load_size']} busy processes", "scada": f"{run['load_size']} SCADA clients and the page"}
    facts = {
        "loop": f"{run['config']} with {run['law']} every {run['period_us'] / 1e3:g} ms, over {run['transport']}",
        "plant": run["plant"] + ("" if run["writes"] else ", in shadow: nothing was written"),
        "load": loads.get(run["load"], "none"),
        "scans": f"{run['scans']} ran, {run['missed']} missed ({run['missed_share'] * 100:.3g} %), "
        f"{run['failed_exchanges']} without an answer",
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


def _spreads(run: Run) -> Rows:
    spreads = {span.replace("_", " "): run[f"{span}_us"] for span in SPANS}
    if run["emulator"]:
        spreads["emulator lateness"] = run["emulator"]["lateness_us"]
    return [[name, *(_figure(spread[statistic]) for statistic in STATISTICS)] for name, spread in spreads.items()]


def _worst(run: Run) -> Rows:
    return [
        [f"{scan['time_s']:.3f}", *(_figure(scan[f"{span}_us"]) for span in _WORST_SPANS), str(scan["missed"])]
        for scan in run["worst_scans"]
    ]


def _sweep(runs: Sequence[Run]) -> Rows:
    return [
        [
            f"{run['period_us']:g}",
            f"{run['missed_share'] * 100:.3g}",
            *(_figure(run[f"{span}_us"]["p99"]) for span in ("lateness", "latency")),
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
    console = Console(highlight=False, markup=False)
    for name, fact in _facts(run).items():
        console.print(f"{name:<15}{fact}", soft_wrap=True)
    console.print(
        "", _table(_SPREAD_HEADER, _spreads(run)), "\nThe worst scans", _table(_WORST_HEADER, _worst(run)[:3])
    )
    if swept:
        console.print("", _table(_SWEEP_HEADER, _sweep(swept)))
    console.print()
    for line in run["advice"]:
        console.print(f"advice  {line}", soft_wrap=True)
    for verdict in verdicts:
        mark = ("pass", "green") if verdict.passed else ("FAIL", "bold red")
        console.print(Text.assemble(mark, f"    {verdict.expectation}: {verdict.found}"), soft_wrap=True)


def _tail(name: str, bins: Sequence[Sequence[float]], colour: str) -> dict[str, Any]:
    """The share of scans that took at least each time: the rare ones, which matter, stay visible."""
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


def timing_report(run: Run, verdicts: Sequence[Verdict], swept: Sequence[Run]) -> Page:
    facts = _facts(run)
    page, host = Page("Timing of the scan", facts["loop"]), run["host"]
    page.facts(facts)
    if verdicts:
        marks = {True: Marked("pass", "good"), False: Marked("FAIL", "bad")}
        page.table(["", "Limit", "Found"], [[marks[bool(v.passed)], v.expectation, v.found] for v in verdicts])
    if swept:
        page.section("The shortest period")
        page.table(_SWEEP_HEADER, _sweep(swept), numeric=True)
    page.section("Percentiles")
    page.text(
        "Lateness runs from a scan's deadline to its start, and a missed scan counts with the lateness that it would "
        "have had. Latency runs from asking for the sensors, or with PubSub from sending them, until the plant has "
        "the command."
    )
    page.table(_SPREAD_HEADER, _spreads(run), numeric=True)
    histograms = run["histograms_us"]
    tails = [_tail(s.replace("_", " "), b, c) for (s, b), c in zip(histograms.items(), COLOURS, strict=False) if b]
    if run["emulator"]:
        tails.append(_tail("emulator lateness", run["emulator"]["histogram_us"], GREY))
    page.figure(tails, _axes(run, "scans that took this long or longer [%]"))
    page.section("Histograms")
    steps = [
        {"x": [edge for edge, _ in histograms[span]], "y": [max(count, 0.5) for _, count in histograms[span]]}
        | {"name": span, "mode": "lines", "line": {"color": colour, "shape": "vh"}}
        for span, colour in zip(histograms, COLOURS, strict=False)
        if span in ("lateness", "latency")
    ]
    page.figure(steps, _axes(run, "scans"), height=320)
    page.section("The worst scans")
    page.table(_WORST_HEADER, _worst(run), numeric=True)
    page.section("The host")
    page.facts(
        {
            name.replace("_", " "): {True: "yes", False: "no"}.get(v, v) if isinstance(v, bool) else v or "none"
            for name, v in host.items()
        }
    )
    grants = [
        [
            g["setting"].replace("_", " "),
            Marked("granted", "good") if g["granted"] else Marked("refused", "warning"),
            g["detail"],
        ]
        for g in run["realtime"]
    ]
    page.table(["Real-time setting", "", "Detail"], grants)
    if run["advice"]:
        page.section("Advice")
    for line in run["advice"]:
        page.text(line)
    return page
