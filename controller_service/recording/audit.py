"""The audit trail: who changed what and when, and from which value to which. Append-only, one JSON object a line."""

import json
import os
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import structlog

from controller_service.exchange.events import Event
from surgeline_core.errors import BadInputError
from surgeline_core.files.output import create_folder, sync_folder

FORMAT_VERSION = 1
FILE_BYTES = 10_000_000  # at this size, the file is renamed with a number and a new one begins
FILES_KEPT = 20  # numbered files
# The attribute of `Event` for each key of an entry.
_FIELDS = {"who": "actor", "what": "name", "old": "old", "new": "new", "outcome": "text"}

log = structlog.get_logger()


def audit_path(state_dir: Path) -> Path:
    """Return the path of the file that new entries are added to."""
    return state_dir / "audit.jsonl"


def _numbered_files(state_dir: Path) -> list[Path]:
    return sorted(state_dir.glob(f"audit-{'[0-9]' * 6}.jsonl"))


def as_entry(event: Event) -> dict[str, Any]:
    """Return an event as an entry of the audit trail, without the format's version."""
    when = datetime.fromtimestamp(event.time, UTC).isoformat(timespec="milliseconds")
    return {"when": when} | {key: getattr(event, field) for key, field in _FIELDS.items()}


def _rotate(state_dir: Path) -> None:
    """Rename the present file with the next number, and delete the oldest files so that FILES_KEPT remain."""
    earlier = _numbered_files(state_dir)
    number = int(earlier[-1].stem[-6:]) + 1 if earlier else 1
    audit_path(state_dir).rename(state_dir / f"audit-{number:06d}.jsonl")
    for oldest in earlier[: 1 - FILES_KEPT]:
        oldest.unlink()


def append_audit(state_dir: Path, events: Iterable[Event]) -> None:
    """Add an entry for each event, and wait until they are on the disk. After an OSError, none has been added."""
    path = audit_path(state_dir)
    create_folder(state_dir)
    if path.exists() and path.stat().st_size >= FILE_BYTES:
        _rotate(state_dir)
    lines = "".join(json.dumps({"version": FORMAT_VERSION} | as_entry(event)) + "\n" for event in events).encode()
    with path.open("ab+", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 1, 0))
        if file.read(1) not in (b"", b"\n"):  # a power cut left the last line incomplete
            lines = b"\n" + lines
        try:
            while lines:  # an unbuffered write may take only a part
                lines = lines[file.write(lines) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise
    if not size:  # the file is new, and an older one may have been renamed
        sync_folder(state_dir)


def _parse_line(line: bytes, place: str) -> Event | None:
    try:
        entry = json.loads(line)
        if entry["version"] != FORMAT_VERSION:
            raise BadInputError(f"{place}: this release reads version {FORMAT_VERSION}, not {entry['version']!r:.20}")
        texts: dict[str, Any] = {field: str(entry[key]) for key, field in _FIELDS.items()}
        return Event(datetime.fromisoformat(entry["when"]).timestamp(), "change", **texts)
    except (ValueError, LookupError, TypeError, RecursionError):
        log.warning("a damaged line of the audit trail was skipped", place=place)
        return None


def read_audit(state_dir: Path) -> Iterator[Event]:
    """Yield all entries as events, oldest first. Damaged lines are logged and skipped. Raises BadInputError."""
    for path in (*_numbered_files(state_dir), audit_path(state_dir)):
        try:
            with path.open("rb") as file:
                yield from filter(None, (_parse_line(line, f"{path}:{number}") for number, line in enumerate(file, 1)))
        except FileNotFoundError:
            continue
        except OSError as error:
            raise BadInputError(f"{path}: cannot be read: {error.strerror}") from None
