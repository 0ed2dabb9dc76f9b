"""Compiled kernels give the same bits as CasADi's interpreter, which also stands in where they cannot be had."""

import gc
import itertools
import math
import sys
from functools import cache

import casadi as ca
import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from structlog.testing import capture_logs

from surgeline.commissioning.identification.prediction import Predictor
from surgeline.commissioning.identification.run_log import RunLog
from surgeline.commissioning.identification.unknowns import choose_unknowns
from surgeline.scenarios.simulation import Simulation
from surgeline_core.config.document import shipped
from surgeline_core.config.load import load_config
from surgeline_core.kernels import buffered, machine_code
from surgeline_core.kernels.buffered import Buffer, BufferedFunction, BufferedMap, BufferedRecurrence
from surgeline_core.kernels.machine_code import Argument, compile_call
from surgeline_core.kernels.operations import SUPPORTED
from tests.support.examples import seeded
from tests.support.running import play, scenario

EDGES = [0.0, -0.0, 1.0, -1.0, 0.5, 2.0, 0.3, -2.5, 1e-310, 1e300, math.inf, -math.inf, math.nan]
NUMBERS = st.floats() | st.floats(-4, 4) | st.sampled_from(EDGES)
LAYOUTS = pytest.mark.parametrize(("lanes", "optimised"), list(itertools.product([1, 4], [False, True])))


def bits(values):
    """IEEE 754 leaves a NaN's sign and payload open, so all NaNs count as one."""
    values = np.asarray(values, dtype=float)
    return np.where(np.isnan(values), math.nan, values).view(np.uint64)


@cache
def every_operation():
    a, b = ca.vertsplit(x := ca.SX.sym("x", 2))
    of_two = {ca.OP_ADD, ca.OP_SUB, ca.OP_MUL, ca.OP_DIV, ca.OP_POW, ca.OP_FMIN, ca.OP_FMAX}
    of_two |= {ca.OP_LT, ca.OP_LE, ca.OP_EQ, ca.OP_NE, ca.OP_AND, ca.OP_OR, ca.OP_IF_ELSE_ZERO}
    of_two |= {ca.OP_ATAN2, ca.OP_HYPOT, ca.OP_FMOD, ca.OP_REMAINDER, ca.OP_COPYSIGN}
    results = {op: ca.SX.binary(op, a, b) for op in of_two} | {ca.OP_CONSTPOW: ca.constpow(a, 0.7)}
    results |= {op: ca.SX.unary(op, a) for op in SUPPORTED - results.keys()}
    return ca.Function("all", [x], [ca.vertcat(*(results[op] for op in sorted(SUPPORTED)))])


@cache
def compiled_operations(lanes, optimised):
    function = every_operation()
    given, found = np.zeros((2, lanes)), np.zeros((len(SUPPORTED), lanes))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(machine_code, "LONGEST_OPTIMISED", math.inf if optimised else 0)
        patch.setattr(machine_code, "_recent", {})
        return given, found, compile_call(function, [Argument(array, 1, lanes) for array in (given, found)], 0, lanes)


def compare_operations(pairs, lanes, optimised):
    given, found, run = compiled_operations(lanes, optimised)
    given[:] = np.array(pairs[:lanes]).T
    run()
    for pair, results, expected in zip(given.T, found.T, every_operation()(given).full().T, strict=True):
        if not pair.any():  # C leaves it open which of two zeros fmin and fmax return
            either = [op in (ca.OP_FMIN, ca.OP_FMAX) for op in sorted(SUPPORTED)]
            results, expected = (np.where(either, abs(values), values) for values in (results, expected))
        np.testing.assert_array_equal(bits(results), bits(expected), err_msg=str(pair))


def test_the_function_under_test_has_every_supported_operation():
    function = every_operation()
    assert {function.instruction_id(k) for k in range(function.n_instructions())} >= SUPPORTED


@LAYOUTS
@seeded(150)
@given(pairs=st.lists(st.tuples(NUMBERS, NUMBERS), min_size=4, max_size=4))
def test_every_operation_on_any_numbers(pairs, lanes, optimised):
    compare_operations(pairs, lanes, optimised)


