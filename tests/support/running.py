"""Running scenarios in virtual time, and the command in a process of its own or in this one."""

import json
import subprocess
import sys
from dataclasses import replace
from functools import cache

from typer.testing import CliRunner

from surgeline.cli.main import app
from surgeline.hil.child import free_port
from surgeline.scenarios.scenario import Event, load_scenario, scenario_tags
from surgeline.scenarios.simulation import Simulation
from surgeline_core.config.load import config_from_table
from tests.support.hardware import as_layers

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


def free_endpoint():
    return f"opc.tcp://127.0.0.1:{free_port()}"


def free_addresses():
    """The flags that keep a demo or a controller off the default ports."""
    return ["--plant", free_endpoint(), "--endpoint", free_endpoint(), "--http", f"127.0.0.1:{free_port()}"]


def surgeline(*arguments, cwd=None, timeout=240):
    """Run the command in a process of its own, as a user does."""
    done = subprocess.run([*SURGELINE, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, timeout=timeout)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def invoke(*arguments, status=None):
    """Run the command in this process, and check its exit status if one is given. Bad input raises."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert status in (None, result.exit_code), result.output
    return result


def invoke_json(*arguments, status=None):
    """`invoke` with --json. Returns the exit status and the printed object."""
    result = invoke(*arguments, "--json", status=status)
    return result.exit_code, json.loads(result.stdout)


def scenario(name, settings=None, *, duration=None, events=None, initial=None, config=None):
    """A shipped scenario. `events` of (time, tag, value[, ramp time]) replace its own, and then it expects nothing."""
    loaded = load_scenario(name, as_layers(settings), duration=duration, config=config)
    tags = loaded.tags
    if events is not None:
        steps = [Event(tags[tag], at, at + sum(over), tags[tag].parse(value)) for at, tag, value, *over in events]
        steps.sort(key=lambda step: step.at)
        loaded = replace(loaded, events=steps, expectations=[])
    return replace(loaded, initial=loaded.initial | {tag: tags[tag].parse(v) for tag, v in (initial or {}).items()})


def with_used_laws(loaded):
    """Leave out the laws that can never act, because building them takes longer than most runs."""
    expected = (name for expectation in loaded.expectations for name in expectation.tag_names)
    named = (*loaded.initial, *(event.tag.name for event in loaded.events), *expected)
    if any(name.startswith(("Control.law", "Tuning.", "Terms.")) for name in named):
        return loaded
    table, used, law = loaded.config.document.table, {}, loaded.config.control.law
    while law:
        used[law] = table["laws"][law]
        law = used[law].get("fallback")
    config = config_from_table(table | {"laws": used}, loaded.name)
    return replace(loaded, config=config, tags=scenario_tags(config))


def run(name, settings=None, **changes):
    return Simulation(with_used_laws(scenario(name, settings, **changes))).run()


def cached_run(name, settings=None, *, law=None, duration=None):
    """A run that is kept, so that tests that check the same one pay for it once. They must not change it."""
    chosen = {"control.law": law} if law else {}
    return _cached_run(name, tuple((chosen | (settings or {})).items()), duration)


@cache
def _cached_run(name, settings, duration):
    return run(name, dict(settings), duration=duration)


def play(duration, events=(), settings=None, **changes):
    """Some steps on the GT2252 at rest at 2 bar."""
    return run("gt2252/acceptance/throttle_closure", settings, duration=duration, events=events, **changes)


def unmet(result):
    return [f"{verdict.expectation}: {verdict.found}" for verdict in result.verdicts if not verdict.passed]
