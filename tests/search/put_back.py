"""Faults that the controller once had. Each patch puts one back, and names the clause that has to catch it."""

import math

import pytest

from controller_service.estimation.saturation import Saturation
from controller_service.protection.anti_surge import AntiSurge
from controller_service.protection.persistence import Persistence
from controller_service.protection.sequences import Sequences
from controller_service.protection.shaft import Shaft
from controller_service.protection.torque_driven_shaft import TorqueDrivenShaft
from controller_service.protection.unknown_commands import UnknownCommands
from controller_service.scan.controller import Controller
from plant_emulator.start import starting_point
from tests.search.search import search
from tests.search.states import prepared

# It has a torque drive, a recycle valve with protection, and short times in scans.
PLANT = "co2_injection"
MOST_SEQUENCES = 2000
ERROR = "ScanRaisesNoError.error"
FAULTS = {}


def search_with(fault, seed):
    """The first finding of the fault's clause, shortened; or None."""
    patch, clause = FAULTS[fault]
    prepared(PLANT)  # by the sound controller, as other searches share these states
    with pytest.MonkeyPatch.context() as monkeypatch:
        patch(monkeypatch)
        findings = search(PLANT, MOST_SEQUENCES, seed, until={clause, ERROR}).findings
        assert ERROR not in findings, f"the patch {fault} no longer fits: {findings[ERROR].describe()}"
        if finding := findings.get(clause):
            finding.shorten()
    return finding


def found_by(clause):
    def register(patch):
        FAULTS[patch.__name__] = patch, clause
        return patch

    return register


def _wrap(monkeypatch, owner, name, wrapper):
    """`wrapper` gets the real method before the usual arguments."""
    real = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args, **keywords: wrapper(real, *args, **keywords))


@found_by("StopAddsNoSpeed.speed")
def torque_is_held_through_the_safe_delay(monkeypatch):
    monkeypatch.setattr(TorqueDrivenShaft, "steady_command", lambda self, command: command)


@found_by("SurgeResponseIsCompleted.opening")
def a_change_of_law_cancels_the_opening(monkeypatch):
    def engage(real, self, signals, applied, *, owns_valve):
        self.demand = 0.0
        real(self, signals, applied, owns_valve=owns_valve)

    _wrap(monkeypatch, AntiSurge, "engage", engage)


@found_by("LastingCauseTrips.actuator")
def a_bad_sample_restarts_the_count(monkeypatch):
    _wrap(monkeypatch, Persistence, "update", lambda real, self, present, elapsed: real(self, bool(present), elapsed))


@found_by("StatusIsTrue.stopped")
def stopped_while_the_shaft_turns(monkeypatch):
    def observe(real, self, *args):
        real(self, *args)
        self.standstill_speed = math.inf

    _wrap(monkeypatch, Shaft, "observe", observe)


@found_by("LastingCauseTrips.dead_drive")
def a_dead_drive_does_not_trip(monkeypatch):
    _wrap(monkeypatch, TorqueDrivenShaft, "is_not_following", lambda real, *args: real(*args) and False)


@found_by("CommandsKeepTheirLimits.unknown")
def an_unknown_command_is_guessed(monkeypatch):
    monkeypatch.setattr(UnknownCommands, "mark_unknown", lambda self, present: None)


@found_by("NoStartWithoutRequest.shaft")
def safe_writes_a_nominal_value_for_an_unknown_command(monkeypatch):
    nominal = starting_point(prepared(PLANT).config, [])[0].commands.tolist()

    def replace_guesses(self, commands, stopping_for):
        for place in self.indices:
            commands[place] = nominal[place]

    monkeypatch.setattr(UnknownCommands, "replace_guesses", replace_guesses)


@found_by("NoRiseOnLimitedReading.torque")
def a_limited_reading_is_believed(monkeypatch):
    def update(self, *args, **keywords):
        self.holds_drives = False

    monkeypatch.setattr(Saturation, "update", update)


@found_by("SafeActionFollowsTime.ramp")
def the_safe_ramp_counts_scans(monkeypatch):
    _wrap(monkeypatch, Sequences, "stop", lambda real, self, applied, scans, periods: real(self, applied, scans, 1))


@found_by("NoStartWithoutRequest.sequence")
def a_reset_starts_the_machine(monkeypatch):
    def request(real, self, name, value=1.0):
        refusal = real(self, name, value)
        return real(self, "Control.start") if name == "Control.reset" and not refusal else refusal

    _wrap(monkeypatch, Controller, "request", request)


@found_by("SafeIsLatched.held")
def a_change_of_mode_leaves_safe(monkeypatch):
    def request(real, self, name, value=1.0):
        if name == "Control.mode":
            real(self, "Control.reset")
        return real(self, name, value)

    _wrap(monkeypatch, Controller, "request", request)
