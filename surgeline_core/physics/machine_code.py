"""Compiling a CasADi SX function to machine code with llvmlite, so that the host needs no C compiler.

Each of the function's instructions is translated to LLVM IR on its own, in the same order. So the results are the same
as those of CasADi's interpreter.
"""

import ctypes
import struct
import weakref
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import casadi as ca

from surgeline_core.trace import Array

CACHED_FUNCTIONS = 64

_ONE, _ZERO = "1.0", "0.0"
# In these templates of IR, {0} and {1} are the operands.
_ARITHMETIC = {
    ca.OP_ADD: "fadd double {0}, {1}",
    ca.OP_SUB: "fsub double {0}, {1}",
    ca.OP_MUL: "fmul double {0}, {1}",
    ca.OP_DIV: "fdiv double {0}, {1}",
    ca.OP_NEG: "fneg double {0}",
    ca.OP_SQ: "fmul double {0}, {0}",
    ca.OP_TWICE: "fmul double 2.0, {0}",
    ca.OP_INV: "fdiv double 1.0, {0}",
}
# A comparison, the result if it is true, and the result if it is false.
_SELECTIONS = {
    ca.OP_LT: ("olt double {0}, {1}", _ONE, _ZERO),
    ca.OP_LE: ("ole double {0}, {1}", _ONE, _ZERO),
    ca.OP_EQ: ("oeq double {0}, {1}", _ONE, _ZERO),
    ca.OP_NE: ("une double {0}, {1}", _ONE, _ZERO),
    ca.OP_NOT: ("oeq double {0}, 0.0", _ONE, _ZERO),
    ca.OP_IF_ELSE_ZERO: ("une double {0}, 0.0", "{1}", _ZERO),
}
# The function to call, and its number of arguments. Those named own.* are defined below.
_CALLS = {
    ca.OP_SQRT: ("llvm.sqrt.f64", 1),
    ca.OP_FABS: ("llvm.fabs.f64", 1),
    ca.OP_FMIN: ("llvm.minnum.f64", 2),
    ca.OP_FMAX: ("llvm.maxnum.f64", 2),
    ca.OP_POW: ("pow", 2),
    ca.OP_CONSTPOW: ("pow", 2),
    ca.OP_EXP: ("exp", 1),
    ca.OP_LOG: ("log", 1),
    ca.OP_SIN: ("sin", 1),
    ca.OP_COS: ("cos", 1),
    ca.OP_TANH: ("tanh", 1),
    ca.OP_SIGN: ("own.sign", 1),
    ca.OP_AND: ("own.and", 2),
    ca.OP_OR: ("own.or", 2),
}
_LOGIC = """define internal double @own.{0}(double %a, double %b) {{
%x = fcmp une double %a, 0.0
%y = fcmp une double %b, 0.0
%z = {0} i1 %x, %y
%result = uitofp i1 %z to double
ret double %result
}}
"""
_SIGN = """define internal double @own.sign(double %a) {
%negative = fcmp olt double %a, 0.0
%positive = fcmp ogt double %a, 0.0
%rest = select i1 %positive, double 1.0, double %a
%result = select i1 %negative, double -1.0, double %rest
ret double %result
}
"""
_DECLARED = {(name, count) for name, count in _CALLS.values() if not name.startswith("own.")}
_PREAMBLE = "".join(
    [_SIGN, _LOGIC.format("and"), _LOGIC.format("or")]
    + [f"declare double @{name}({', '.join(['double'] * count)})\n" for name, count in sorted(_DECLARED)]
)


class NotCompiledError(Exception):
    """The function cannot be compiled, or this host cannot run compiled code. The caller must use the interpreter."""


