"""The row of telemetry that each scan leaves, in the order of its layout."""

import struct

import numpy as np

from controller_service.laws.runner import LawRunner
from controller_service.scan.layout import FIRST_TRIP, START_BLOCKED_BY, Layout
from controller_service.signals.alarms import AlarmBoard


class Telemetry:
    """`write_scan` takes the values of `layout.every_scan`. The rest of `row` is written only when it changes."""

    def __init__(self, layout: Layout, laws: LawRunner) -> None:
        self._layout, self._laws = layout, laws
        self.row = np.zeros(len(layout.tags))
        self._buffer = self.row.data
        self._pack = struct.Struct(f"{len(layout.every_scan)}d").pack_into
        self.trip_codes, self.block_codes = (self._codes(name) for name in (FIRST_TRIP, START_BLOCKED_BY))
        self._terms = {name: self._term_slice(name) for name in laws.laws}

    def _codes(self, tag: str) -> dict[str, int]:
        return {name: code for code, name in enumerate(self._layout.tags[self._layout.index[tag]].choices)}

    def _term_slice(self, law: str) -> slice:
        places = [place for name, place in self._layout.index.items() if name.startswith(f"Terms.{law}.")]
        return slice(places[0], places[-1] + 1) if places else slice(0)

    def write_scan(self, *values: float) -> None:
        self._pack(self._buffer, 0, *values)

    def write_terms(self) -> None:
        self.row[self._terms[self._laws.name]] = self._laws.law.terms

    def write_alarms(self, alarms: AlarmBoard) -> None:
        first, active = self._layout.index[self._layout.alarms[0].tag], alarms.active
        self.row[first : first + len(alarms.catalog)] = [name in active for name in alarms.catalog]
        self._write_law()  # a fallback shows as an alarm

    def write_setpoint(self, name: str, value: float) -> None:
        self.row[self._layout.index[f"Setpoints.{name}"]] = value

    def write_laws(self) -> None:
        """The selected law, and every law's tuning."""
        self._write_law()
        for name, entry in self._laws.catalog.items():
            for field in entry.tunables():
                self.row[self._layout.index[f"Tuning.{name}.{field}"]] = getattr(self._laws.laws[name].tuning, field)

    def _write_law(self) -> None:
        self.row[self._layout.index["Control.law"]] = list(self._laws.laws).index(self._laws.name)
