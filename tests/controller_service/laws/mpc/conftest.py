from functools import cache

import pytest

from surgeline.scenarios.result import Result
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.config.document import Layer


@pytest.fixture(scope="session")
def run():
    """Simulates a scenario under a law, once for each set of arguments. `settings` are pairs of key and value."""

    @cache
    def simulated(scenario: str, law: str, *settings: tuple[str, object], duration: float | None = None) -> Result:
        layers = [Layer.setting(key, value) for key, value in (("control.law", law), *settings)]
        return simulate(load_scenario(scenario, layers, duration=duration))

    return simulated
