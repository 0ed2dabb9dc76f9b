"""Running scenarios in virtual time, and the command as a user does."""

import json
import subprocess
import sys
from dataclasses import replace

from surgeline.hil.child import free_port
from surgeline.scenarios.scenario import Event, load_scenario
from surgeline.scenarios.simulation import Simulation
from surgeline_core.config.document import Layer

SURGELINE = [sys.executable, "-m", "surgeline"]
# A busy test machine stalls for longer than any rig may, and these tests are not about that.
PATIENT = {
    "realtime.enabled": False,
    "supervision.link_timeout": "2 s",
    "supervision.overrun_share": "99 %",
    "supervision.shutdown_timeout": "25 s",
    "plant.watchdog": "2.5 s",
    "io.timeout": "1 s",
    "io.stale_after": "3 s",
}


def flags(settings):
    return [f"--set={key}={json.dumps(value)}" for key, value in settings.items()]


def free_addresses():
    """The flags that keep a demo or a controller off the default ports."""
    plant, scada = (f"opc.tcp://127.0.0.1:{free_port()}" for _ in range(2))
    return ["--plant", plant, "--endpoint", scada, "--http", f"127.0.0.1:{free_port()}"]


def surgeline(*arguments, cwd=None, timeout=240):
    done = subprocess.run([*SURGELINE, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=timeout)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def scenario(name, settings=None, *, duration=None, events=None, initial=None, config=None):
    """A shipped scenario. `events` of (time, tag, value[, ramp time]) replace its own, and then it expects nothing."""
    layers = [Layer.setting(key, value) for key, value in (settings or {}).items()]
    loaded = load_scenario(name, layers, duration=duration, config=config)
    tags = loaded.tags
    if events is not None:
        steps = [Event(tags[tag], at, at + sum(over), tags[tag].parse(value)) for at, tag, value, *over in events]
        steps.sort(key=lambda step: step.at)
        loaded = replace(loaded, events=steps, expectations=[])
    return replace(loaded, initial=loaded.initial | {tag: tags[tag].parse(v) for tag, v in (initial or {}).items()})


def run(name, settings=None, **changes):
    return Simulation(scenario(name, settings, **changes)).run()


def play(duration, events=(), settings=None, **changes):
    """Some steps on the GT2252 at rest at 2 bar."""
    return run("gt2252/acceptance/throttle_closure", settings, duration=duration, events=events, **changes)


def unmet(result):
    return [f"{verdict.expectation}: {verdict.found}" for verdict in result.verdicts if not verdict.passed]
