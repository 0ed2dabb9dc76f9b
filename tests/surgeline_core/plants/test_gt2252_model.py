"""The GT2252's equations, against values and a model that were worked out separately."""

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from plant_emulator.rig import Rig
from surgeline_core.analysis.steady_state import operating_point
from surgeline_core.config.load import load_config
from surgeline_core.physics.elements import with_surge_branch
from surgeline_core.units import RPM

VALVE, SUCTION, BACK = 4.5537e-4, 101325.0, 121590.0


def ratio(flow, krpm):
    def printed(w):
        return 0.737 - 1.43 * w + 0.00426 * krpm - 88.2 * w**2 + 0.145 * w * krpm - 1.34e-5 * krpm**2

    peak = (0.145 * krpm - 1.43) / (2 * 88.2)
    height, y = 0.15 * (printed(peak) - 1), 2 * flow / peak - 1
    return printed(flow) if flow >= peak else printed(peak) - 2 * height + height * (1 + 1.5 * y - 0.5 * y**3)


def rig_equations(_, state, speed, recycle, throttle):
    p, w, krpm, opening = state
    outflow = VALVE * (throttle * np.sqrt(p - BACK) + opening * np.sqrt(p - SUCTION))
    drive = np.clip((speed - krpm) / 0.02, -300, 300)
    return [343**2 / 0.01 * (w - outflow), 0.005 * (ratio(w, krpm) * SUCTION - p), drive, (recycle - opening) / 0.1]


def open_loop(duration, speed, recycle, throttle):
    """From rest at 2 bar; pressure, flow and the surge count at each millisecond."""
    config = load_config("gt2252")
    rig = Rig(config, operating_point(config, config.true_dynamics), 1e-3, seed=1)
    start = [rig["Truth.discharge_pressure"], rig["Truth.mass_flow"], rig["Truth.speed"] / RPM / 1e3, 0.0]
    rig.write_commands([speed * 1e3 * RPM, recycle], 0)
    rig.write(rig.index["Disturbances.throttle_opening"], throttle)
    rows = []
    for _ in range(round(duration * 1e3)):
        rig.step()
        rows.append([rig[f"Truth.{name}"] for name in ("discharge_pressure", "mass_flow", "surge_cycles")])
    return start, np.array(rows).T


@pytest.mark.parametrize(
    ("bar", "flow", "rpm", "poles"),
    [(1.6, 0.08925, 105964, [-845, -84]), (2.0, 0.12751, 136377, [-2073, -38]), (2.4, 0.15670, 162092, [-2800, -29])],
)
def test_steady_states(eigenvalues, bar, flow, rpm, poles):
    config = load_config("gt2252_paper")
    point = operating_point(config, config.dynamics, {"discharge_pressure": bar * 1e5})
    assert point.signals["mass_flow"] == pytest.approx(flow, abs=1e-5)
    assert point.signals["speed"] / RPM == pytest.approx(rpm, abs=2)
    assert sorted(eigenvalues(config, point).real) == pytest.approx(poles, abs=0.6)


def test_the_printed_plant_is_unstable_at_low_pressure(eigenvalues):
    config = load_config("gt2252_paper")
    points = [operating_point(config, config.dynamics, {"discharge_pressure": p}) for p in (1.430e5, 1.436e5)]
    below, above = (eigenvalues(config, point).real.max() for point in points)
    assert below > 0 > above


@pytest.mark.parametrize(
    ("duration", "inputs"),
    [(0.5, (160, 0.0, 1.0)), (0.5, (130, 0.6, 0.7)), (0.3, (136.377, 0.0, 0.4))],
    ids=["speed step", "valves", "deep surge"],
)
def test_trajectories_agree_with_radau(duration, inputs):
    start, (pressure, flow, _) = open_loop(duration, *inputs)
    times = np.arange(1, len(flow) + 1) * 1e-3
    exact = solve_ivp(rig_equations, (0, times[-1]), start, "Radau", times, args=inputs, rtol=1e-9, atol=1e-11).y
    assert np.abs(pressure / exact[0] - 1).max() < 1e-4
    assert np.abs(flow - exact[1]).max() < 1e-4 * np.abs(exact[1]).max()


def test_the_open_loop_surge_cycle():
    _, rows = open_loop(3.0, 136.377, 0.0, 0.4)
    pressure, flow, cycles = rows[:, 1000:]
    assert (flow.min(), flow.max()) == pytest.approx((-0.053, 0.163), abs=0.001)
    assert (pressure.min(), pressure.max()) == pytest.approx((1.72e5, 2.07e5), abs=600)
    assert (cycles[-1] - cycles[0]) / 2 == pytest.approx(14, abs=0.6)


def moore_greitzer(gamma):
    """Their cubic is our surge branch, whose peak is at 0.5 and 0.66; we lift it by 1, as a pressure ratio."""
    flow = ca.SX.sym("flow")
    # Right of the peak a plant brings its own speed line.
    right = 1.3 + 0.18 * (1 + 1.5 * (flow / 0.25 - 1) - 0.5 * (flow / 0.25 - 1) ** 3)
    curve = ca.Function("curve", [flow], [with_surge_branch(flow, right, 0.5, 1.66, 0.18 / 0.66) - 1])
    return lambda _, x: [float(curve(x[0])) - x[1], (x[0] - gamma * np.sqrt(x[1])) / (4 * 1.8**2)]


def test_the_textbook_surge_case():
    stable = moore_greitzer(0.65)
    assert fsolve(lambda x: stable(0, x), [0.5, 0.6]) == pytest.approx([0.52678, 0.65679], abs=1e-5)
    assert solve_ivp(stable, (0, 300), [0.6, 0.6], rtol=1e-6).y[:, -1] == pytest.approx([0.52678, 0.65679], abs=1e-4)

    surge = solve_ivp(
        moore_greitzer(0.61), (0, 300), [0.6, 0.6], rtol=1e-7, dense_output=True, events=lambda _, x: x[0]
    )
    flow, rise = surge.sol(np.linspace(150, 300, 6000))
    assert [flow.min(), flow.max(), rise.min(), rise.max()] == pytest.approx([-0.194, 0.761, 0.212, 0.669], abs=1e-3)
    assert surge.t_events[0][-1] - surge.t_events[0][-3] == pytest.approx(55.44, abs=0.02)
