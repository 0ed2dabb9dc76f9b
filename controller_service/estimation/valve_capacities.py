"""The valves' capacities in the filter's state. How they are estimated depends on whether there is a flow sensor."""

import math
from typing import Any, NamedTuple

from controller_service.estimation.ekf import Ekf
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import capacity_name

# Without a flow measurement, a head error beyond this many times its uncertainty is explained by smaller valves.
PLAUSIBLE_HEAD_ERROR = 2.0
# The valves' capacities shrink at this rate at twice that error, in 1/s.
SHRINKING_RATE = 0.2
# They grow back at this rate at no error, in 1/s. It is far slower, or they would oscillate with the filter.
GROWING_RATE = 0.02
# Below this share of its capacity a valve follows no trim curve, so its flow gives no information on that capacity.
NEARLY_SHUT_SHARE = 0.08


class _Valve(NamedTuple):
    """What the filter needs in order to tell whether a valve's capacity is observable."""

    position: int  # the index of its opening among the signals
    nearly_shut: float  # the opening at NEARLY_SHUT_SHARE
    capacity: int | None  # the index of its capacity in the filter's state, if that is estimated
    is_commanded: bool
    sensor: int | None


class ValveCapacities:
    """With a flow sensor, the filter corrects each capacity that it can observe. Without, the head error moves them.

    Args:
        head_errors: The indices of the head errors in the filter's state.

    Attributes:
        states: For each valve whose capacity is estimated, the index of that capacity in the filter's state.
    """

    def __init__(self, config: Config, ekf: Ekf, head_errors: list[int]) -> None:
        self._ekf = ekf
        self._head_errors = head_errors
        self._period = config.control.period
        sensors, valves = list(config.sensors), config.model.valves
        self.states = {
            valve: ekf.names.index(capacity_name(valve)) for valve in valves if capacity_name(valve) in ekf.names
        }
        self._valves: list[_Valve] = []  # for `_hold_unobservable`
        if config.measures_flow and self.states:
            self._valves = [
                _Valve(
                    position=config.dynamics.index[valve],
                    nearly_shut=config.model.trim(valve).travel(NEARLY_SHUT_SHARE),
                    capacity=self.states.get(valve),
                    is_commanded=valve in config.actuators,
                    sensor=sensors.index(valve) if valve in sensors else None,
                )
                for valve in valves
            ]
        self._least_capacity = 1.0  # for `_adapt_to_head_error`
        if not config.measures_flow and head_errors and ekf.initial_variance[head_errors[0]]:
            self._least_capacity = 1 / (1 + config.protection.mismatch_by)
            self._plausible_head_error = PLAUSIBLE_HEAD_ERROR * math.sqrt(ekf.initial_variance[head_errors[0]])
            self._prior: Any = ekf.prior.data  # a memoryview reaches single numbers faster than NumPy does
            self._capacities = list(self.states.values())

    def update(self, signals: list[float], usable: list[bool]) -> None:
        """Change the filter's prior, after a prediction. `signals` is the estimate, and `usable` the validator's."""
        if self._least_capacity < 1.0:
            self._adapt_to_head_error()
        if self._valves:
            self._hold_unobservable(signals, usable)

    def _adapt_to_head_error(self) -> None:
        """Without a flow sensor, shrink the valves' capacities while the head error is too large to be the map's.

            excess       = head error/(PLAUSIBLE_HEAD_ERROR·its initial uncertainty) − 1
            dcapacity/dt = −rate·excess

        That much head means less flow than the valves suggest. It never means more, so no capacity grows beyond 1.
        """
        prior = self._prior
        excess = prior[self._head_errors[0]] / self._plausible_head_error - 1.0
        for capacity in self._capacities:
            if excess > 0.0 or prior[capacity] < 0.999:
                step = (SHRINKING_RATE if excess > 0.0 else GROWING_RATE) * self._period * excess
                prior[capacity] = min(max(prior[capacity] - step, self._least_capacity), 1.0)

    def _hold_unobservable(self, signals: list[float], usable: list[bool]) -> None:
        """A measured flow shows a capacity only while that valve is open, and no other is open by an unknown amount."""
        unknown_opening = any(
            not (valve.is_commanded or (valve.sensor is not None and usable[valve.sensor]))
            and signals[valve.position] >= valve.nearly_shut
            for valve in self._valves
        )
        for valve in self._valves:
            if valve.capacity is not None and (unknown_opening or signals[valve.position] < valve.nearly_shut):
                self._ekf.hold(valve.capacity)
