"""The LLVM IR for each of CasADi's scalar operations, on one number or on a vector of lanes."""

from functools import cache

import casadi as ca


class NotCompiledError(Exception):
    """The function cannot be compiled, or this host cannot run compiled code. The caller must use the interpreter."""


def _selection(test: str, if_true: str = "{one}", if_false: str = "{zero}") -> str:
    return f"{{r}}.if = fcmp {test}\n{{r}} = select {{flag}} {{r}}.if, {{real}} {if_true}, {{real}} {if_false}"


def _logic(operator: str) -> str:
    return (
        "{r}.a = fcmp une {real} {a}, {zero}\n{r}.b = fcmp une {real} {b}, {zero}\n"
        f"{{r}}.if = {operator} {{flag}} {{r}}.a, {{r}}.b\n"
        "{r} = select {flag} {r}.if, {real} {one}, {real} {zero}"
    )


def _extreme(comparison: str) -> str:
    """As C's fmin and fmax: if one operand is NaN, the result is the other."""
    return (
        f"{{r}}.if = fcmp {comparison} {{real}} {{a}}, {{b}}\n"
        "{r}.best = select {flag} {r}.if, {real} {a}, {real} {b}\n"
        "{r}.nan = fcmp uno {real} {b}, {b}\n"
        "{r} = select {flag} {r}.nan, {real} {a}, {real} {r}.best"
    )


# {r} is the result, and {a} and {b} are the operands. `template` fills in the other fields.
_INLINE = {
    ca.OP_ADD: "{r} = fadd {real} {a}, {b}",
    ca.OP_SUB: "{r} = fsub {real} {a}, {b}",
    ca.OP_MUL: "{r} = fmul {real} {a}, {b}",
    ca.OP_DIV: "{r} = fdiv {real} {a}, {b}",
    ca.OP_NEG: "{r} = fneg {real} {a}",
    ca.OP_SQ: "{r} = fmul {real} {a}, {a}",
    ca.OP_TWICE: "{r} = fadd {real} {a}, {a}",
    ca.OP_INV: "{r} = fdiv {real} {one}, {a}",
    ca.OP_SQRT: "{r} = call {real} @llvm.sqrt.{suffix}({real} {a})",
    ca.OP_FABS: "{r} = call {real} @llvm.fabs.{suffix}({real} {a})",
    ca.OP_LT: _selection("olt {real} {a}, {b}"),
    ca.OP_LE: _selection("ole {real} {a}, {b}"),
    ca.OP_EQ: _selection("oeq {real} {a}, {b}"),
    ca.OP_NE: _selection("une {real} {a}, {b}"),
    ca.OP_NOT: _selection("oeq {real} {a}, {zero}"),
    ca.OP_IF_ELSE_ZERO: _selection("une {real} {a}, {zero}", if_true="{b}"),
    ca.OP_AND: _logic("and"),
    ca.OP_OR: _logic("or"),
    ca.OP_FMIN: _extreme("olt"),
    ca.OP_FMAX: _extreme("ogt"),
    ca.OP_SIGN: (
        "{r}.below = fcmp olt {real} {a}, {zero}\n{r}.above = fcmp ogt {real} {a}, {zero}\n"
        "{r}.rest = select {flag} {r}.above, {real} {one}, {real} {a}\n"
        "{r} = select {flag} {r}.below, {real} {minus_one}, {real} {r}.rest"
    ),
}
# These are calls of the C library, which the interpreter calls too. Each has its name there and its operands.
_OF_ONE = "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf floor ceil"
_OF_TWO = "pow atan2 hypot fmod remainder copysign"
_LIBRARY = {
    **{getattr(ca, f"OP_{name.upper()}"): (name, "a") for name in _OF_ONE.split()},
    **{getattr(ca, f"OP_{name.upper()}"): (name, "ab") for name in _OF_TWO.split()},
    ca.OP_CONSTPOW: ("pow", "ab"),
}
SUPPORTED = frozenset(_INLINE.keys() | _LIBRARY.keys())
LIBRARY_FUNCTIONS = frozenset(name for name, _ in _LIBRARY.values())


def real_type(lanes: int) -> str:
    """Return the IR type of a value that has this many lanes."""
    return "double" if lanes == 1 else f"<{lanes} x double>"


def _suffix(lanes: int) -> str:
    return "f64" if lanes == 1 else f"v{lanes}f64"


def declarations(lanes: int) -> list[str]:
    """Return the IR that declares every function which a template may call."""
    real = real_type(lanes)
    lines = [f"declare {real} @llvm.{name}.{_suffix(lanes)}({real})" for name in ("sqrt", "fabs")]
    for name, operands in sorted(set(_LIBRARY.values())):
        lines.append(f"declare double @{name}({', '.join('double' for _ in operands)}) nobuiltin")
    return lines


def _library_call(name: str, operands: str, lanes: int) -> str:
    """The C library takes one number at a time, so a vector needs one call for each lane."""
    if lanes == 1:
        return f"{{r}} = call double @{name}({', '.join(f'double {{{x}}}' for x in operands)})"
    lines, so_far = [], "poison"
    for lane in range(lanes):
        lines += [f"{{r}}.{x}{lane} = extractelement {{real}} {{{x}}}, i32 {lane}" for x in operands]
        lines.append(f"{{r}}.y{lane} = call double @{name}({', '.join(f'double {{r}}.{x}{lane}' for x in operands)})")
        filled = "{r}" if lane == lanes - 1 else f"{{r}}.part{lane}"
        lines.append(f"{filled} = insertelement {{real}} {so_far}, double {{r}}.y{lane}, i32 {lane}")
        so_far = filled
    return "\n".join(lines)


@cache
def template(operation: int, lanes: int) -> str:
    """Return the IR of an operation, with the fields {0} for its result, and {1} and {2} for its operands.

    Raises NotCompiledError if the operation is not supported.
    """
    if operation not in SUPPORTED:
        name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == operation)
        raise NotCompiledError(f"the operation {name[3:].lower()} is not supported")
    text = _INLINE.get(operation) or _library_call(*_LIBRARY[operation], lanes)
    numbers = {"zero": "0.0", "one": "1.0", "minus_one": "-1.0"}
    if lanes > 1:
        numbers = {name: f"splat (double {number})" for name, number in numbers.items()}
    flag = "i1" if lanes == 1 else f"<{lanes} x i1>"
    return text.format(r="{0}", a="{1}", b="{2}", real=real_type(lanes), flag=flag, suffix=_suffix(lanes), **numbers)
