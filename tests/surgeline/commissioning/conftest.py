from pathlib import Path

import pytest

from tests.support.paths import SHARED
from tests.support.running import invoke_json

MAPS = SHARED / "maps"


@pytest.fixture(scope="session")
def maps() -> Path:
    if not MAPS.is_dir():
        pytest.skip("the sample maps are not beside the repository")
    return MAPS


@pytest.fixture(scope="session")
def command():
    """Runs a command that must end with `status`, and returns its JSON object."""
    return lambda *arguments, status=0: invoke_json(*arguments, status=status)[1]
