"""The audit trail: who changed what and when, from which value to which. One JSON object a line, only ever added to."""

import json
import os
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import structlog

from controller_service.exchange.events import Event
from surgeline_core.errors import BadInputError

FORMAT_VERSION = 1
FILE_BYTES = 10_000_000
FILES_KEPT = 20
_FIELDS = {"who": "actor", "what": "name", "old": "old", "new": "new", "outcome": "text"}

log = structlog.get_logger()


def audit_path(state_dir: Path) -> Path:
    return state_dir / "audit.jsonl"


def _full_files(state_dir: Path) -> list[Path]:
    return sorted(state_dir.glob(f"audit-{'[0-9]' * 6}.jsonl"))


def as_entry(event: Event) -> dict[str, Any]:
    when = datetime.fromtimestamp(event.time, UTC).isoformat(timespec="milliseconds")
    return {"when": when} | {key: getattr(event, field) for key, field in _FIELDS.items()}


def append_audit(state_dir: Path, events: Iterable[Event]) -> None:
    """Returns once the entries are on the disk. Raises OSError, and then has added none."""
    path = audit_path(state_dir)
    state_dir.mkdir(parents=True, exist_ok=True)
    if path.exists() and path.stat().st_size >= FILE_BYTES:
        full = _full_files(state_dir)
        path.rename(state_dir / f"audit-{int(full[-1].stem[-6:]) + 1 if full else 1:06d}.jsonl")
        for oldest in full[: 1 - FILES_KEPT]:
            oldest.unlink()
    lines = "".join(json.dumps({"version": FORMAT_VERSION} | as_entry(event)) + "\n" for event in events).encode()
    with path.open("ab+", buffering=0) as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 1, 0))
        if file.read(1) not in (b"", b"\n"):  # a power cut tore the last line
            lines = b"\n" + lines
        try:
            while lines:
                lines = lines[file.write(lines) :]
            os.fsync(file.fileno())
        except OSError:
            file.truncate(size)
            raise


def _event(line: bytes, place: str) -> Event | None:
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
    """Oldest first. Raises BadInputError."""
    for path in (*_full_files(state_dir), audit_path(state_dir)):
        try:
            with path.open("rb") as file:
                yield from filter(None, (_event(line, f"{path}:{number}") for number, line in enumerate(file, 1)))
        except FileNotFoundError:
            continue
        except OSError as error:
            raise BadInputError(f"{path}: cannot be read: {error.strerror}") from None
