"""The `surgeline_bench` fixture, which pytest finds wherever Surgeline is installed."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from surgeline import Bench


def pytest_configure(config: pytest.Config) -> None:
    """Register the `surgeline` marker."""
    config.addinivalue_line("markers", "surgeline(config, **options): the arguments of the surgeline_bench fixture")


@pytest.fixture
def surgeline_bench(request: pytest.FixtureRequest) -> Iterator["Bench"]:
    """A running `surgeline.Bench`. `@pytest.mark.surgeline(...)` gives it its arguments."""
    from surgeline import Bench

    marker = request.node.get_closest_marker("surgeline")
    with Bench(*marker.args, **marker.kwargs) if marker else Bench() as bench:
        yield bench
