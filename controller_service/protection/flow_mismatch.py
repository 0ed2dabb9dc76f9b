"""How far to move the control line when the map says that there is less flow than the valves do.

Without a flow meter the filter infers flow from the valves, and books whatever the map says otherwise as head error.
A positive head error may be just that. But it may as well mean that the valves pass less than their constants say,
and at one operating point nothing tells the two apart. So the margin has to hold by either account: the line moves
right to where the speed line has fallen by the head error.
"""

import math

import numpy as np

from surgeline_core.config.load import Config
from surgeline_core.physics.model import Machine, capacity_name

_SPEEDS = 16


class FlowMismatch:
    def __init__(self, config: Config, machine: Machine) -> None:
        model, line, index = config.model, config.protection.control_line, config.dynamics.index
        self._most = config.protection.mismatch_by
        self._error, self._speed = index[machine.signal("head_error")], index[machine.signal("speed")]
        self._capacity = index.get(capacity_name(machine.recycle or ""))
        self._lowest, highest = model.speed_range
        self._step = (highest - self._lowest) / (_SPEEDS - 1)
        # At each speed, the ratio falls by a·s + b·s² over a shift s of the line.
        shifts, self._falls = np.array([0.5, 1.0]) * self._most, []
        for speed in np.linspace(self._lowest, highest, _SPEEDS).tolist():
            surge = float(model.map_surge_flow(speed))
            ratios = np.array([float(model.map_pressure_ratio(surge * (1 + line + s), speed)) for s in (0, *shifts)])
            fit = np.linalg.solve(np.column_stack([shifts, shifts**2]), ratios[0] - ratios[1:])
            self._falls.append(np.maximum(fit, 1e-6).tolist())

    def shift(self, signals: list[float]) -> float:
        error, place = signals[self._error], (signals[self._speed] - self._lowest) / self._step
        if not (error > 0 and place >= 0):
            return 0.0
        row = min(int(place), _SPEEDS - 2)
        (a0, b0), (a1, b1), along = self._falls[row], self._falls[row + 1], min(place - row, 1.0)
        a, b = a0 + along * (a1 - a0), b0 + along * (b1 - b0)
        # What the filter has already taken off the valves' capacities counts towards the most.
        taken = 0.0 if self._capacity is None else min(max(1 / signals[self._capacity] - 1, 0.0), self._most)
        return min(2 * error / (a + math.sqrt(a * a + 4 * b * error)), self._most - taken)
