"""One tag's past values across all the runs of a state directory, a page at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from controller_service.exchange.quality import QualityRule
from controller_service.recording import schema
from controller_service.recording.reader import Recording
from surgeline_core.errors import BadInputError
from surgeline_core.tags import Tag
from surgeline_core.trace import Array


@dataclass(frozen=True)
class HistoryPage:
    """One page of a tag's past values. The arrays have one element for each scan."""

    times: Array  # seconds since 1970, UTC
    values: Array  # SI
    qualities: NDArray[np.int64]  # each a Quality
    resume_at: float | None  # the `start` of the next page; None after the last


def _samples(recording: Recording, tag: Tag, start: float, end: float) -> Iterator[Array]:
    """Yield three rows (time, value and quality) for each block, in the order from `start` to `end`."""
    stored = recording.tags.get(tag.name)
    if stored is None or (stored.kind, stored.dimension.si) != (tag.kind, tag.dimension.si):
        return
    # The recording's config may number the choices (the laws, for example) differently. -1: no such choice now.
    present_numbers = np.array([tag.choices.index(name) if name in tag.choices else -1 for name in stored.choices])
    rule = QualityRule(tag, recording.tags, recording.config_table.get("interlocks", {}))
    earliest, latest = sorted((start, end))
    direction = -1 if start > end else 1
    for block in recording.blocks_in_wall_time(earliest, latest)[::direction]:
        columns = recording.read(block, ["Scan.wall_time", *rule.columns])
        times, values = columns[:2]
        qualities = [rule.evaluate(scan) for scan in columns[1:].T.tolist()]
        selected = (earliest <= times) & (times <= latest)
        if tag.choices:
            values = present_numbers[values.astype(int)]
            selected &= values >= 0
        yield np.array([times, values, qualities])[:, selected][:, ::direction]


def _all_samples(state_dir: Path, tag: Tag, start: float, end: float, model: str | None) -> Iterator[Array]:
    paths = schema.recordings_in(schema.recordings_folder(state_dir))
    for path in reversed(paths) if start > end else paths:
        try:
            with Recording(path) as recording:
                if model in (None, recording.config_table.get("model")):
                    yield from _samples(recording, tag, start, end)
        except BadInputError:  # this recording is damaged or was just removed; the others can still be read
            continue


def read_history(
    state_dir: Path, tag: Tag, start: float, end: float, limit: int = 10_000, *, model: str | None = None
) -> HistoryPage:
    """Read a tag's value in every scan from `start` to `end`, both included.

    This reads files, so call it in a thread. The last quarter of a second is not on disk yet.

    Args:
        state_dir: The state directory whose recordings are read.
        tag: The tag to read.
        start: Seconds since 1970, UTC; it may be infinite. If it is later than `end`, the newest value comes first.
        end: Seconds since 1970, UTC; it may be infinite.
        limit: The maximum number of values in the page.
        model: If given, only runs of this plant model are read.
    """
    found = [np.empty((3, 0))]
    count = 0
    for samples in _all_samples(state_dir, tag, start, end, model):
        found.append(samples)
        count += samples.shape[1]
        if count > limit:
            break
    times, values, qualities = np.hstack(found)
    resume_at = float(times[limit]) if count > limit else None
    return HistoryPage(times[:limit], values[:limit], qualities[:limit].astype(np.int64), resume_at)
