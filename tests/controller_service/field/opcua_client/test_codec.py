"""The fast paths' encoding and decoding, against asyncua's own codec."""

import math
import struct
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto import security_policies
from asyncua.ua.ua_binary import header_from_binary, struct_from_binary, struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from controller_service.field.opcua_client.cyclic import CyclicRead, CyclicWrite, ReadShape
from controller_service.field.opcua_client.targets import Source, Target
from plant_emulator.fast_path import ReadAnswer, WriteAnswer
from surgeline_core.config.load import load_config
from surgeline_core.opcua.framing import Framer, write_item, write_template
from surgeline_core.plant_tags import plant_tags
from surgeline_core.points.point import Point
from surgeline_core.schema.number_types import WHOLE_RANGES
from surgeline_core.tags import Kind
from tests.controller_service.field.opcua_client.replies import response
from tests.support.examples import seeded

TAGS = plant_tags(load_config())
COMMANDS = [place for place, tag in enumerate(TAGS) if tag.name.startswith("Commands.")]
NUMBERS = {kind: st.integers(*ends) for kind, ends in WHOLE_RANGES.items()}
NUMBERS |= {1: st.booleans(), 10: st.floats(width=32), 11: st.floats()}

scalars = st.one_of(number.map(lambda n, k=kind: ua.Variant(n, ua.VariantType(k))) for kind, number in NUMBERS.items())
odd = st.sampled_from([ua.Variant("2"), ua.Variant([1.0, 2.0]), ua.Variant(datetime(2020, 1, 1, tzinfo=UTC))])
stamps = st.none() | st.datetimes(datetime(2000, 1, 1), datetime(2100, 1, 1), timezones=st.just(UTC))
codes = st.sampled_from([0, 0x00960000, 0x40900000, 0x808C0000]).map(ua.StatusCode)
picoseconds = st.none() | st.integers(0, 9999)
nodes = st.builds(ua.NodeId, st.integers(0, 2**32 - 1) | st.text(max_size=20) | st.uuids(), st.integers(0, 65535))


def data_values(variants=scalars):
    return st.builds(ua.DataValue, st.none() | variants, st.none() | codes, stamps, stamps, picoseconds, picoseconds)


def targets(count):
    return [Target(Source(ua.NodeId(number)), kind=11) for number in range(1, count + 1)]


def answering(*bodies):
    remaining = iter(bodies)
    return SimpleNamespace(exchange=lambda service, parameters: next(remaining))


def bare(node, variant):
    return ua.WriteValue(node, ua.AttributeIds.Value, Value=ua.DataValue(variant, StatusCode=None))


def by_asyncua(body):
    """Values as text, so that NaN equals NaN, and which statuses are Good."""
    results = struct_from_binary(ua.ReadResponse, Buffer(body)).Results
    values = [result.Value.Value if result.Value else None for result in results]
    numbers = [repr(value if isinstance(value, int | float) else math.nan) for value in values]
    usable = [value is None or isinstance(value, int | float) for value in values]
    return numbers, [is_usable and not r.StatusCode.value for r, is_usable in zip(results, usable, strict=True)]


def by_us(read):
    numbers, statuses, _ = read.read()
    return [*map(repr, numbers)], [not status for status in statuses]


@seeded(60)
@given(st.lists(data_values(), min_size=1, max_size=6))
def test_scalars_take_the_fast_path_and_read_as_in_asyncua(results):
    body = response(results)
    decoded = struct_from_binary(ua.ReadResponse, Buffer(body)).Results
    numbers, statuses, stamps = ReadShape(body, targets(len(results))).match(body)
    assert [*map(repr, numbers)] == by_asyncua(body)[0]
    assert statuses == [result.StatusCode.value if result.StatusCode else 0 for result in decoded]
    assert stamps == [ua.datetime_to_win_epoch(r.SourceTimestamp) if r.SourceTimestamp else 0 for r in decoded]


