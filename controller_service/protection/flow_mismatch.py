"""The shift of the control line when the map suggests less flow than the valves do.

Without a flow meter, the filter infers the flow from the valves. Where the map disagrees, the filter estimates a head
error. A positive head error has two possible causes: the compressor gives more head than its map, or the valves pass
less flow than their constants say. At one operating point they cannot be told apart, so the margin must hold for both.
The control line therefore moves right, to where the map's speed line has fallen by the head error.
"""

import math

import numpy as np

from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine, capacity_name

_TABLE_SPEEDS = 16


class FlowMismatch:
    """Computes that shift for one machine. It is at most `protection.mismatch_by`."""

    def __init__(self, config: Config, machine: Machine) -> None:
        model, line, index = config.model, config.protection.control_line, config.dynamics.index
        self._largest_shift = config.protection.mismatch_by
        self._head_error_signal = index[machine.signal("head_error")]
        self._speed_signal = index[machine.signal("speed")]
        self._capacity_signal = index.get(capacity_name(machine.recycle or ""))
        self._lowest_speed, highest_speed = model.speed_range
        self._speed_step = (highest_speed - self._lowest_speed) / (_TABLE_SPEEDS - 1)
        # Over a shift s of the line, the pressure ratio falls by a·s + b·s². Fit (a, b) at each speed.
        shifts = np.array([0.5, 1.0]) * self._largest_shift
        self._coefficients = []
        for speed in np.linspace(self._lowest_speed, highest_speed, _TABLE_SPEEDS).tolist():
            surge_flow = float(model.map_surge_flow(speed))
            flows = [surge_flow * (1 + line + shift) for shift in (0, *shifts)]
            ratios = np.array([float(model.map_pressure_ratio(flow, speed)) for flow in flows])
            fit = np.linalg.solve(np.column_stack([shifts, shifts**2]), ratios[0] - ratios[1:])
            self._coefficients.append(np.maximum(fit, 1e-6).tolist())

    def shift(self, signals: list[float]) -> float:
        """Return the shift for the estimate `signals`, as a margin in shares of 1."""
        head_error = signals[self._head_error_signal]
        table_position = (signals[self._speed_signal] - self._lowest_speed) / self._speed_step
        if not (head_error > 0.0 and table_position >= 0.0):
            return 0.0
        if table_position < _TABLE_SPEEDS - 1:
            row = math.floor(table_position)
            fraction = table_position - row
        else:
            row, fraction = _TABLE_SPEEDS - 2, 1.0
        a0, b0 = self._coefficients[row]
        a1, b1 = self._coefficients[row + 1]
        a = a0 + fraction * (a1 - a0)
        b = b0 + fraction * (b1 - b0)
        # The positive root of a·s + b·s² = head error.
        shift = 2.0 * head_error / (a + math.sqrt(a * a + 4.0 * b * head_error))
        # The filter may already have reduced the valves' capacities. That counts towards the largest shift.
        largest = self._largest_shift
        if self._capacity_signal is not None and (capacity := signals[self._capacity_signal]) < 1.0:
            largest -= min(max(1.0 / capacity - 1.0, 0.0), largest)
        return largest if largest < shift else shift
