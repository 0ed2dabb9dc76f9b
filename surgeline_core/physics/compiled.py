"""CasADi functions that are called through fixed buffers, and compiled to machine code where that is faster."""

from collections.abc import Callable, Sequence
from functools import cache

import casadi as ca
import numpy as np
import structlog

from surgeline_core.physics.machine_code import CompiledCall, NotCompiledError
from surgeline_core.physics.model import Expression
from surgeline_core.trace import Array

# In CasADi instructions. A shorter function that calls no other is about as fast in CasADi's interpreter.
WORTH_COMPILING = 1000


@cache
def _warn_once(why: str) -> None:
    """Warn that the interpreter is used. The cache limits this to one warning for each reason."""
    structlog.get_logger().warning("the model runs in the interpreter, which is slower", why=why)


class BufferedFunction:
    """A CasADi function that allocates nothing when it runs. Write into `inputs`, call `run()`, and read `outputs`.

    `inputs` and `outputs` are lists of flat arrays; a matrix is in column order. Write into the arrays in place,
    because `run` keeps their addresses.

    Args:
        inputs: The symbols that the function takes.
        outputs: The expressions that it computes.
        input_buffers: Arrays to use for the first inputs, in order to share them with another function.
        output_buffers: The same for the first outputs. No array may be both an input and an output.
        compiled: False for a function that seldom runs, which saves the time to compile it.
    """

    def __init__(
        self,
        inputs: Sequence[Expression],
        outputs: Sequence[Expression],
        input_buffers: Sequence[Array] = (),
        output_buffers: Sequence[Array] = (),
        *,
        compiled: bool = True,
    ) -> None:
        dense = [ca.densify(output) for output in outputs]
        self.function = ca.Function("buffered", list(inputs), dense, {"cse": True})
        self.inputs = [*input_buffers, *(np.zeros(symbol.numel()) for symbol in inputs[len(input_buffers) :])]
        self.outputs = [*output_buffers, *(np.zeros(symbol.numel()) for symbol in dense[len(output_buffers) :])]
        self.run = (compiled and self._compile()) or self._interpret()

    def _compile(self) -> Callable[[], None] | None:
        """Return the compiled function, or None if it cannot be compiled or would gain nothing."""
        function = self.function
        if not function.is_a("SXFunction"):
            return None
        if function.n_instructions() < WORTH_COMPILING and not function.get_function():
            return None
        try:
            self._call = CompiledCall(function, [*self.inputs, *self.outputs])
        except NotCompiledError as error:
            _warn_once(str(error))
            return None
        return self._call.run

    def _interpret(self) -> Callable[[], None]:
        """Return a call of CasADi's interpreter on the buffers. It is valid as long as `_buffer` lives."""
        self._buffer, run = self.function.buffer()
        for index, array in enumerate(self.inputs):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate(self.outputs):
            self._buffer.set_res(index, array.data)
        return run
