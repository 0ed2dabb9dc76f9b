"""One step of the GT2252's filter against filterpy's: the same states, sensors, noise and Runge-Kutta sub-steps."""

import math
import time
from collections.abc import Sequence

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter
from scipy.linalg import expm

from benchmarks.table import Row
from controller_service.estimation.ekf import FORCE, Ekf
from surgeline.scenarios.scenario import load_scenario
from surgeline.scenarios.simulation import simulate
from surgeline_core.config.validated import Config
from surgeline_core.physics.dynamics import substeps
from surgeline_core.trace import Array
from surgeline_core.units import RPM


def rates(state: Sequence[float], speed_command: float, valve_command: float) -> Array:
    """On plain floats, which is the quickest that Python can do with ten numbers."""
    p, w, speed, recycle, throttle, suction, back, head_error, throttle_capacity, recycle_capacity = state
    n = speed / (1000 * RPM)
    peak = (0.145 * n - 1.43) / (2 * 88.2)
    top = 0.737 + 0.00426 * n - 1.34e-5 * n * n + 88.2 * peak * peak
    y, height = 2 * w / peak - 1, 0.15 * (top - 1)
    ratio = top - 88.2 * (w - peak) ** 2 if w >= peak else top - height * (1 - 1.5 * y + 0.5 * y**3)
    delivered = throttle_capacity * throttle * math.sqrt(p - back)
    outflow = 4.5537e-4 * (delivered + recycle_capacity * recycle * math.sqrt(p - suction))
    return np.array([
        343**2 / 0.01 * (w - outflow), 0.005 * ((ratio + head_error) * suction - p),
        (speed_command - speed) / 0.02, (valve_command - recycle) / 0.1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0,
    ])  # fmt: skip


class Peer(ExtendedKalmanFilter):
    def __init__(self, config: Config, ours: Ekf) -> None:
        super().__init__(ours.size, len(config.sensors))
        self.x, self.P = ours.prior[: ours.size].copy(), ours.prior_covariance().copy()
        self.Q, self.R = np.diag(ours.process_variance), np.diag(ours.measurement_variance)
        self.picks = np.eye(ours.size)[[ours.names.index(name) for name in config.sensors]]
        self.period, self.nudges = config.control.period, 1e-7 * (ours.high - ours.low)
        self.count = substeps(self.period, config.estimator.substep)

    def predict_x(self, u: Sequence[float]) -> None:
        x, h = self.x, self.period / self.count
        here = rates(x.tolist(), *u)
        nudged = np.array([rates(point, *u) for point in (x + np.diag(self.nudges)).tolist()])
        self.F = expm((nudged - here).T / self.nudges * self.period)
        for _ in range(self.count):
            k1 = rates(x.tolist(), *u)
            k2 = rates((x + h / 2 * k1).tolist(), *u)
            k3 = rates((x + h / 2 * k2).tolist(), *u)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + rates((x + h * k3).tolist(), *u))
        self.x = x


def measure() -> list[Row]:
    scenario = load_scenario("gt2252/scenario_1")
    config, trace = scenario.config, simulate(scenario).trace
    ours = Ekf(config)
    ours.restart(np.array([trace[f"Truth.{name}"][0] for name in ours.names]))
    ours.gates[:] = FORCE
    peer = Peer(config, ours)
    readings = np.column_stack([trace[f"Sensors.{name}"] for name in config.sensors]).tolist()
    commands = np.column_stack([trace[f"Commands.{name}"] for name in config.actuators]).tolist()
    our_times, peer_times = [], []
    for block in np.array_split(np.arange(len(readings)), 9):  # they take turns
        for i in block.tolist():
            began = time.perf_counter()
            ours.set_measurements(*readings[i])
            ours.set_commands(*commands[i])
            ours.correct()
            ours.predict()
            our_times.append(time.perf_counter() - began)
        for i in block.tolist():
            began = time.perf_counter()
            peer.update(np.array(readings[i]), lambda _: peer.picks, peer.picks.dot)
            peer.predict(commands[i])
            peer_times.append(time.perf_counter() - began)
    if not np.allclose(ours.prior[:2], peer.x[:2], rtol=1e-4):
        raise RuntimeError(f"the two filters disagree: {ours.prior[:2]} and {peer.x[:2]}")
    our, their = np.median(our_times) * 1e6, np.median(peer_times) * 1e6
    figures = f"{our:.1f} µs", f"{their:.0f} µs (filterpy)", f"{their / our:.0f} × faster", "at least 80 ×"
    return [Row("EKF step", *figures, their >= 80 * our)]