@LAYOUTS
def test_every_operation_at_every_edge(lanes, optimised):
    pairs = list(itertools.product(EDGES, repeat=2))
    for start in range(len(pairs)):
        compare_operations((pairs + pairs)[start:], lanes, optimised)


def run_every_law(preset):
    """Build all of a preset's kernels, and return every tag through some scans under each law."""
    config = load_config(preset)
    simulation, rows = Simulation(scenario(config.demo, {})), []
    for law in range(len(config.laws)):
        assert simulation.write("Control.law", law) is None
        for name, setpoint in config.setpoints.items():
            assert simulation.write(f"Setpoints.{name}", setpoint.initial * (1.005 + 0.002 * law)) is None
        for _ in range(25):
            simulation.advance()
            rows.append([*simulation.controller.row, *simulation.rig.image])
        assert simulation.controller.laws.name == list(config.laws)[law]
        assert not (simulation.controller.error or simulation.controller.laws.error)
    return rows


@pytest.mark.parametrize("preset", shipped("presets"))
def test_every_preset_runs_the_same_to_the_last_bit_without_llvmlite(preset, remove_llvmlite):
    with capture_logs() as logs:
        compiled = run_every_law(preset)
        assert not logs
        remove_llvmlite()
        interpreted = run_every_law(preset)
    np.testing.assert_array_equal(bits(compiled), bits(interpreted))
    assert ["llvmlite cannot be used" in log["why"] for log in logs] == [True]


@pytest.mark.parametrize("preset", ["gt2252_lab", "co2_injection"])
def test_identification_predicts_the_same_to_the_last_bit_without_llvmlite(preset, remove_llvmlite):
    config = load_config(preset)
    trace = Simulation(scenario(config.demo, duration=300 * config.control.period)).run().trace
    log = RunLog("run", trace.time, {n: trace[n] for n in trace.tags if n.startswith(("Sensors.", "Commands."))})

    def prediction():
        predictor = Predictor(config, log, choose_unknowns(config, []))
        return predictor.predict(np.full(predictor.size, 0.01))

    with capture_logs() as logs:
        compiled = prediction()
        assert not logs
        remove_llvmlite()
        np.testing.assert_array_equal(bits(compiled), bits(prediction()))
    assert len(logs) == 1
    assert np.isfinite(compiled).all()


@pytest.mark.parametrize("count", [1, 3, 4, 7, 12])
@pytest.mark.parametrize("interpreted", [False, True])
def test_a_map_computes_each_point_and_writes_nothing_else(count, interpreted, remove_llvmlite):
    if interpreted:
        remove_llvmlite()
    x, gain = ca.SX.sym("x", 2), Buffer.of(np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]]))
    inner = ca.Function("inner", [x], [ca.hypot(x[0], x[1])], {"never_inline": True})
    memory = np.full((6, count), -7.0)
    kernel = BufferedMap(count, [x], [Buffer(ca.vertcat(gain.expression @ x, inner(x)), memory[1:5])], [gain])
    kernel.inputs[0][:] = points = np.arange(2.0 * count).reshape(2, count)
    kernel.run()
    assert memory[1:5] == pytest.approx(np.vstack([gain.array @ points, np.hypot(*points)]), rel=1e-15)
    assert (memory[[0, 5]] == -7).all()


@pytest.mark.parametrize("count", [1, 2, 50])
@pytest.mark.parametrize("interpreted", [False, True])
def test_a_recurrence_feeds_each_state_to_the_next_step(count, interpreted, remove_llvmlite):
    if interpreted:
        remove_llvmlite()
    state, factor, row = ca.SX.sym("state", 2), ca.SX.sym("factor"), ca.SX.sym("row", 3)
    step = ca.Function("step", [state, factor, row], [state + factor * row[:2], state[0] * row[2]])
    kernel = BufferedRecurrence(step, count)
    kernel.states[0], kernel.parameters[:], kernel.rows[:] = [1, 2], 3, np.arange(3 * count).reshape(count, 3)
    kernel.run()
    assert (kernel.states[1:] == [1, 2] + 3 * np.cumsum(kernel.rows[:, :2], axis=0)).all()
    assert (kernel.results[:, 0] == kernel.states[:-1, 0] * kernel.rows[:, 2]).all()


