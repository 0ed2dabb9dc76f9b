"""The row of telemetry that each scan leaves, in the order of its layout."""

import numpy as np

from controller_service.protection.modes import BY_SHADOW, NO_CAUSE
from controller_service.scan.blocks import Blocks
from controller_service.scan.layout import FIRST_TRIP, START_BLOCKED_BY, Layout
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.kernels.buffered import writer


class Telemetry:
    """Copies the blocks' values to `row`, in SI. It changes nothing that control depends on.

    The values of `layout.every_scan` are written in each scan, and the others only when they change.
    """

    def __init__(self, config: Config, layout: Layout, blocks: Blocks) -> None:
        self._layout, self._blocks, self._laws = layout, blocks, blocks.laws
        self.row = np.zeros(len(layout.tags))
        self._write_every_scan = writer(self.row[: len(layout.every_scan)])
        self._trip_codes = self._codes(FIRST_TRIP)
        self._block_codes = self._codes(START_BLOCKED_BY)
        self._terms = {name: self.row[self._term_slice(name)] for name in blocks.laws.laws}
        self._term_writers = {name: writer(terms) for name, terms in self._terms.items()}
        for name, value in zip(config.setpoints, blocks.references.setpoints, strict=True):
            self.write_setpoint(name, value)
        self.write_laws()
        blocks.alarms.changed = True  # so that the first scan writes them

    def _codes(self, tag: str) -> dict[str, int]:
        return {name: code for code, name in enumerate(self._layout.tags[self._layout.index[tag]].choices)}

    def _term_slice(self, law: str) -> slice:
        places = [place for name, place in self._layout.index.items() if name.startswith(f"Terms.{law}.")]
        return slice(places[0], places[-1] + 1) if places else slice(0)

    def write_scan(self, reading: Reading, manual: list[float], delivered: bool, refused: int) -> None:
        """Write one finished scan. `manual` are the `Manual.*` commands; the rest is as in `Controller.finish`."""
        blocks = self._blocks
        modes, outputs = blocks.modes, blocks.outputs
        protection: list[float] = []
        for anti_surge in blocks.anti_surge:
            protection += (anti_surge.control_line, anti_surge.demand, anti_surge.cycles)
        for margin in blocks.measured_margins:
            protection.append(margin.value)
        # One call for all the values, as this runs in every scan.
        self._write_every_scan(
            *reading.values, *reading.qualities, *reading.present_commands,
            *reading.inputs, *reading.input_qualities, reading.command_delay,
            reading.link_ok, reading.elapsed, reading.claim, self._laws.late, delivered, refused,
            modes.mode, modes.sequence, self._trip_codes[modes.first_trip], self._block_codes[self._start_block()],
            outputs.run, outputs.fault, *outputs.applied, *manual, *blocks.references.values,
            *blocks.estimator.signals, *protection,
        )  # fmt: skip
        if blocks.alarms.changed:
            self._write_alarms()

    def _start_block(self) -> str:
        """The first thing that has to be put right before the machine can start."""
        blocks = self._blocks
        if blocks.modes.wants_to_run:
            return NO_CAUSE
        if causes := blocks.alarms.trip_causes or blocks.interlocks.blocking:
            return causes[0]
        if blocks.modes.in_safe_mode:
            return "safe_mode"
        return NO_CAUSE if blocks.modes.writes else BY_SHADOW

    def _write_alarms(self) -> None:
        alarms = self._blocks.alarms
        alarms.changed = False
        first, active = self._layout.index[self._layout.alarms[0].tag], alarms.active
        self.row[first : first + len(alarms.catalog)] = [name in active for name in alarms.catalog]
        self._write_selected_law()  # a fallback changes the law, and raises an alarm

    def write_terms(self) -> None:
        """Write the terms that the selected law has just computed."""
        name, terms = self._laws.name, self._laws.law.terms
        try:
            self._term_writers[name](*terms)
        except Exception:  # a law of another package may give anything that NumPy takes, such as a single number
            self._terms[name][:] = terms

    def write_setpoint(self, name: str, value: float) -> None:
        """Write the set point of the signal `name`, in SI."""
        self.row[self._layout.index[f"Setpoints.{name}"]] = value

    def write_laws(self) -> None:
        """Write which law is selected, and every law's tuning."""
        self._write_selected_law()
        for name, entry in self._laws.catalog.items():
            for field in entry.tunables():
                self.row[self._layout.index[f"Tuning.{name}.{field}"]] = getattr(self._laws.laws[name].tuning, field)

    def _write_selected_law(self) -> None:
        self.row[self._layout.index["Control.law"]] = list(self._laws.laws).index(self._laws.name)
