"""From the model's tangents to the states at the end of each interval, in arrays that every scan reuses."""

import math

import numpy as np

from controller_service.laws.base import SolveError
from surgeline_core.trace import Array

MIN_SQUARINGS, MAX_SQUARINGS = 6, 40


class Propagation:
    """z is (states, offsets, held values), and dx/dt = rates[k] @ z in interval k, which lasts steps[k].

    `start` gives z at the beginning from some known values. Each result is overwritten by the next call.
    """

    def __init__(self, steps: Array, states: int, commands: int, start: Array) -> None:
        count, size, unknowns = len(steps), len(start), len(steps) * commands
        self._states, self._steps = states, steps[:, None, None]
        # Held values do not change, so only the states' rows of these matrices are ever computed.
        self._powers = [(matrix, matrix[:, :states]) for matrix in np.tile(np.eye(size), (2, count, 1, 1))]
        self._identity = np.tile(np.eye(states, size), (count, 1, 1))
        self._state_columns = (np.arange(size) < states).astype(float)

        # z at the beginning and at the end of each interval, from all the offsets and then the known values.
        self._begins = begins = np.zeros((count + 1, size, unknowns + start.shape[1]))
        begins[:, :, unknowns:] = start
        begins[:-1, states : states + commands, :unknowns] = np.eye(unknowns).reshape(count, commands, unknowns)
        self._ends = begins[:-1].copy()
        self._links = [(begins[k], begins[k + 1, :states]) for k in range(count)]
        self.first_states = begins[0, :states, unknowns:]

    def discretise(self, rates: Array) -> Array:
        """The matrices that give x at the end of each interval from z at its beginning, at any stiffness."""
        scaled, identity, (power, spare) = rates * self._steps, self._identity, self._powers
        norm = np.abs(scaled).reshape(-1, scaled.shape[2]).dot(self._state_columns).max()
        if not norm < 2.0**MAX_SQUARINGS:
            raise SolveError("the model has no finite slope along the predicted path")
        # exp(M) = exp(M/2ˢ)^(2ˢ), with four Taylor terms. SciPy's expm goes through a stack one matrix at a time.
        # A norm of 1 is small enough: a mode that is that fast dies out in the squarings, along with its error.
        squarings = max(math.frexp(norm)[1], MIN_SQUARINGS)
        scaled *= 0.5**squarings
        on_states = scaled[:, :, : self._states]
        square = on_states @ scaled
        higher = square[:, :, : self._states] @ (scaled / 6 + square / 24)
        np.add(identity + scaled, square / 2 + higher, out=power[1])
        for _ in range(squarings):
            np.matmul(power[1], power[0], out=spare[1])
            power, spare = spare, power
        return power[1]

    def condense(self, transitions: Array) -> Array:
        """Eliminate the states: row k gives z at the end of interval k, from all the offsets and the known values."""
        for transition, (begin, end) in zip(transitions, self._links, strict=True):
            transition.dot(begin, out=end)
        self._ends[:, : self._states] = self._begins[1:, : self._states]
        return self._ends
