"""Turning a CasADi SX function into machine code, with llvmlite and no compiler on the host.

Each of the function's instructions becomes one line of LLVM IR, in the same order, so the results are the same.
"""

import ctypes
import struct
import weakref
from collections.abc import Callable, Sequence
from functools import cache, lru_cache, partial
from typing import Any

import casadi as ca

from surgeline_core.trace import Array

KEPT_FUNCTIONS = 64

_ONE, _ZERO = "1.0", "0.0"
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
# A test, and the two values between which it selects.
_CHOICES = {
    ca.OP_LT: ("olt double {0}, {1}", _ONE, _ZERO),
    ca.OP_LE: ("ole double {0}, {1}", _ONE, _ZERO),
    ca.OP_EQ: ("oeq double {0}, {1}", _ONE, _ZERO),
    ca.OP_NE: ("une double {0}, {1}", _ONE, _ZERO),
    ca.OP_NOT: ("oeq double {0}, 0.0", _ONE, _ZERO),
    ca.OP_IF_ELSE_ZERO: ("une double {0}, 0.0", "{1}", _ZERO),
}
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
    """This host or this function needs the interpreter."""


class _Module:
    """The IR of a function and of those that it calls. Each takes one pointer for each input, then for each output."""

    def __init__(self, function: ca.Function) -> None:
        self._names: dict[int, str] = {}
        self.parts = [_PREAMBLE]
        self.entry = self._define(function)

    def _define(self, function: ca.Function) -> str:
        if (key := hash(function)) not in self._names:
            self._names[key] = name = f"f{len(self._names)}"
            arguments = ", ".join(f"ptr %a{i}" for i in range(function.n_in() + function.n_out()))
            body = "\n".join(self._body(function))
            self.parts.append(f"define void @{name}({arguments}) {{\n{body}\nret void\n}}\n")
        return self._names[key]

    def _body(self, function: ca.Function) -> list[str]:
        lines: list[str] = []
        values: dict[int, str] = {}  # by their place in CasADi's work vector
        first_output, nodes = function.n_in(), None
        for k in range(function.n_instructions()):
            operation, inputs = function.instruction_id(k), function.instruction_input(k)
            outputs, result = function.instruction_output(k), f"%v{k}"
            if operation == ca.OP_OUTPUT:
                lines += _store(f"%a{first_output + outputs[0]}", outputs[1], values[inputs[0]], result)
            elif operation == ca.OP_CALL:
                nodes = function.instructions_sx() if nodes is None else nodes
                results = self._call(nodes[k].which_function(), [values[i] for i in inputs], result, lines)
                values |= dict(zip(outputs, results, strict=True))
            elif operation == ca.OP_CONST:
                values[outputs[0]] = "0x" + struct.pack(">d", function.instruction_constant(k)).hex()
            else:
                is_input = operation == ca.OP_INPUT
                lines += (
                    _load(f"%a{inputs[0]}", inputs[1], result)
                    if is_input
                    else _compute(operation, [values[i] for i in inputs], result)
                )
                values[outputs[0]] = result
        return lines

    def _call(self, callee: ca.Function, operands: list[str], label: str, lines: list[str]) -> list[str]:
        """Pass the operands, and take the results, through one array on the stack."""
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
    return [f"{result}.at = getelementptr double, ptr {array}, i32 {place}", f"{result} = load double, ptr {result}.at"]


def _store(array: str, place: int, value: str, label: str) -> list[str]:
    return [f"{label}.at = getelementptr double, ptr {array}, i32 {place}", f"store double {value}, ptr {label}.at"]


def _compute(operation: int, operands: list[str], result: str) -> list[str]:
    if operation in _ARITHMETIC:
        return [f"{result} = {_ARITHMETIC[operation].format(*operands)}"]
    if operation in _CHOICES:
        test, yes, no = (text.format(*operands) for text in _CHOICES[operation])
        return [f"{result}.if = fcmp {test}", f"{result} = select i1 {result}.if, double {yes}, double {no}"]
    if operation in _CALLS:
        name, count = _CALLS[operation]
        return [f"{result} = call double @{name}({', '.join(f'double {x}' for x in operands[:count])})"]
    name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == operation)
    raise NotCompiledError(f"the operation {name[3:].lower()} is not supported")


@cache
def _llvm() -> Any:
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        binding.check_jit_execution()
    except (ImportError, OSError) as error:
        raise NotCompiledError(f"llvmlite cannot be used: {error}") from None
    return binding


def _free(engine: Any, context: Any) -> None:
    """In this order, which the garbage collector would not keep: an engine that outlives its context crashes."""
    engine.close()
    context.close()


@lru_cache(maxsize=KEPT_FUNCTIONS)
def _machine_code(serialised: str) -> Callable[..., None]:
    """The entry point. Its code is freed when it is."""
    llvm, function = _llvm(), ca.Function.deserialize(serialised)
    module = _Module(function)
    # Optimising would gain little, and take three times as long.
    machine = llvm.Target.from_default_triple().create_target_machine(opt=0)
    context = llvm.create_context()  # the global one would keep every constant for ever
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly("".join(module.parts), context), machine)
    engine.finalize_object()
    # PYFUNCTYPE keeps the interpreter's lock, so no other thread can delay a scan here.
    signature = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * (function.n_in() + function.n_out()))
    entry = signature(engine.get_function_address(module.entry))
    weakref.finalize(entry, _free, engine, context).atexit = False
    return entry


class CompiledCall:
    """`run()` evaluates the function on these arrays: its inputs, then its outputs. Raises NotCompiledError."""

    def __init__(self, function: ca.Function, arrays: Sequence[Array]) -> None:
        entry = _machine_code(function.serialize())
        self.run: Callable[[], None] = partial(entry, *(ctypes.c_void_p(array.ctypes.data) for array in arrays))
