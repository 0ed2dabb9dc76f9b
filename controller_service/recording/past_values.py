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
    times: Array  # seconds since 1970, UTC
    values: Array  # SI
    qualities: NDArray[np.int64]  # each a Quality
    resume_at: float | None  # the `start` of the next page; None after the last


def _samples(recording: Recording, tag: Tag, start: float, end: float) -> Iterator[Array]:
    """Time, value and quality as three rows, a block at a time, in the order from `start` to `end`."""
    stored = recording.tags.get(tag.name)
    if stored is None or (stored.kind, stored.dimension.si) != (tag.kind, tag.dimension.si):
        return
    # Another config may have numbered its laws differently.
    choices = np.array([tag.choices.index(name) if name in tag.choices else -1 for name in stored.choices])
    rule = QualityRule(tag, recording.tags, recording.config_table.get("interlocks", {}))
    (earliest, latest), direction = sorted((start, end)), 1 - 2 * (start > end)
    for block in recording.blocks_on_the_clock(earliest, latest)[::direction]:
        columns = recording.read(block, ["Scan.wall_time", *rule.columns])
        times, values = columns[:2]
        qualities = [rule.judge(scan) for scan in columns[1:].T.tolist()]
        wanted = (earliest <= times) & (times <= latest)
        if tag.choices:
            values = choices[values.astype(int)]
            wanted &= values >= 0
        yield np.array([times, values, qualities])[:, wanted][:, ::direction]


def _all_samples(state_dir: Path, tag: Tag, start: float, end: float, model: str | None) -> Iterator[Array]:
    paths = schema.recordings_in(schema.folder_of(state_dir))
    for path in reversed(paths) if start > end else paths:
        try:
            with Recording(path) as recording:
                if model in (None, recording.config_table.get("model")):
                    yield from _samples(recording, tag, start, end)
        except BadInputError:  # a run that is damaged, or was removed just now, must not hide the others
            continue


def read_history(
    state_dir: Path, tag: Tag, start: float, end: float, limit: int = 10_000, *, model: str | None = None
) -> HistoryPage:
    """Every scan's value from `start` to `end`, both included; newest first if `start` is the later.

    Times are seconds since 1970, and may be infinite. `model` leaves out the runs of other plants. This reads files,
    so call it in a thread. The last quarter of a second is not on disk yet.
    """
    found, count = [np.empty((3, 0))], 0
    for samples in _all_samples(state_dir, tag, start, end, model):
        found.append(samples)
        if (count := count + samples.shape[1]) > limit:
            break
    times, values, qualities = np.hstack(found)
    resume_at = float(times[limit]) if count > limit else None
    return HistoryPage(times[:limit], values[:limit], qualities[:limit].astype(np.int64), resume_at)
