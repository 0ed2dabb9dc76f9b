"""Tags' past values across all the runs of a state directory. This reads files, so use it in a thread."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from controller_service.exchange.quality import QualityRule
from controller_service.recording import schema
from controller_service.recording.reader import Block, Recording
from surgeline_core.errors import BadInputError
from surgeline_core.tags import Tag
from surgeline_core.trace import Array

_LARGEST_PART = 5000  # scans that are decoded at once


class Position(NamedTuple):
    """One scan of one run. A time cannot name a scan, because the wall clock may have been set back."""

    path: Path
    scan: int


@dataclass(frozen=True)
class Samples:
    """One tag's values in some scans of one run. The arrays have one element for each scan."""

    path: Path
    scans: NDArray[np.int64]  # their numbers in the run
    times: Array  # seconds since 1970, UTC
    values: Array  # SI
    qualities: NDArray[np.int64]  # each a Quality


@dataclass(frozen=True)
class HistoryPage:
    """One page of a tag's past values. The arrays are as in `Samples`."""

    times: Array
    values: Array
    qualities: NDArray[np.int64]
    resume_at: Position | None  # where the next page begins; None after the last


def _growing_groups(blocks: Iterable[Block]) -> Iterator[list[Block]]:
    """Group the blocks. The first group is one block, so that a short read decodes little. Later ones grow."""
    group: list[Block] = []
    scans, wanted = 0, 1
    for block in blocks:
        group.append(block)
        scans += block.scans
        if scans >= wanted:
            yield group
            group, scans, wanted = [], 0, min(2 * scans, _LARGEST_PART)
    if group:
        yield group


class _TagReader:
    """Takes one tag's samples from the decoded columns of a recording."""

    def __init__(self, recording: Recording, tag: Tag) -> None:
        self.tag = tag
        self.rule = QualityRule(tag, recording.tags, recording.config_table.get("interlocks", {}))
        self._path = recording.path
        # The recording's config may number the choices (the laws, for example) differently. -1: no such choice now.
        stored = recording.tags[tag.name].choices
        self._present_numbers = np.array([tag.choices.index(name) if name in tag.choices else -1 for name in stored])

    def samples(self, scans: NDArray[np.int64], columns: dict[str, Array]) -> Samples:
        qualities = self.rule.evaluate_many(np.array([columns[name] for name in self.rule.columns]))
        times, values = columns["Scan.wall_time"], columns[self.tag.name]
        if not self.tag.choices:
            return Samples(self._path, scans, times, values, qualities)
        values = self._present_numbers[values.astype(int)].astype(float)
        known = values >= 0
        return Samples(self._path, scans[known], times[known], values[known], qualities[known])


def _has_tag(recording: Recording, tag: Tag) -> bool:
    stored = recording.tags.get(tag.name)
    return stored is not None and (stored.kind, stored.dimension.si) == (tag.kind, tag.dimension.si)


@dataclass(frozen=True)
class History:
    """The recordings of a state directory. The last quarter of a second is not on disk yet.

    In the methods, `start` and `end` are in seconds since 1970, UTC. Both are included, and may be infinite. Values
    come in the order of their scans, or newest first if `start` is later than `end`.

    Attributes:
        model: If given, only runs of this plant model are read.
        is_cancelled: Is asked often. Once it returns true, reading ends early.
    """

    state_dir: Path
    model: str | None = None
    is_cancelled: Callable[[], bool] = lambda: False

    def samples(
        self, tags: list[Tag], start: float, end: float, resume_at: Position | None = None
    ) -> Iterator[tuple[Tag, Samples]]:
        """Yield the tags' samples, some scans at a time. The caller may remove tags from `tags` meanwhile."""
        paths = schema.recordings_in(schema.recordings_folder(self.state_dir))
        if resume_at:
            paths = [path for path in paths if (path >= resume_at.path if start <= end else path <= resume_at.path)]
        for path in paths if start <= end else reversed(paths):
            if not tags or self.is_cancelled():
                return
            from_scan = resume_at.scan if resume_at and resume_at.path == path else None
            try:
                with Recording(path) as recording:
                    if self.model in (None, recording.config_table.get("model")):
                        yield from self._samples_in(recording, tags, start, end, from_scan)
            except BadInputError:  # this recording is damaged or was just removed; the others can still be read
                continue

    def _samples_in(
        self, recording: Recording, tags: list[Tag], start: float, end: float, from_scan: int | None
    ) -> Iterator[tuple[Tag, Samples]]:
        direction = 1 if start <= end else -1
        readers = [_TagReader(recording, tag) for tag in tags if _has_tag(recording, tag)]
        for group in _growing_groups(recording.blocks_in_wall_time(start, end, from_scan)):
            wanted = {tag.name for tag in tags}
            readers = [reader for reader in readers if reader.tag.name in wanted]
            if not readers or self.is_cancelled():
                return
            names = list(dict.fromkeys(["Scan.wall_time", *(name for r in readers for name in r.rule.columns)]))
            parts = [recording.read(block, names) for block in group[::direction]]
            firsts = (block.first_scan for block in group[::direction])
            scans = np.concatenate(
                [first + np.arange(part.shape[1]) for first, part in zip(firsts, parts, strict=True)]
            )
            rows = np.hstack(parts)
            selected = (min(start, end) <= rows[0]) & (rows[0] <= max(start, end))
            if from_scan is not None:
                selected &= direction * (scans - from_scan) >= 0
            if not selected.all():
                scans, rows = scans[selected], rows[:, selected]
            columns = dict(zip(names, rows[:, ::direction], strict=True))
            for reader in readers if len(scans) else ():
                yield reader.tag, reader.samples(scans[::direction], columns)

    def pages(
        self, tags: Sequence[Tag], start: float, end: float, limit: int, resume_at: Position | None = None
    ) -> dict[str, HistoryPage]:
        """Read the first `limit` values of each tag, from `resume_at` on if that is given. Returns them by name."""
        unfinished = list({tag.name: tag for tag in tags}.values())
        found = {tag.name: [np.empty((3, 0))] for tag in tags}
        room = dict.fromkeys(found, limit)
        next_positions: dict[str, Position] = {}
        for tag, samples in self.samples(unfinished, start, end, resume_at):
            taken = room[tag.name]
            found[tag.name].append(np.array([samples.times, samples.values, samples.qualities])[:, :taken])
            room[tag.name] -= len(samples.times)
            if room[tag.name] < 0:
                next_positions[tag.name] = Position(samples.path, int(samples.scans[taken]))
                unfinished.remove(tag)
        pages = {}
        for name, parts in found.items():
            times, values, qualities = np.hstack(parts)
            pages[name] = HistoryPage(times, values, qualities.astype(np.int64), next_positions.get(name))
        return pages
