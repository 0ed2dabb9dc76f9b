"""Events, and the filters with which clients pick them and their fields."""

import operator
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.ua.ua_binary import variant_to_binary

from surgeline_core.opcua import wire
from surgeline_core.opcua.nodes import Ids, Nodes, Types

Operator = ua.FilterOperator
MAX_CLAUSES = 500  # select clauses in one filter, and elements in its where clause
CONDITION_ID = ""  # the field that a select clause names by an empty path
_NULL = ua.Variant()


# The logic has three values: None is OPC UA's NULL, which means unknown.
def _not(value: Any) -> Any:
    return None if value is None else not value


def _and(one: Any, other: Any) -> Any:
    if one is False or other is False:
        return False
    return one and other


def _or(one: Any, other: Any) -> Any:
    if one or other:
        return True
    return None if None in (one, other) else False


class _Operation(NamedTuple):
    min_operands: int
    apply: Callable[..., Any]


# OfType is also supported. It needs the address space, so `EventFilter` evaluates it itself.
_OPERATORS: dict[int, _Operation] = {
    Operator.Equals: _Operation(2, operator.eq),
    Operator.IsNull: _Operation(1, lambda value: value is None),
    Operator.GreaterThan: _Operation(2, operator.gt),
    Operator.LessThan: _Operation(2, operator.lt),
    Operator.GreaterThanOrEqual: _Operation(2, operator.ge),
    Operator.LessThanOrEqual: _Operation(2, operator.le),
    Operator.Not: _Operation(1, _not),
    Operator.Between: _Operation(3, lambda value, low, high: low <= value <= high),
    Operator.InList: _Operation(2, lambda value, *choices: value in choices),
    Operator.And: _Operation(2, _and),
    Operator.Or: _Operation(2, _or),
    Operator.BitwiseAnd: _Operation(2, operator.and_),
    Operator.BitwiseOr: _Operation(2, operator.or_),
}


@dataclass(frozen=True)
class UaEvent:
    """An OPC UA event. `fields` holds a Variant for each browse path, such as `ActiveState.Id`."""

    fields: dict[str, Any]

    @classmethod
    def new(cls, kind: int, source: Any, source_name: str, message: str, severity: int, when: float) -> "UaEvent":
        """Make an event with the fields of BaseEventType and a new EventId.

        Args:
            kind: The standard id of the event's type.
            source: The node id of its source.
            severity: From 1 to 1000.
            when: Its time, in seconds since 1970.
        """
        return cls(
            {
                "EventId": ua.Variant(secrets.token_bytes(16), Types.ByteString),
                "EventType": ua.Variant(ua.NodeId(kind)),
                "SourceNode": ua.Variant(source),
                "SourceName": ua.Variant(source_name),
                "Time": ua.Variant(wire.utc(when)),
                "ReceiveTime": ua.Variant(wire.utc(time.time())),
                "Message": ua.Variant(ua.LocalizedText(message, "en")),
                "Severity": ua.Variant(severity, Types.UInt16),
            }
        )

    @classmethod
    def from_server(cls, kind: int, message: str) -> "UaEvent":
        """Make an event of the standard type `kind` that comes from the server itself, now."""
        return cls.new(kind, ua.NodeId(Ids.Server), "Server", message, 100, time.time())


def _path(operand: Any) -> str:
    return ".".join(name.Name or "?" for name in operand.BrowsePath or ())


def _comparable(variant: Any) -> Any:
    return variant.Value.Text if isinstance(variant.Value, ua.LocalizedText) else variant.Value


class EventFilter:
    """A client's choice of events (the where clause) and of their fields (the select clauses).

    Attributes:
        problems: A status code for each element of the where clause. The filter is usable only if all are Good.
    """

    def __init__(self, nodes: Nodes, requested: Any) -> None:
        self._nodes = nodes
        self._elements = requested.WhereClause.Elements or []
        self._paths = [_path(clause) for clause in requested.SelectClauses]
        self.problems = [self._check_element(position, element) for position, element in enumerate(self._elements)]

    def _check_element(self, position: int, element: Any) -> int:
        operands = element.FilterOperands or []
        if element.FilterOperator == Operator.OfType:
            min_operands = 1
        elif element.FilterOperator in _OPERATORS:
            min_operands = _OPERATORS[element.FilterOperator].min_operands
        else:
            return wire.Status.BadFilterOperatorUnsupported
        if len(operands) < min_operands:
            return wire.Status.BadFilterOperandCountMismatch
        for operand in operands:
            is_later_element = isinstance(operand, ua.ElementOperand) and position < operand.Index < len(self._elements)
            if not is_later_element and not isinstance(operand, ua.LiteralOperand | ua.SimpleAttributeOperand):
                return wire.Status.BadFilterOperandInvalid
        return wire.GOOD

    def passes(self, event: UaEvent) -> bool:
        """Return whether the where clause is true for the event. An empty clause passes every event."""
        results: dict[int, Any] = {}

        def value(operand: Any) -> Any:
            if isinstance(operand, ua.ElementOperand):
                return results[operand.Index]
            is_literal = isinstance(operand, ua.LiteralOperand)
            return _comparable(operand.Value if is_literal else event.fields.get(_path(operand), _NULL))

        def of_type(kind: Any) -> bool:
            return isinstance(kind, ua.NodeId) and event.fields["EventType"].Value in self._nodes.subtypes(kind)

        # An element refers only to later ones, so they are evaluated from the last. The first one gives the result.
        for position, element in reversed(list(enumerate(self._elements))):
            operation = _OPERATORS.get(element.FilterOperator)
            operate: Callable[..., Any] = operation.apply if operation else of_type
            try:
                results[position] = operate(*map(value, element.FilterOperands))
            except TypeError:  # a field that this event lacks, or one of another type
                results[position] = None
        return results.get(0, True) is True

    def encode(self, event: UaEvent) -> bytes:
        """Encode the event's selected fields. A field that the event lacks is null."""
        return wire.encode_array([variant_to_binary(event.fields.get(path, _NULL)) for path in self._paths])
