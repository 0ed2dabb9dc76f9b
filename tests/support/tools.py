"""Programs that some tests need beside Python. Without one they skip, or fail if SURGELINE_REQUIRE_TOOLS is set."""

import os
import shutil
from contextlib import contextmanager
from importlib.util import find_spec

import pytest


def require(present, what):
    if not present:
        required = os.environ.get("SURGELINE_REQUIRE_TOOLS", "") not in ("", "0")
        (pytest.fail if required else pytest.skip)(f"needs {what}")
    return present


@contextmanager
def chromium(*flags):
    """The system's own, so that Playwright has nothing to download."""
    path = require(shutil.which("chromium") or shutil.which("chromium-browser"), "Chromium")
    require(find_spec("playwright"), "Playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)