@seeded(60)
@given(st.lists(st.lists(data_values(scalars | odd), min_size=2, max_size=2), min_size=2, max_size=4), st.booleans())
def test_a_reply_of_another_shape_is_still_read_rightly(replies, with_strings):
    bodies = [response(results, StringTable=["x"] * with_strings) for results in replies]
    read = CyclicRead(answering(*bodies), targets(2))
    assert [by_us(read) for _ in bodies] == [by_asyncua(body) for body in bodies]


def test_a_reply_with_any_byte_changed_or_cut_is_refused_or_read_as_in_asyncua():
    body = response([ua.DataValue(ua.Variant(1.5), SourceTimestamp=datetime(2024, 1, 1, tzinfo=UTC))] * 2)
    changed = [body[:i] + bytes([body[i] ^ bit]) + body[i + 1 :] for i in range(len(body)) for bit in (1, 8, 128)]
    refused = 0
    for damaged in changed + [body[:length] for length in range(len(body))]:
        read = CyclicRead(answering(body, damaged), targets(2))
        read.read()
        try:
            ours = by_us(read)
        except (ConnectionError, ua.UaStatusCodeError):
            refused += 1
        else:
            assert ours == by_asyncua(damaged)
    assert len(body) < refused < len(changed)


@seeded(60)
@given(st.lists(st.tuples(nodes, scalars), min_size=1, max_size=5))
def test_a_write_is_what_asyncua_encodes_for_bare_values(items):
    template = write_template([write_item(node, variant.VariantType.value) for node, variant in items])
    expected = struct_to_binary(ua.WriteParameters([bare(*item) for item in items]))
    assert template.fill([variant.Value for _, variant in items]) == expected


@seeded(60)
@given(st.lists(st.lists(codes, min_size=2, max_size=2), min_size=1, max_size=5))
def test_every_refusal_of_a_write_is_seen(replies):
    channel = answering(*(response(results, ua.WriteResponse) for results in replies))
    write = CyclicWrite(channel, targets(2))
    for results in replies:
        assert write.write([1.0, 2.0]) == (None if not any(r.value for r in results) else [r.value for r in results])


@pytest.mark.parametrize(
    "body",
    [response([], ua.WriteResponse)[:16], response([], ua.WriteResponse), response([ua.DataValue()] * 4)],
    ids=["cut", "empty", "of another service"],
)
def test_a_reply_without_the_writes_results_is_no_success(body):
    with pytest.raises(ConnectionError):
        CyclicWrite(answering(body), targets(1)).write([1.0])


@seeded(60)
@given(st.integers(2, 10), st.floats(allow_nan=False), st.floats(1e-3, 1e3))
def test_any_command_fits_its_type_and_keeps_its_order(kind, value, scale):
    encode = Point("Commands.x", None, scale).encoder(kind)
    template = write_template([write_item(ua.NodeId(1), kind)])
    low, high = (template.match(template.fill([encode(v)]))[0] for v in sorted((value, 0.0)))
    assert low <= 0 <= high


@seeded(60)
@given(st.lists(st.integers(0, len(TAGS) - 1), min_size=1, max_size=8), st.sampled_from([0, 4, 8, 12]), st.randoms())
def test_the_emulators_read_answer_decodes_in_asyncua(places, stamp_bits, random):
    image = [random.uniform(-1e6, 1e6) if tag.kind is Kind.ANALOG else float(random.randint(0, 1)) for tag in TAGS]
    sampled, now = datetime(2024, 5, 1, tzinfo=UTC), datetime(2024, 5, 2, tzinfo=UTC)
    body = ReadAnswer(TAGS, places, stamp_bits).encode(image, *map(ua.datetime_to_win_epoch, (sampled, now)), 77)
    decoded = struct_from_binary(ua.ReadResponse, Buffer(body))
    assert (decoded.ResponseHeader.RequestHandle, decoded.ResponseHeader.Timestamp) == (77, now)
    assert [repr(result.Value.Value) for result in decoded.Results] == [repr(TAGS[p].shown(image[p])) for p in places]
    expected = (sampled if stamp_bits & 4 else None, now if stamp_bits & 8 else None)
    assert {(result.SourceTimestamp, result.ServerTimestamp) for result in decoded.Results} == {expected}