@pytest.mark.parametrize("array", [np.zeros(2), np.zeros(3, dtype=np.float32), np.zeros(6)[::2]])
def test_an_array_that_machine_code_would_overrun_is_refused(array):
    x = ca.SX.sym("x", 3)
    with pytest.raises(ValueError, match="3 floats in one block"):
        BufferedFunction([x], [Buffer(2 * x, array)])


@pytest.mark.parametrize(
    ("function", "at_a_half", "why"),
    [
        (ca.erfinv, 0.4769362762, "the operation erfinv is not supported"),
        (ca.interpolant("table", "linear", [[0, 1, 2]], [0, 4, 5]), 2.0, "LinearInterpolant is not supported"),
    ],
)
def test_what_is_not_supported_runs_in_the_interpreter_with_one_line(function, at_a_half, why, as_new_process):
    x = ca.SX.sym("x")
    with capture_logs() as logs:
        kernels = [BufferedFunction([x], [factor * function(x)]) for factor in (1, 2)]
    gc.collect()
    assert [kernel(0.5)[0] for kernel in kernels] == pytest.approx([at_a_half, 2 * at_a_half])
    assert [why in log["why"] for log in logs] == [True]


def test_a_host_that_forbids_a_jit_uses_the_interpreter(as_new_process, monkeypatch):
    def refuse():
        raise PermissionError("cannot allocate executable memory")

    monkeypatch.setattr("llvmlite.binding.check_jit_execution", refuse)
    with capture_logs() as logs:
        assert play(0.1, []).trace["Estimates.discharge_pressure"][-1] == pytest.approx(2e5, rel=0.01)
    assert ["executable memory" in log["why"] for log in logs] == [True]


@pytest.mark.parametrize("preset", ["gt2252", "co2_injection", "series_train", "wet_gas"])
def test_nothing_is_built_once_the_scan_runs(preset, monkeypatch):
    config = load_config(preset)
    settings = {"laws.l1_mpc.relinearise_every": "0.1 s"} if "l1_mpc" in config.laws else {}
    simulation, built = Simulation(scenario(config.demo, settings)), []
    monkeypatch.setattr(buffered, "_compiled", lambda *arguments: built.append(arguments))
    simulation.advance()
    for law in range(len(config.laws)):
        simulation.write("Control.law", law)
        for tag in simulation.controller.layout.requests:
            if tag.name.startswith("Tuning."):
                simulation.write(tag.name, simulation.value(tag.name))
        for _ in range(5):
            simulation.advance()
    for name, value in (("Control.mode", 3), ("Control.reset", 1), ("Control.start", 1)):
        assert simulation.write(name, value) is None
        simulation.advance(3)
    assert not built


def test_code_lives_as_long_as_its_caller_and_is_freed_safely_from_a_cycle(as_new_process):
    x = ca.SX.sym("x")
    for power in range(2, 12):
        kernel = BufferedFunction([Buffer(x, np.full(1, 2.0))], [x**power])
        found, cycle = kernel.outputs[0], [kernel.run]
        cycle.append(cycle)
        del kernel
        as_new_process()
        gc.collect()
        cycle[0]()
        assert found[0] == 2**power


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
def test_the_compiler_gives_its_memory_back_and_still_works(as_new_process, monkeypatch):
    def resident():
        return sum(part.rss for part in psutil.Process().memory_maps() if "libllvmlite" in part.path)

    monkeypatch.setenv("SURGELINE_CACHE_DIR", "")
    x = ca.SX.sym("x")
    earlier = BufferedFunction([x], [ca.sqrt(x)])
    before = resident()
    machine_code.release_compiler_memory()
    assert resident() < before
    assert (earlier(9), BufferedFunction([x], [x * x])(9)) == ([3], [81])
