"""A recording in the place of the plant: the link and the heartbeat with which a replay runs the cycle."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.heartbeat import Heartbeat
from controller_service.scan.layout import COMMAND_DELAY
from controller_service.signals.reading import Reading
from surgeline_core.config.validated import Config
from surgeline_core.trace import Trace


@dataclass(slots=True)
class RecordedScan:
    """One scan of a recording. Indexing it with any recorded tag gives that tag's SI value."""

    time: float  # in s since the run's first scan
    reading: Reading
    request: tuple[int, float] | None  # the code and SI value of the request that came before it
    late: bool  # the law's solve missed the deadline
    outcome: int  # what `Link.write` returned
    commands: list[float]  # those that acted after it, in SI
    part: Trace
    row: int

    def __getitem__(self, tag: str) -> float:
        return float(self.part[tag][self.row])


def recorded_scans(config: Config, part: Trace) -> Iterator[RecordedScan]:
    """The scans in one part of a recording, with the signals that `config` has."""

    def rows(group: str, names: Iterable[str]) -> list[list[float]]:
        columns = [part[f"{group}.{name}"] for name in names]
        return np.column_stack(columns).tolist() if columns else [[]] * len(part.time)

    values, qualities = rows("Sensors", config.sensors), rows("Quality", config.sensors)
    inputs, input_qualities = rows("Inputs", config.inputs), rows("Quality", config.inputs)
    read_back, commands = rows("Readback", config.actuators), rows("Commands", config.actuators)
    requests = rows("Request", ("id", "code", "value"))
    scans = rows("Scan", ("time", "link_ok", "elapsed", "claim", "late", "delivered", "refused"))
    # Release 0.1.0 did not record the delay.
    delays = part[COMMAND_DELAY].tolist() if COMMAND_DELAY in part.columns else [0.0] * len(part.time)
    for row, (time, link_ok, elapsed, claim, late, delivered, refused) in enumerate(scans):
        reading = Reading(
            values[row],
            [int(quality) for quality in qualities[row]],
            read_back[row],
            heartbeat=math.nan,
            link_ok=bool(link_ok),
            elapsed=int(elapsed),
            claim=int(claim),
            inputs=inputs[row],
            input_qualities=[int(quality) for quality in input_qualities[row]],
            command_delay=delays[row],
        )
        request_id, code, value = requests[row]
        request = (int(code), value) if request_id else None
        outcome = int(refused) if delivered else UNDELIVERED
        yield RecordedScan(time, reading, request, bool(late), outcome, commands[row], part, row)


class RecordedLink:
    """Answers as the plant did in the scan that is loaded.

    Attributes:
        replayed: The commands that the controller has written in that scan, in SI. Where it wrote none, or the plant
            did not take them, they are the recorded ones.
    """

    def load(self, scan: RecordedScan, *, tracks: bool) -> None:
        """Prepare for a scan. With `tracks`, the controller is told that the recorded commands were sent."""
        self._scan, self._tracks = scan, tracks
        self.replayed = scan.commands

    def read(self) -> Reading:
        return self._scan.reading

    def write(self, commands: list[float] | None, heartbeat: int) -> int:
        recorded, outcome = self._scan.commands, self._scan.outcome
        if commands and outcome == 0:
            self.replayed = [old if math.isnan(new) else new for old, new in zip(recorded, commands, strict=False)]
        if commands and self._tracks:
            commands[: len(recorded)] = recorded
        return outcome


class RecordedHeartbeat(Heartbeat):
    """The heartbeat's read-back is not recorded. The claim and the delay that followed from it are."""

    def __init__(self, config: Config) -> None:
        super().__init__(config, first=1)

    def update_claim(self, reading: Reading) -> int:
        self.delay = reading.command_delay
        return reading.claim