@seeded(60)
@given(st.floats() | st.floats(0, 190_000), st.floats(-1, 101), NUMBERS[7], st.sampled_from([None, "node", "stamp"]))
def test_the_emulator_takes_fast_only_the_writes_that_it_would_take_anyway(speed, opening, beat, change):
    ids = [ua.NodeId(TAGS[place].name, 2) for place in COMMANDS]
    variants = [ua.Variant(speed), ua.Variant(opening), ua.Variant(beat, ua.VariantType.UInt32)]
    items = [bare(*item) for item in zip(ids, variants, strict=True)]
    if change == "node":
        items[0].NodeId = ua.NodeId(TAGS[COMMANDS[0]].name, 3)
    elif change == "stamp":
        items[1].Value = ua.DataValue(variants[1], SourceTimestamp=datetime.now(UTC))
    taken = WriteAnswer(TAGS, COMMANDS, ids).decode(struct_to_binary(ua.WriteParameters(items)))
    if not change and 0 <= speed <= 190_000 and 0 <= opening <= 100:
        assert taken is not None
    if taken is not None:
        assert not change
        assert taken == [TAGS[place].from_shown(v.Value) for place, v in zip(COMMANDS, variants, strict=True)]


@pytest.fixture(scope="module", params=["None", "Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss"])
def policy(request):
    return getattr(security_policies, f"SecurityPolicy{request.param}")


@pytest.fixture(scope="module", params=["Sign", "SignAndEncrypt"])
def ends(request, policy, keys):
    """The two ends of an open secure channel."""
    identity, pair = keys[1].load(), []
    for nonces in ((b"a" * 32, b"b" * 32), (b"b" * 32, b"a" * 32)):
        plain = policy is security_policies.SecurityPolicyNone
        chosen = policy() if plain else policy(identity[0], *identity, ua.MessageSecurityMode[request.param])
        end = SecureConnection(chosen, TransportLimits(1024, 1024))
        token = ua.ChannelSecurityToken(ChannelId=5, TokenId=9, RevisedLifetime=3_600_000)
        end.set_channel(ua.OpenSecureChannelResult(0, token, nonces[0]), ua.SecurityTokenRequestType.Issue, nonces[1])
        pair.append(end)
    return pair


def _opened_by_asyncua(end, frames):
    data = Buffer(frames)
    while data:
        message = end.receive_from_header_and_body(header_from_binary(data), data)
    return message.request_id(), bytes(message.body())


@seeded(25)
@given(st.integers(1, 2000), NUMBERS[7], st.sampled_from([0, 1000, 2**32 - 2, 2**32 - 1]))
def test_frames_are_those_of_asyncua(ends, size, request_id, number):
    ours, theirs = ends
    body = bytes(i % 251 for i in range(size))
    ours._sequence_number = number
    expected = ours.message_to_binary(body, request_id=request_id)
    ours._sequence_number = theirs._peer_sequence_number = number
    frame = Framer(ours).wrap(body, request_id)
    assert frame == expected

    peeked = Framer(theirs).peek(frame)
    assert peeked == (request_id, body) if size < 800 and number < 2**32 - 1 else peeked in (None, (request_id, body))
    assert _opened_by_asyncua(theirs, frame) == (request_id, body)
    assert Framer(theirs).peek(frame) is None  # a replay


def test_a_frame_that_is_not_exactly_the_next_is_left_to_asyncua(ends, policy):
    ours, theirs = ends
    theirs._peer_sequence_number = ours._sequence_number = 1
    frame, later, peek = Framer(ours).wrap(b"body", 3), Framer(ours).wrap(b"body", 4), Framer(theirs).peek
    protected = 20 if policy is security_policies.SecurityPolicyNone else len(frame)
    changed = [frame[:i] + struct.pack("B", frame[i] ^ 1) + frame[i + 1 :] for i in range(protected)]
    assert not any(map(peek, [later, frame + later, frame[:-1], b"", *changed]))
    assert peek(frame) == (3, b"body")
