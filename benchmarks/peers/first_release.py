"""Release 0.1.0 as a peer: its source comes from git, and runs on the packages that are installed now."""

import io
import os
import subprocess
import tarfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.table import MissingToolError, tool

COMMIT, NAME = "5113c7e", "release 0.1.0"


@contextmanager
def first_release() -> Iterator[dict[str, str]]:
    """Yield the environment in which `python -m surgeline`, and each process that it starts, is that release."""
    archive = subprocess.run(
        [tool("git", "git"), "archive", COMMIT], cwd=Path(__file__).parents[2], capture_output=True
    )
    if archive.returncode:
        raise MissingToolError(f"needs a git clone that has the commit {COMMIT}")
    with TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(folder, filter="data")
        yield os.environ | {"PYTHONPATH": folder, "PYTHONSAFEPATH": "1"}
