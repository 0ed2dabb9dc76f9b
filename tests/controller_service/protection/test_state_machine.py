"""The state machine keeps its rules under any order of events, and its table is whole."""

from itertools import combinations

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller_service.protection.modes import NO_CAUSE, Mode, Refusal, Sequence
from controller_service.protection.state_machine import (
    SELECT,
    TRANSITIONS,
    Event,
    Permissives,
    State,
    StateMachine,
)
from surgeline_core.config.load import load_config
from tests.support.examples import seeded

CONFIGS = {mode: load_config().with_settings({"control.mode": mode}) for mode in ("shadow", "manual", "auto")}
FROM_PERMISSIVES = (Event.TAKEOVER_PERMITTED, Event.START_PREVENTED, Event.OTHER_CONTROLLER, Event.LINK_TOO_SLOW)
REFUSALS = [Refusal.NONE, Refusal.NONE, Refusal.CAUSE_PRESENT, Refusal.NOT_READY, Refusal.TAKEN]
SCANS = st.builds(
    Permissives,
    st.sampled_from(REFUSALS),
    st.sampled_from([Refusal.NONE, Refusal.NONE, Refusal.ESTIMATE_LOST, Refusal.LINK_TOO_SLOW]),
    st.booleans(),
    st.booleans(),
    st.none() | st.booleans(),
)
EVENTS = st.sampled_from([event for event in Event if event not in FROM_PERMISSIVES])


def take(machine, step):
    if isinstance(step, Event):
        return machine.handle(step, "cause")
    machine.permissives = step
    return machine.apply_permissives()


def after(*steps, mode="shadow"):
    machine = StateMachine(CONFIGS[mode])
    for step in steps:
        take(machine, step)
    return machine


@seeded(400)
@given(st.sampled_from(list(CONFIGS)), st.lists(SCANS | EVENTS, max_size=30))
def test_the_modes_keep_their_rules(first_mode, steps):
    machine = StateMachine(CONFIGS[first_mode])
    for step in steps:
        state, mode, sequence = machine.state, machine.mode, machine.sequence
        refusal = take(machine, step)
        obstacle = machine.permissives.takeover_refusal
        assert machine.writes == (machine.mode is not Mode.SHADOW)
        assert (machine.first_trip != NO_CAUSE) == (machine.mode is Mode.SAFE)
        if refusal:
            assert (machine.state, machine.sequence) == (state, sequence)
        if obstacle is Refusal.TAKEN:
            assert not machine.writes
        elif mode is Mode.SAFE and machine.mode is not Mode.SAFE:
            assert (step, obstacle, machine.mode) == (Event.RESET, Refusal.NONE, Mode.MANUAL)
        if machine.mode is Mode.SAFE:
            assert machine.sequence in (Sequence.STOPPING, Sequence.STOPPED)
        if mode is not Mode.SHADOW and machine.writes and sequence in (Sequence.STOPPING, Sequence.STOPPED):
            assert not machine.wants_to_run or step is Event.START
        if mode is Mode.SHADOW and machine.writes:
            assert machine.mode is Mode.SAFE or not obstacle
            assert state is not State.SHADOW or step in SELECT.values()


def test_every_event_has_a_transition_and_no_two_transitions_overlap():
    assert {row.event for row in TRANSITIONS} == set(Event)
    for one, other in combinations(TRANSITIONS, 2):
        overlap = set(one.states) & set(other.states) and set(one.during) & set(other.during)
        assert not (one.event is other.event and overlap), (one, other)


STANDING = Permissives(Refusal.NONE, at_standstill=True)
RUNNING = Permissives(Refusal.NONE, in_range=True)
NO_READING = Permissives(Refusal.NOT_READY)
BLOCKED = Permissives(Refusal.CAUSE_PRESENT, start_blocked=True, at_standstill=True)


@pytest.mark.parametrize(
    ("mode", "steps", "state", "sequence"),
    [
        ("auto", [NO_READING], State.WAITING_FOR_AUTO, Sequence.STOPPED),
        ("auto", [NO_READING, STANDING], State.AUTO, Sequence.STARTING),
        ("auto", [BLOCKED, STANDING], State.AUTO, Sequence.STOPPING),
        ("auto", [Event.STOP, RUNNING], State.AUTO, Sequence.STOPPING),
        ("auto", [Event.SHUT_DOWN, RUNNING], State.SHADOW, Sequence.RUNNING),
        ("manual", [STANDING], State.MANUAL, Sequence.STOPPING),
        ("auto", [RUNNING, Event.LINK_LOST_TO_RESUME, Event.TRIP_WITHOUT_LINK, RUNNING], State.AUTO, Sequence.RUNNING),
        ("auto", [RUNNING, Event.STOP, Event.LINK_LOST_TO_RESUME, RUNNING], State.AUTO, Sequence.STOPPING),
        ("auto", [RUNNING, Event.LINK_LOST_TO_RESUME, Event.TRIP], State.SAFE, Sequence.STOPPING),
        ("auto", [RUNNING, Event.LINK_LOST_TO_SHADOW, RUNNING], State.SHADOW, Sequence.RUNNING),
    ],
)
def test_a_takeover_without_a_request_starts_only_what_was_meant_to_run(mode, steps, state, sequence):
    machine = after(*steps, mode=mode)
    assert (machine.state, machine.sequence) == (state, sequence)
