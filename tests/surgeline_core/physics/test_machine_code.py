"""Compiled kernels give what CasADi's interpreter gives, which also stands in where they cannot be had."""

import gc
import itertools
import math
import sys

import casadi as ca
import numpy as np
import pytest
from structlog.testing import capture_logs

from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from surgeline_core.physics import compiled, machine_code
from surgeline_core.physics.compiled import BufferedFunction
from surgeline_core.physics.machine_code import CompiledCall
from tests.support.hardware import PRESETS
from tests.support.running import play

EDGES = [0.0, -0.0, 1.0, -1.0, 0.3, -2.5, 1e-310, 1e300, math.inf, -math.inf, math.nan]


@pytest.fixture
def forgetful():
    """What was compiled, or warned of, in another test must not count here, nor the other way round."""
    caches = (machine_code._llvm, machine_code._machine_code, compiled._warn_once)
    for cache in caches:
        cache.cache_clear()
    yield
    for cache in caches:
        cache.cache_clear()


def test_every_operation_at_every_edge():
    a, b = ca.vertsplit(x := ca.SX.sym("x", 2))
    results = [a + b, a - b, a * b, a / b, -a, a * a, 2 * a, 1 / a, a**b, a**0.7, ca.constpow(a, 1.3)]
    results += [a < b, a <= b, a == b, a != b, ca.logic_not(a), ca.logic_and(a, b), ca.logic_or(a, b)]
    results += [ca.if_else(a, b, 7), ca.fmin(a, b), ca.fmax(a, b)]
    results += [f(a) for f in (ca.sqrt, ca.fabs, ca.exp, ca.log, ca.sin, ca.cos, ca.tanh, ca.sign)]
    function = ca.Function("all", [x], [ca.vertcat(*results)])
    given, found = np.zeros(2), np.zeros(len(results))
    call = CompiledCall(function, [given, found])
    for given[:] in itertools.product(EDGES, repeat=2):
        call.run()
        np.testing.assert_array_equal(found, function(given).full().ravel(), err_msg=str(given))


@pytest.mark.parametrize("preset", [*PRESETS, "gt2252_garrett"])
def test_a_step_of_each_plant_is_the_same_to_the_last_bit(preset):
    config = load_config(preset)
    dynamics, substep = config.true_dynamics, config.plant.substep
    point, symbols = operating_point(config, dynamics), [dynamics.x, dynamics.u, dynamics.d]
    later = dynamics.advance(*symbols, 3 * substep, substep)
    kernel = BufferedFunction(symbols, [later, dynamics.signals(later, *symbols[1:])])
    assert isinstance(kernel._call, CompiledCall)
    random = np.random.default_rng(1)
    for _ in range(30):
        for buffer, usual in zip(kernel.inputs, (point.state, point.commands, point.disturbances), strict=True):
            buffer[:] = usual * random.uniform(0.7, 1.2, len(usual))
        kernel.run()
        assert np.isfinite(kernel.outputs[0]).all()
        for found, expected in zip(kernel.outputs, kernel.function(*kernel.inputs), strict=True):
            np.testing.assert_array_equal(found, expected.full().ravel())


def test_an_operation_that_is_not_compiled_runs_in_the_interpreter(forgetful, monkeypatch):
    monkeypatch.setattr(compiled, "WORTH_COMPILING", 0)
    x = ca.SX.sym("x")
    with capture_logs() as logs:
        kernel = BufferedFunction([x], [ca.erf(x)])
    kernel.inputs[0][:] = 0.5
    kernel.run()
    assert kernel.outputs[0][0] == pytest.approx(math.erf(0.5))
    assert [log["why"] for log in logs] == ["the operation erf is not supported"]


def refuse_to_execute():
    raise PermissionError("cannot allocate executable memory")


@pytest.fixture(scope="module")
def compiled_run():
    return play(0.3, [(0.05, "Disturbances.throttle_opening", "40 %")]).trace


@pytest.mark.parametrize("trouble", ["not installed", "no executable memory"])
def test_without_llvmlite_a_run_is_the_same_and_warns_once(compiled_run, forgetful, monkeypatch, trouble):
    if trouble == "not installed":
        monkeypatch.setitem(sys.modules, "llvmlite", None)
    else:
        monkeypatch.setattr("llvmlite.binding.check_jit_execution", refuse_to_execute)
    with capture_logs() as logs:
        trace = play(0.3, [(0.05, "Disturbances.throttle_opening", "40 %")]).trace
    assert sum("llvmlite cannot be used" in log.get("why", "") for log in logs) == 1
    for name in ("Truth.mass_flow", "Estimates.mass_flow", "Commands.speed", "Commands.recycle_opening"):
        np.testing.assert_array_equal(trace[name], compiled_run[name])


def test_code_lives_as_long_as_its_caller_and_is_freed_safely_from_a_cycle():
    x, given, found = ca.SX.sym("x"), np.ones(1), np.zeros(1)
    for factor in range(2, 12):
        cycle = [CompiledCall(ca.Function("scale", [x], [factor * x]), [given, found]).run]
        cycle.append(cycle)
        machine_code._machine_code.cache_clear()
        gc.collect()
        cycle[0]()
        assert found[0] == factor
