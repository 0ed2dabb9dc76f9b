"""A plant under requests, its eigenvalues, and its laws on exact states."""

import casadi as ca
import numpy as np
import pytest

from controller_service.laws.base import Situation
from controller_service.laws.catalog import law_catalog
from controller_service.protection.limiter import Limiter
from plant_emulator.rig import Rig
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import Simulation


@pytest.fixture(scope="session")
def with_requests():
    """Run from a scenario's start without its events, make requests at given scans, and return some tags' histories."""

    def run(name, requests, scans, *tags):
        simulation, history = Simulation(load_scenario(name)), []
        for scan in range(scans):
            if scan in requests:
                tag, value = requests[scan]
                assert simulation.write(tag, simulation.scenario.tags[tag].parse(value)) is None
            simulation.advance()
            history.append([simulation.value(tag) for tag in tags])
        return np.array(history).T

    return run


@pytest.fixture(scope="session")
def eigenvalues():
    def at(config, point):
        dynamics = config.dynamics
        slopes = ca.Function("slopes", [dynamics.x, dynamics.u, dynamics.d], [ca.jacobian(dynamics.rates, dynamics.x)])
        return np.linalg.eigvals(slopes(point.state, point.commands, point.disturbances).full())

    return at


@pytest.fixture(scope="session")
def on_exact_states():
    """Engage the config's law at rest, step the references, and return each true signal's history."""

    def run(config, point, references, duration):
        period, index = config.control.period, config.dynamics.index
        rig, limiter = Rig(config, point, period, seed=1), Limiter(config)
        law, truth = law_catalog(config)[config.control.law].build(config), [rig.index[f"Truth.{n}"] for n in index]
        at_rest = [point.signals[name] for name in config.setpoints]
        situation = Situation([rig.image[i] for i in truth], at_rest, at_rest, point.commands.tolist(), [0.1])
        law.engage(situation)
        situation.setpoints = situation.references = list(references)
        history = []
        for _ in range(round(duration / period)):
            situation.signals = [rig.image[i] for i in truth]
            history.append(situation.signals)
            situation.applied = limiter.limit(law.command(situation), situation.applied, running=True)
            law.track(situation.applied)
            rig.write_commands(situation.applied, 0)
            rig.step()
        return dict(zip(index, np.array(history).T, strict=True))

    return run
