"""Discretises a linearised model over the horizon and eliminates its states, in arrays that every scan reuses."""

import math
from typing import NamedTuple

import numpy as np

from controller_service.laws.base import SolveError
from surgeline_core.trace import Array

# The matrix exponential squares its result at least MIN_SQUARINGS times. It fails if it needs more than MAX_SQUARINGS.
MIN_SQUARINGS = 6
MAX_SQUARINGS = 40


class _Buffer(NamedTuple):
    matrices: Array  # one square matrix for each interval
    state_rows: Array  # a view of their first rows


class Propagation:
    """Solves dx/dt = rates[k] @ z over consecutive intervals, where z = (states x, offsets of interval k, constants).

        discretise:  x at the end of interval k = transitions[k] @ (z at its start)
        condense:    z at the end of interval k = stages[k] @ (all the offsets, known values)

    The known values are what the caller supplies besides the offsets. Each call overwrites the previous result.

    Args:
        steps: The duration of each interval, in s.
        states: The number of states.
        commands: The number of commands, and so of offsets in one interval.
        start: The matrix that gives z at the start of the horizon from the known values. Its rows for the offsets
            are zero.

    Attributes:
        first_states: The rows of `start` for the states. Write into it to change the initial state.
    """

    def __init__(self, steps: Array, states: int, commands: int, start: Array) -> None:
        count = len(steps)
        size = len(start)  # of z
        unknowns = count * commands
        self._states = states
        self._steps = steps[:, None, None]

        # Two stacks of square matrices, which the squarings write to in turn. Only the states change in an interval,
        # so only their rows are ever computed. The other rows stay those of the identity.
        self._buffers = [_Buffer(stack, stack[:, :states]) for stack in np.tile(np.eye(size), (2, count, 1, 1))]
        self._identity = np.tile(np.eye(states, size), (count, 1, 1))
        self._state_columns = (np.arange(size) < states).astype(float)

        # z at the start and at the end of each interval, as matrices on (all the offsets, known values).
        self._starts = starts = np.zeros((count + 1, size, unknowns + start.shape[1]))
        starts[:, :, unknowns:] = start
        starts[:-1, states : states + commands, :unknowns] = np.eye(unknowns).reshape(count, commands, unknowns)
        self._ends = starts[:-1].copy()
        # For each interval: z at its start, and the states at the start of the next. The views are made only once.
        self._interval_views = [(starts[k], starts[k + 1, :states]) for k in range(count)]
        self.first_states = starts[0, :states, unknowns:]

    def discretise(self, rates: Array) -> Array:
        """Return the transitions: the states' rows of exp(M), with M = [rates[k]; 0]·steps[k], for each interval k.

        It suits any stiffness. Raises SolveError if `rates` is not finite, or is too large.
        """
        scaled = rates * self._steps
        norm = np.abs(scaled).reshape(-1, scaled.shape[2]).dot(self._state_columns).max()  # the ∞-norm of A·step
        if not norm < 2.0**MAX_SQUARINGS:  # also true for NaN
            raise SolveError("the model has no finite slope along the predicted path")

        # Scaling and squaring: exp(M) = exp(S)^(2ˢ), with S = M/2ˢ. SciPy's expm is too slow here, as it goes through a
        # stack one matrix at a time. It is enough to scale the norm to 1: a mode that is so fast dies out in the
        # squarings, and its error with it.
        squarings = max(math.frexp(norm)[1], MIN_SQUARINGS)
        scaled *= 0.5**squarings
        # exp(S) ≈ I + S + S²/2 + S²·(S/6 + S²/24)
        power, spare = self._buffers
        square = scaled[:, :, : self._states] @ scaled
        higher = square[:, :, : self._states] @ (scaled / 6 + square / 24)
        np.add(self._identity + scaled, square / 2 + higher, out=power.state_rows)
        for _ in range(squarings):
            np.matmul(power.state_rows, power.matrices, out=spare.state_rows)
            power, spare = spare, power
        return power.state_rows

    def condense(self, transitions: Array) -> Array:
        """Chain the transitions into stages. Stage k gives z at the end of interval k from (offsets, known values)."""
        for transition, (start, next_states) in zip(transitions, self._interval_views, strict=True):
            transition.dot(start, out=next_states)
        self._ends[:, : self._states] = self._starts[1:, : self._states]
        return self._ends
