"""What a protocol of requests and answers must provide. A `kind` is a `NumberType`, and the status code 0 is Good."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

from surgeline_core.errors import RunError
from surgeline_core.points.point import Point
from surgeline_core.tags import Quality

# For each tag: the plant's number (NaN for none), a status code, and a source timestamp (0 for none).
Values = tuple[list[float], list[int], list[int]]
# Is called with a tag's position and the kind of its value, if a read shows a kind that may be new.
KindListener = Callable[[int, int], None]


class UnreachableError(RunError):
    """Nothing answers at the endpoint, which may be because it is not up yet."""

    @classmethod
    def after(cls, endpoint: str, error: OSError) -> "UnreachableError":
        """Describe a failure to connect."""
        if isinstance(error, TimeoutError):
            return cls(f"{endpoint} does not answer")
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
        return cls(f"{endpoint} cannot be reached: {cause}")


class LoginRefusedError(RunError):
    """The server rejects our user name, password or user certificate."""


class OtherNodesError(RunError):
    """A new connection shows that the addresses no longer refer to the same variables."""


class NodesChangedError(ConnectionError):
    """An address may no longer refer to the same variable."""


@dataclass(frozen=True)
class Status:
    """What a status code says about one value that was read or written.

    Attributes:
        text: The protocol's name for it.
        is_missing: The plant has no such variable.
        is_cut_off: The plant is a gateway that cannot reach the device behind it.
    """

    text: str
    quality: Quality
    is_missing: bool = False
    is_cut_off: bool = False

    @property
    def is_refusal(self) -> bool:
        """Whether a write with this result has no effect."""
        return self.quality in (Quality.BAD, Quality.FORCED)


@dataclass(frozen=True)
class Found:
    """What the plant reported about a point, when the connection was made.

    Attributes:
        kind: The type to write. It is 0 if the point is not a single number.
        type_name: The name of the plant's type, for messages. It is empty if the type is not known.
        readable, writable: What our user may do with it.
        value: Its value at that time, in the plant's unit.
        status: The status of that value.
        address_problem: Why the address leads to nothing, if the status does not say it well enough.
        write_problem: Why it cannot be written without the risk of changing something else.
        is_written_whole: Whether a write also sends its neighbours, as they were last read.
    """

    point: Point
    kind: int
    type_name: str
    readable: bool
    writable: bool
    value: object
    status: Status
    address_problem: str | None = None
    write_problem: str | None = None
    is_written_whole: bool = False

    @property
    def type_problem(self) -> str | None:
        """Why the type does not suit this tag, as the end of a sentence about it. None if it does suit."""
        if not self.kind:
            return f"is {self.type_name or 'empty'}, not a number"
        problem = self.point.type_problem(self.kind)
        return problem and f"is {self.type_name}, and {problem}"


class Writer(Protocol):
    """Writes the same tags again and again."""

    @property
    def request_count(self) -> int:
        """The number of requests that one `write` takes."""

    def write(self, numbers: Sequence[float]) -> list[int] | None:
        """Write one number to each tag. Returns None if all are accepted, or else a status code for each."""


class Reader(Protocol):
    """Reads the same tags again and again. `longest_request` is the slowest one's time in the last `read`, in s."""

    longest_request: float

    @property
    def request_count(self) -> int:
        """The number of requests that one `read` takes."""

    def read(self) -> Values:
        """Read every tag once."""


class Connection(ABC):
    """An open connection to the plant, for one thread at a time.

    Its readers and writers wait for each answer until the timeout, and drop one that comes later. After any exception
    from them, `explain` says whether the connection can still be used.

    Attributes:
        found: What was looked up for each point, by tag name.
        warning: Something about this connection that the user should know.
        shows_forces: Whether a read can say that a value is forced, so that reading an output is of use.
        is_renewable: Whether it has a secure channel, which has to be renewed.
    """

    found: dict[str, Found]
    warning: str | None = None
    shows_forces = is_renewable = False

    @abstractmethod
    def reader(self, names: Sequence[str], on_kind: KindListener | None = None) -> Reader:
        """Prepare the reading of these tags."""

    @abstractmethod
    def writer(self, names: Sequence[str]) -> Writer:
        """Prepare the writing of these tags. The first goes out first."""

    @abstractmethod
    def status(self, code: int, *, sensor: bool = False) -> Status:
        """Translate a status code. For a `sensor`, some codes only say that the value is at the end of its range."""

    def refusal_text(self, code: int) -> str:
        """Return the name of a status code that refuses a write, with any advice."""
        return self.status(code).text

    def explain(self, error: Exception) -> tuple[str, bool]:
        """Return the cause of a failed request as text, and whether the connection can still be used."""
        if isinstance(error, TimeoutError):
            return "no answer in time", True
        return getattr(error, "strerror", None) or str(error), False

    def confirm(self) -> None:  # noqa: B027
        """Take these variables as the right ones. The connector then refuses a connection on which they differ."""

    @property
    def renew_at(self) -> float:
        """When the connection has to be renewed or replaced, in s on the monotonic clock. Infinite during `renew`."""
        return math.inf

    def renew(self) -> None:  # noqa: B027
        """Begin to renew the connection. Later requests may have to wait for that."""

    @abstractmethod
    def abandon(self) -> None:
        """Close at once, and discard whatever has not been sent, so that no command arrives late."""

    @abstractmethod
    def close(self) -> None:
        """Close in good order. This may wait for the plant."""


class Connector(Protocol):
    """Opens connections to one plant."""

    endpoint: str

    def open(self, points: Iterable[Point], *, identified: bool = False) -> Connection:
        """Connect and look up the points. It blocks until that is done. Nothing is written.

        Args:
            points: One that the plant lacks is found with a Bad status.
            identified: Whether to check that they are the variables of the last connection that was confirmed.

        Raises:
            UnreachableError: Nothing answers at the endpoint.
            LoginRefusedError: The server rejects our user.
            OtherNodesError: With `identified`, they are not those variables.
            RunError: Any other failure. Those above are subclasses of it.
        """
