import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

from surgeline.cli.main import app
from tests.support.paths import SHARED

MAPS = SHARED / "maps"


@pytest.fixture(scope="session")
def maps() -> Path:
    if not MAPS.is_dir():
        pytest.skip("the sample maps are not beside the repository")
    return MAPS


@pytest.fixture(scope="session")
def command():
    """Runs a command with --json and returns its object. Bad input raises, as it does up to `main`."""

    def run(*arguments, status=0):
        result = CliRunner().invoke(app, [*map(str, arguments), "--json"])
        if not isinstance(result.exception, SystemExit | None):
            raise result.exception
        assert result.exit_code == status, result.output
        return json.loads(result.stdout)

    return run