class _Module:
    """The IR of a function, and of all functions that it calls.

    Each IR function takes one pointer for each input, and then one for each output.

    Attributes:
        parts: The pieces of the module's text.
        entry: The name of the outermost function in the IR.
    """

    def __init__(self, function: ca.Function) -> None:
        self._names: dict[int, str] = {}
        self.parts = [_PREAMBLE]
        self.entry = self._define(function)

    def _define(self, function: ca.Function) -> str:
        """Add the function to the module unless it is there already. Return its name in the IR."""
        if (key := hash(function)) not in self._names:
            self._names[key] = name = f"f{len(self._names)}"
            arguments = ", ".join(f"ptr %a{i}" for i in range(function.n_in() + function.n_out()))
            body = "\n".join(self._body(function))
            self.parts.append(f"define void @{name}({arguments}) {{\n{body}\nret void\n}}\n")
        return self._names[key]

    def _body(self, function: ca.Function) -> list[str]:
        """Translate each instruction. In the IR, %aN is argument N, and %vK is the result of instruction K."""
        lines: list[str] = []
        values: dict[int, str] = {}  # the IR value that each place in CasADi's work vector holds at present
        first_output = function.n_in()
        nodes = None  # only a call needs them
        for k in range(function.n_instructions()):
            operation = function.instruction_id(k)
            inputs = function.instruction_input(k)
            outputs = function.instruction_output(k)
            result = f"%v{k}"
            if operation == ca.OP_INPUT:
                argument, element = inputs
                lines += _load(f"%a{argument}", element, result)
                values[outputs[0]] = result
            elif operation == ca.OP_OUTPUT:
                output, element = outputs
                lines += _store(f"%a{first_output + output}", element, values[inputs[0]], result)
            elif operation == ca.OP_CALL:
                if nodes is None:
                    nodes = function.instructions_sx()
                results = self._call(nodes[k].which_function(), [values[i] for i in inputs], result, lines)
                values |= dict(zip(outputs, results, strict=True))
            elif operation == ca.OP_CONST:  # in hexadecimal, which keeps every bit
                values[outputs[0]] = "0x" + struct.pack(">d", function.instruction_constant(k)).hex()
            else:
                lines += _compute(operation, [values[i] for i in inputs], result)
                values[outputs[0]] = result
        return lines

    def _call(self, callee: ca.Function, operands: list[str], label: str, lines: list[str]) -> list[str]:
        """Add the IR of a call to `lines`, and return the IR values of its results.

        The operands and the results pass through one array on the stack, which is named `label`.
        """
        sizes = [*map(callee.nnz_in, range(callee.n_in())), *map(callee.nnz_out, range(callee.n_out()))]
        lines.insert(0, f"{label} = alloca double, i32 {sum(sizes)}")
        for place, operand in enumerate(operands):
            lines += _store(label, place, operand, f"{label}.{place}")
        for i in range(len(sizes)):
            lines.append(f"{label}.a{i} = getelementptr double, ptr {label}, i32 {sum(sizes[:i])}")
        lines.append(f"call void @{self._define(callee)}({', '.join(f'ptr {label}.a{i}' for i in range(len(sizes)))})")
        for place in range(len(operands), sum(sizes)):
            lines += _load(label, place, f"{label}.{place}")
        return [f"{label}.{place}" for place in range(len(operands), sum(sizes))]


def _load(array: str, place: int, result: str) -> list[str]:
    """Return the IR for `result = array[place]`."""
    return [f"{result}.at = getelementptr double, ptr {array}, i32 {place}", f"{result} = load double, ptr {result}.at"]


def _store(array: str, place: int, value: str, label: str) -> list[str]:
    """Return the IR for `array[place] = value`. `label` is a unique name for the address."""
    return [f"{label}.at = getelementptr double, ptr {array}, i32 {place}", f"store double {value}, ptr {label}.at"]


def _compute(operation: int, operands: list[str], result: str) -> list[str]:
    """Return the IR for one CasADi operation. Raises NotCompiledError if it is not supported."""
    if operation in _ARITHMETIC:
        return [f"{result} = {_ARITHMETIC[operation].format(*operands)}"]
    if operation in _SELECTIONS:
        test, yes, no = (text.format(*operands) for text in _SELECTIONS[operation])
        return [f"{result}.if = fcmp {test}", f"{result} = select i1 {result}.if, double {yes}, double {no}"]
    if operation in _CALLS:
        name, count = _CALLS[operation]
        return [f"{result} = call double @{name}({', '.join(f'double {x}' for x in operands[:count])})"]
    name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == operation)
    raise NotCompiledError(f"the operation {name[3:].lower()} is not supported")


@cache
def _llvm() -> Any:
    """Import and initialise llvmlite. Raises NotCompiledError if it is missing, or if the host forbids a JIT."""
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError) as error:
        raise NotCompiledError(f"llvmlite cannot be used: {error}") from None
    return binding


def _free(engine: Any, context: Any) -> None:
    """Close the engine before its context. The other order crashes, and the garbage collector keeps no order."""
    engine.close()
    context.close()


@lru_cache(maxsize=CACHED_FUNCTIONS)
def _machine_code(serialised: str) -> Callable[..., None]:
    """Compile a serialised CasADi function, and return its entry point. The code is freed with the entry point."""
    llvm = _llvm()
    function = ca.Function.deserialize(serialised)
    module = _Module(function)
    # Optimisation would gain little, and compiling would take three times as long.
    machine = llvm.Target.from_default_triple().create_target_machine(opt=0)
    context = llvm.create_context()  # LLVM's global context would never free the constants
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("".join(module.parts), context), machine)
    engine.finalize_object()
    # A PYFUNCTYPE call does not release the GIL, so no other thread can take the GIL here and delay a scan.
    signature = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * (function.n_in() + function.n_out()))
    entry = signature(engine.get_function_address(module.entry))
    weakref.finalize(entry, _free, engine, context).atexit = False
    return entry


class CompiledCall:
    """A compiled function that is bound to fixed arrays. `run()` evaluates it. Raises NotCompiledError.

    Args:
        function: A CasADi SX function.
        arrays: One array for each input, and then one for each output. Only their addresses are kept, so the caller
            must keep the arrays alive.
    """

    def __init__(self, function: ca.Function, arrays: Sequence[Array]) -> None:
        entry = _machine_code(function.serialize())
        self.run: Callable[[], None] = partial(entry, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
