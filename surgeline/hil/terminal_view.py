"""What the demo shows: a live panel on a terminal, and a line a second anywhere else."""

import json
import math
import sys
import time
from collections import deque
from collections.abc import Mapping
from typing import Any, Self

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from controller_service.protection.modes import NO_CAUSE
from controller_service.scan.layout import FIRST_TRIP, START_BLOCKED_BY
from surgeline_core.access.exposure import page_address
from surgeline_core.config.validated import Config
from surgeline_core.tags import Tag

_COLUMNS = {
    "set point": "Setpoints",
    "command": "Commands",
    "measured": "Sensors",
    "estimate": "Estimates",
    "true": "Truth",
}
_BARS = "▁▂▃▄▅▆▇█"
_TREND_POINTS = 60


def _format_number(tag: Tag, value: float) -> str:
    """Format an SI value in the display unit. The tag's range sets the decimals, so that the width is steady."""
    span = (tag.high - tag.low) / tag.dimension.scale
    decimals = min(max(4 - math.ceil(math.log10(span)), 0), 4) if 0 < span < math.inf else 3
    return "–" if math.isnan(value) else f"{value / tag.dimension.scale:.{decimals}f}"


class DemoView:
    """The demo's output, for use in a `with` statement.

    Args:
        quiet: Keep standard output free. The panel then goes to standard error, if that is a terminal.

    Attributes:
        tags: The tags of both services, by name. Set it before the first `show`.
        values: The values that were last shown, in SI.
    """

    def __init__(self, config: Config, quiet: bool) -> None:
        self._config = config
        self._console = Console(highlight=False, stderr=quiet)
        self._quiet = quiet
        self._printed_at = -math.inf
        self._live = Live(console=self._console, auto_refresh=False) if self._console.is_terminal else None
        self._events: deque[dict[str, Any]] = deque(maxlen=5)
        self._controlled = next(iter(config.setpoints))
        self._trend: deque[float] = deque(maxlen=_TREND_POINTS)
        self._addresses = {
            "operator page": page_address(config),
            "SCADA": config.servers.scada,
            "plant": config.servers.plant,
        }
        self.tags: Mapping[str, Tag] = {}
        self.values: Mapping[str, float] = {}

    def __enter__(self) -> Self:
        if self._live:
            self._live.start()
            self._live.update(Text("Starting the emulator and the controller…"), refresh=True)
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._live.stop()

    def log(self, line: dict[str, Any]) -> None:
        """Show a line of a service's log. The panel leaves out the information lines of the start-up."""
        if not self._live:
            print(json.dumps(line), file=sys.stderr, flush=True)
        elif self._trend or line.get("level") != "info":
            self._events.append(line | {"at": time.strftime("%H:%M:%S")})

    def announce_stop(self) -> None:
        """Freeze the panel, and say that the demo is stopping."""
        if self._live:
            self._live.stop()
        if not self._quiet:
            self._console.print("Stopping: the controller brings the machine down first.")

    def show(self, values: Mapping[str, float], *, playing: bool) -> None:
        """Show new SI values, given by tag name. `playing` says whether the scenario is still playing."""
        self.values = values
        self._trend.append(values[f"Truth.{self._controlled}"])
        if self._live:
            self._live.update(self._panel(values, playing), refresh=True)
        elif not self._quiet and time.perf_counter() - self._printed_at > 0.95:
            self._print_line(values)

    def _print_line(self, values: Mapping[str, float]) -> None:
        if self._printed_at < 0:  # the first line
            print("\n".join(f"{name}: {address}" for name, address in self._addresses.items()))
        self._printed_at = time.perf_counter()
        name = self._controlled
        true, setpoint = (self._text(values, f"{group}.{name}") for group in ("Truth", "Setpoints"))
        state = f"{values['Emulator.time']:7.1f} s  {self._text(values, 'Control.mode')}"
        if trip := self._cause(values, FIRST_TRIP):
            state += f" (first trip: {trip})"
        print(f"{state}  {name} {true}, set point {setpoint}  {self._timing(values)[0]}", flush=True)

    def _text(self, values: Mapping[str, float], name: str) -> str:
        tag, value = self.tags[name], values[name]
        if math.isnan(value):
            return "–"
        return tag.text(value) if tag.choices else f"{_format_number(tag, value)} {tag.dimension.display}"

    def _cause(self, values: Mapping[str, float], name: str) -> str:
        """The cause that a tag names. It is empty if there is none, or if the tag cannot be read."""
        cause = NO_CAUSE if math.isnan(values[name]) else self.tags[name].text(values[name])
        return "" if cause == NO_CAUSE else cause

    def _causes(self, values: Mapping[str, float]) -> dict[str, Text]:
        """The panel's rows for the first trip and for what blocks a start. To save a line, no cause is shown twice."""
        rows = {}
        previous = ""
        for label, name, style in (("first trip", FIRST_TRIP, "bold red"), ("start blocked by", START_BLOCKED_BY, "")):
            cause = self._cause(values, name)
            if cause and cause != previous:
                alarm = self.tags.get(f"Alarms.{cause}")
                rows[label] = Text(f"{cause} – {alarm.description}" if alarm else cause, style)
                previous = cause
        return rows

    def _timing(self, values: Mapping[str, float]) -> list[str]:
        def spread(span: str) -> str:
            figures = ", ".join(f"{p} {values[f'Timing.{span}_{p}'] * 1e6:.0f}" for p in ("p50", "p99", "max"))
            return f"{span} {figures} µs".replace("nan", "–")

        scans = f"{values['Timing.scans']:.0f} scans of {self._config.control.period * 1e3:g} ms"
        return [
            f"{scans}, {values['Timing.missed']:.0f} missed".replace("nan", "0"),
            spread("lateness"),
            spread("latency"),
        ]

    def _signals(self, values: Mapping[str, float]) -> Table:
        table = Table("", box=None, header_style="dim", pad_edge=False)
        for heading in _COLUMNS:
            table.add_column(heading, justify="right", min_width=8)
        table.add_column("")
        for name in (name.removeprefix("Truth.") for name in values if name.startswith("Truth.")):
            truth = self.tags[f"Truth.{name}"]
            cells = [f"{group}.{name}" for group in _COLUMNS.values()]
            figures = [_format_number(truth, values[cell]) if cell in values else "" for cell in cells]
            style = "bold" if f"Setpoints.{name}" in values else ""
            table.add_row(name.replace("_", " "), *figures, truth.dimension.display, style=style)
        return table

    def _sparkline(self) -> str:
        tag = self.tags[f"Truth.{self._controlled}"]
        known = [value for value in self._trend if not math.isnan(value)]
        low, high = min(known, default=0.0), max(known, default=0.0)
        span = max(high - low, 0.02 * (tag.high - tag.low))
        return "".join(_BARS[round((value - low) / span * (len(_BARS) - 1))] for value in known)

    def _panel(self, values: Mapping[str, float], playing: bool) -> RenderableType:
        facts = Table.grid(padding=(0, 2))
        facts.add_column(style="dim", no_wrap=True)
        state = [self._text(values, f"Control.{name}") for name in ("mode", "sequence", "law")]
        alarms = [name.removeprefix("Alarms.") for name, v in values.items() if name.startswith("Alarms.") and v == 1]
        scans, *spreads = self._timing(values)
        rows: dict[str, str | Text] = {
            "trend": self._sparkline(),
            "control": ", ".join(state),
            **self._causes(values),
            "scenario": "looping, until you change something" if playing else "none is playing; the plant is yours",
            "alarms": Text(", ".join(alarms), "bold red") if alarms else "none",
            "timing": "\n".join([scans, *spreads]),
            **self._addresses,
        }
        for label, content in rows.items():
            facts.add_row(label, Text(content) if isinstance(content, str) else content)
        events = [
            Text(
                " ".join(str(line[key]) for key in ("at", "event", "alarm", "tag", "new") if key in line),
                "dim",
                no_wrap=True,
            )
            for line in self._events.copy()
        ]
        title = Text(f"{self._config.description or self._config.model_name}. Ctrl-C stops.", "bold")
        return Group(title, self._signals(values), "", facts, *events)
