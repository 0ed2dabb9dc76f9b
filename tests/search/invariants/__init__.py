"""The safety rules. Each class states one, with its tolerance and its exemptions."""

from tests.search.invariants.commands import CommandsKeepTheirLimits, NoRiseOnLimitedReading
from tests.search.invariants.starting import NoStartWithoutRequest
from tests.search.invariants.status import SafeIsLatched, ScanRaisesNoError, StatusIsTrue
from tests.search.invariants.stopping import SafeActionFollowsTime, StopAddsNoSpeed
from tests.search.invariants.surge import SurgeResponseIsCompleted
from tests.search.invariants.trips import LastingCauseTrips

INVARIANTS = (
    NoStartWithoutRequest,
    StopAddsNoSpeed,
    LastingCauseTrips,
    SurgeResponseIsCompleted,
    CommandsKeepTheirLimits,
    SafeIsLatched,
    SafeActionFollowsTime,
    StatusIsTrue,
    NoRiseOnLimitedReading,
    ScanRaisesNoError,
)
