"""Events, and the filters with which clients pick them and their fields."""

import operator
import secrets
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from asyncua import ua
from asyncua.ua.ua_binary import variant_to_binary

from surgeline_core.opcua import wire
from surgeline_core.opcua.nodes import Ids, Nodes, Types

Operator = ua.FilterOperator
MAX_CLAUSES = 500
CONDITION_ID = ""  # the field that a select clause names by an empty path
_NULL = ua.Variant()
# Each with its least number of operands. OfType needs the address space, and is added per filter.
_OPERATORS: dict[int, tuple[int, Callable[..., Any]]] = {
    Operator.Equals: (2, operator.eq),
    Operator.IsNull: (1, lambda value: value is None),
    Operator.GreaterThan: (2, operator.gt),
    Operator.LessThan: (2, operator.lt),
    Operator.GreaterThanOrEqual: (2, operator.ge),
    Operator.LessThanOrEqual: (2, operator.le),
    Operator.Not: (1, lambda value: None if value is None else not value),
    Operator.Between: (3, lambda value, low, high: low <= value <= high),
    Operator.InList: (2, lambda value, *choices: value in choices),
    Operator.And: (2, lambda one, other: False if one is False or other is False else one and other),
    Operator.Or: (2, lambda one, other: True if one or other else None if None in (one, other) else False),
    Operator.BitwiseAnd: (2, operator.and_),
    Operator.BitwiseOr: (2, operator.or_),
}


@dataclass(frozen=True)
class UaEvent:
    """`fields` are Variants by browse path, such as `ActiveState.Id`."""

    fields: dict[str, Any]

    @classmethod
    def new(cls, kind: int, source: Any, source_name: str, message: str, severity: int, when: float) -> "UaEvent":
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
        return cls.new(kind, ua.NodeId(Ids.Server), "Server", message, 100, time.time())


def _path(operand: Any) -> str:
    return ".".join(name.Name or "?" for name in operand.BrowsePath or ())


def _comparable(variant: Any) -> Any:
    return variant.Value.Text if isinstance(variant.Value, ua.LocalizedText) else variant.Value


class EventFilter:
    """`problems` has a status for each element of the where clause; the filter is usable if all are Good."""

    def __init__(self, nodes: Nodes, asked: Any) -> None:
        self._nodes, self._elements = nodes, asked.WhereClause.Elements or []
        self._paths = [_path(clause) for clause in asked.SelectClauses]
        self.problems = [self._problem(place, element) for place, element in enumerate(self._elements)]

    def _problem(self, place: int, element: Any) -> int:
        operands = element.FilterOperands or []
        if element.FilterOperator not in _OPERATORS and element.FilterOperator != Operator.OfType:
            return wire.Status.BadFilterOperatorUnsupported
        if len(operands) < _OPERATORS.get(element.FilterOperator, (1,))[0]:
            return wire.Status.BadFilterOperandCountMismatch
        for operand in operands:
            points_ahead = isinstance(operand, ua.ElementOperand) and place < operand.Index < len(self._elements)
            if not points_ahead and not isinstance(operand, ua.LiteralOperand | ua.SimpleAttributeOperand):
                return wire.Status.BadFilterOperandInvalid
        return wire.GOOD

    def passes(self, event: UaEvent) -> bool:
        """Elements only refer to later ones, so they are worked out from the last. None is OPC UA's NULL."""
        results: dict[int, Any] = {}

        def value(operand: Any) -> Any:
            if isinstance(operand, ua.ElementOperand):
                return results[operand.Index]
            is_literal = isinstance(operand, ua.LiteralOperand)
            return _comparable(operand.Value if is_literal else event.fields.get(_path(operand), _NULL))

        def of_type(kind: Any) -> bool:
            return isinstance(kind, ua.NodeId) and event.fields["EventType"].Value in self._nodes.subtypes(kind)

        for place, element in reversed(list(enumerate(self._elements))):
            operate = _OPERATORS.get(element.FilterOperator, (1, of_type))[1]
            try:
                results[place] = operate(*map(value, element.FilterOperands))
            except TypeError:  # a field that this event lacks, or one of another type
                results[place] = None
        return results.get(0, True) is True

    def encode(self, event: UaEvent) -> bytes:
        return wire.encode_array([variant_to_binary(event.fields.get(path, _NULL)) for path in self._paths])
