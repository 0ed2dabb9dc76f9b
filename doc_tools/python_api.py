"""The reference of the public Python names, from their signatures and docstrings."""

import inspect
import re
from collections.abc import Callable, Iterator
from functools import cached_property
from types import ModuleType

import surgeline
from doc_tools.markdown import code, docstring
from surgeline import extend
from surgeline_core.units import Dimension

# Only Surgeline itself calls these, so they may change.
INTERNAL = {"equip", "equipped_equations", "element_constant", "trim", "dimension"}


def _signature(name: str, function: Callable[..., object]) -> str:
    """The call as a block of code. It has no types, because the docstring gives each argument with its unit."""
    signature = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"]
    plain = signature.replace(parameters=parameters, return_annotation=signature.empty)
    return f"```python\n{name}{plain}\n```".replace("'", '"')  # as ruff formats it


def _text(documented: object) -> str:
    """A docstring, in which a page of this manual becomes a link."""
    return re.sub(r"docs/((?:[\w-]+/)?[\w-]+\.md)", r"[The guide](../\1)", docstring(documented))


def _members(name: str, documented: type) -> Iterator[str]:
    for member, value in vars(documented).items():
        is_method = inspect.isfunction(value) or isinstance(value, classmethod)
        is_public = member == "__init__" or not (member.startswith("_") or member in INTERNAL)
        # A member without a docstring of its own is described where its base declares it.
        if is_public and value.__doc__ and (is_method or isinstance(value, property | cached_property)):
            yield f"#### {code(f'{name}.{member}')}"
            if is_method:
                yield _signature(member, getattr(documented, member))
            yield _text(getattr(documented, member))


def _module(module: ModuleType) -> Iterator[str]:
    yield f"## {code(module.__name__)}"
    if module is extend:
        yield _text(module)
    for name in module.__all__:
        item = getattr(module, name)
        if isinstance(item, Dimension):  # the module's docstring lists these
            continue
        yield f"### {code(name)}"
        if inspect.isfunction(item) or ("__init__" in vars(item) and not inspect.isabstract(item)):
            yield _signature(name, item)
        yield _text(item)
        if inspect.isclass(item):
            yield from _members(name, item)


def blocks() -> Iterator[str]:
    """Yield the page's headings, paragraphs and code."""
    for module in (surgeline, extend):
        yield from _module(module)
