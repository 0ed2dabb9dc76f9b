"""UADP over loopback UDP: ordering, bad datagrams, both ends of the link, and asyncua's PubSub."""

import asyncio
import math
import select
import socket
import struct
from contextlib import closing, suppress
from dataclasses import asdict
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from asyncua import pubsub, ua
from asyncua.ua.ua_binary import variant_to_binary
from hypothesis import given
from hypothesis import strategies as st

from controller_service.field.cycle import UNDELIVERED
from controller_service.field.pubsub.pubsub_link import PubSubLink
from plant_emulator import paced_rig, publisher
from plant_emulator.start import starting_point
from surgeline.hil import wiring
from surgeline.hil.stand import on_free_ports
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError
from surgeline_core.opcua.uadp import Counts, Reader, Writer, command_fields, sample_fields
from surgeline_core.opcua.uadp_port import Port
from surgeline_core.schema.addresses import host_and_port
from surgeline_core.tags import OUTPUTS
from surgeline_core.units import RPM
from tests.support.examples import seeded
from tests.support.inputs import with_inputs
from tests.support.patience import wait

PUBSUB = {"io.transport": "pubsub", "io.max_command_age": "20 s"}
TYPES = {"d": ua.VariantType.Double, "I": ua.VariantType.UInt32}
SAMPLE = [2.0, 150_000.0, 3.0, 1.0, 1.2, 100.0, 151_000.0, 4.0, 42, 0b10]  # then the time and the latency
# `realtime.spin`, and from when until when the scan is then awake, in s from the time at which the sample is due.
SPINS = [("60 us", [-60e-6, 60e-6]), ("0 s", []), ("1 s", [-1.25e-3, 1.25e-3])]


def counted(counts):
    return {kind: number for kind, number in asdict(counts).items() if number}


def stream(length, publisher_id=1):
    writer = Writer(publisher_id, "dI")
    return [writer.encode((0.5 * i, i)) for i in range(length)]


def taken(reader, datagrams, now=0.0):
    return [fields[1] for datagram in datagrams if (fields := reader.decode(datagram, now))]


@pytest.mark.parametrize(
    ("arriving", "expected", "counts"),
    [
        ([0, 1, 4, 5], [0, 1, 4, 5], {"lost": 2}),
        ([0, 1, 1, 2], [0, 1, 2], {"duplicated": 1}),
        ([0, 2, 1, 3], [0, 2, 3], {"lost": 1, "reordered": 1}),
    ],
)
def test_loss_duplicates_and_reordering_are_counted(arriving, expected, counts):
    reader, datagrams = Reader(1, "dI", 1.0), stream(6)
    assert taken(reader, [datagrams[i] for i in arriving]) == expected
    assert counted(reader.counts) == counts


@seeded(100)
@given(st.lists(st.integers(0, 19), min_size=1, max_size=40))
def test_in_any_order_only_newer_messages_are_taken_and_all_are_accounted_for(arriving):
    reader, datagrams = Reader(1, "dI", 1.0), stream(20)
    numbers = taken(reader, [datagrams[i] for i in arriving])
    assert numbers == [n for i, n in enumerate(arriving) if n > max(arriving[:i], default=-1)]
    assert reader.counts.lost == numbers[-1] - numbers[0] + 1 - len(numbers)
    assert len(numbers) + reader.counts.duplicated + reader.counts.reordered == len(arriving)


def test_a_replay_is_dropped_after_a_wrap_and_after_silence_but_a_restart_is_not():
    reader, datagrams = Reader(1, "dI", 1.0), stream(2**16 + 10)
    assert len(taken(reader, datagrams)) == len(datagrams)
    assert taken(reader, datagrams[10:13]) == taken(reader, datagrams[10:13], now=60.0) == []
    assert taken(reader, stream(2), now=60.0) == [0, 1]
    assert counted(reader.counts) == {"reordered": 6}


def set_back(datagram, seconds):
    (ticks,) = struct.unpack_from("<q", datagram, 22)
    return datagram[:22] + struct.pack("<q", ticks - round(seconds * 1e7)) + datagram[30:]


@pytest.mark.parametrize("seconds", [0.3, 3600.0, -3600.0])
def test_a_step_of_the_publishers_clock_loses_no_message_and_lets_no_late_one_in(seconds):
    reader, datagrams = Reader(1, "dI", 1.0), stream(7)
    datagrams[2:] = [set_back(datagram, seconds) for datagram in datagrams[2:]]
    assert taken(reader, [datagrams[i] for i in (0, 1, 2, 4, 3, 1, 5, 6)]) == [0, 1, 2, 4, 5, 6]
    assert counted(reader.counts) == {"lost": 1, "reordered": 2}


def test_neither_messages_that_were_held_back_nor_a_stray_old_copy_are_taken_after_a_silence():
    reader, datagrams = Reader(1, "dI", 1.0), stream(40)
    taken(reader, datagrams[5:20])
    assert taken(reader, [*datagrams[3:5], set_back(datagrams[35], 700.0), *datagrams[20:22]], now=5.0) == [20, 21]


def test_a_publisher_that_restarts_with_an_earlier_clock_is_taken_after_the_silence():
    reader = Reader(1, "dI", 1.0)
    taken(reader, stream(50))
    restarted = [set_back(datagram, 1e8) for datagram in stream(5)]
    assert (taken(reader, restarted[:2], now=0.5), taken(reader, restarted[2:], now=1.5)) == ([], [3, 4])


def test_a_variant_field_with_a_status_is_lost_alone():
    """The fields are encoded by asyncua."""
    uncertain = ua.DataValue(ua.Variant(2.0), ua.StatusCode(ua.StatusCodes.Uncertain), datetime.now(UTC))
    values = [
        1.0,
        ua.StatusCode(ua.StatusCodes.BadSensorFailure),
        uncertain,
        ua.DataValue(None),
        ua.DataValue(5.0),
        6.0,
    ]
    kinds = {float: TYPES["d"], ua.StatusCode: ua.VariantType.StatusCode, ua.DataValue: ua.VariantType.DataValue}
    header = bytearray(stream(1)[0][:32])
    header[18], header[31] = 0x99, 0x40  # Variant fields, and an Uncertain message
    reader = Reader(1, "dddddd", 1.0)
    fields = reader.decode(
        bytes(header) + b"\6\0" + b"".join(variant_to_binary(ua.Variant(v, kinds[type(v)])) for v in values), 0.0
    )
    assert (repr(fields), reader.is_uncertain) == ("(1.0, nan, nan, nan, 5.0, 6.0)", False)


@seeded(100)
@given(st.binary(max_size=80), st.integers(0, 42))
def test_anything_else_is_counted_once_and_does_no_harm(noise, kept):
    reader, (first, second) = Reader(1, "dI", 1.0), stream(2)
    if kept + len(noise) != len(first):
        assert taken(reader, [first, first[:kept] + noise, second]) == [0, 1]
        assert reader.counts.malformed + reader.counts.foreign == sum(asdict(reader.counts).values()) == 1


def test_another_publisher_group_or_writer_is_foreign():
    reader, (ours,) = Reader(1, "dI", 1.0), stream(1)
    assert taken(reader, [*stream(1, 2), *(ours[:at] + b"\7" + ours[at + 1 :] for at in (5, 16))]) == []
    assert reader.counts == Counts(foreign=3)


@pytest.mark.parametrize("end", ["plant", "controller"])
def test_pubsub_stays_on_loopback_unless_allowed(end):
    beyond = PUBSUB | {f"io.pubsub.{end}": "192.0.2.1:4850"}  # only loaded; no socket is opened
    with pytest.raises(BadInputError, match="allow_unsecured"):
        load_config().with_settings(beyond)
    assert load_config().with_settings(beyond | {"io.pubsub.allow_unsecured": True}).io.pubsub.allow_unsecured


@pytest.fixture
def config(request):
    adapt = getattr(request, "param", lambda config: config)
    return adapt(on_free_ports(load_config(), emulated=True).with_settings(PUBSUB))


@pytest.fixture
def link(config):
    with closing(PubSubLink(config)) as link:
        link.start()
        yield link


def _arrived(port):
    assert select.select([port.socket], (), (), 30)[0]


@pytest.fixture
def send(config, link):
    """Sends the sample of some periods from the plant's address."""
    writer = Writer(1, sample_fields(config))
    with socket.socket(type=socket.SOCK_DGRAM) as plant:
        plant.bind(host_and_port(config.io.pubsub.plant))

        def send(*periods, lost=False, datagram=None):
            for period in periods:
                encoded = writer.encode([*SAMPLE, period * config.control.period, 50.0])
                if not lost:
                    plant.sendto(datagram or encoded, host_and_port(config.io.pubsub.controller))
                    _arrived(link._port)

        yield send


@pytest.fixture
def clock(monkeypatch):
    """The time of both ends, which passes only while they sleep or spin. `sleeps` has each (from, until)."""
    clock = SimpleNamespace(now=1000.0, time=lambda: 0.0, sleeps=[])
    clock.perf_counter = lambda: clock.now
    receive = Port.receive

    def receive_or_spin(port, now):
        try:
            return receive(port, now)
        except BlockingIOError:
            clock.now += 2e-7
            raise

    def look(sockets, _, __, timeout):
        ready = select.select(sockets, (), (), 0)
        if timeout and not ready[0]:
            clock.sleeps.append((clock.now, clock.now + timeout))
            clock.now += timeout
        return ready

    monkeypatch.setattr(Port, "receive", receive_or_spin)
    for module in ("controller_service.field.pubsub.pubsub_link", paced_rig.__name__, publisher.__name__):
        monkeypatch.setattr(f"{module}.time", clock)
    monkeypatch.setattr("controller_service.field.pubsub.pubsub_link.select", SimpleNamespace(select=look))
    return clock


def scan(link):
    deadline, elapsed = link.pace()
    return round(deadline - 1000, 4), elapsed, link.read().link_ok


def test_the_scan_locks_to_the_samples(clock, link, send):
    scans = []
    for period, arrival in ((1, 0.005), (2, 0.010), (3, 0.018), (6, 0.030)):
        clock.now = 1000 + arrival
        send(period)
        scans.append(scan(link))
    assert scans == [(0.005, 1, True), (0.010, 1, True), (0.015, 1, True), (0.030, 3, True)]


@pytest.mark.parametrize(
    ("config", "awake"),
    [(lambda config, spin=spin: config.with_settings({"realtime.spin": spin}), awake) for spin, awake in SPINS],
    indirect=["config"],
)
def test_the_scan_spins_only_around_the_time_at_which_a_sample_is_due(clock, link, send, awake):
    send(1)
    due = link.pace()[0] + 0.005
    link.read()
    link.pace()
    between_sleeps = [moment - due for sleep in clock.sleeps for moment in sleep][1:-1]
    assert between_sleeps == pytest.approx(awake, abs=1e-6)


def test_a_stall_just_before_a_sample_is_taken_does_not_make_later_scans_seem_late(clock, link, send, monkeypatch):
    clock.now += 0.005
    send(1)
    scan(link)
    receive = link._port.receive

    def stalled(now):
        monkeypatch.setattr(link._port, "receive", receive)
        clock.now = 1000.020
        send(2, 3, 4)
        return receive(now)

    monkeypatch.setattr(link._port, "receive", stalled)
    assert scan(link) == (0.020, 3, True)
    clock.now = 1000.025
    send(5)
    assert scan(link) == (0.025, 1, True)


def test_a_lost_sample_is_a_failed_exchange_and_no_missed_scan(clock, link, send):
    clock.now += 0.005
    send(1)
    scan(link)
    clock.now += 0.010
    send(2, lost=True)
    send(3)
    assert [scan(link), scan(link)] == [(0.010, 1, False), (0.015, 1, True)]
    assert counted(link.counts) == {"lost": 1}


def test_only_the_newest_waiting_sample_is_used(clock, link, send):
    send(1, 2, 3)
    link.pace()
    reading = link.read()
    assert reading.values[:2] == pytest.approx([2e5, 150_000 * RPM])
    assert (reading.qualities, reading.heartbeat) == ([0, 1, 0, 0, 0, 0], 42)
    assert not scan(link)[2]


def test_silence_and_a_plant_whose_time_stands_still_are_a_lost_link(clock, link, send):
    send(1)
    assert scan(link)[2]
    assert link.problem is None
    assert scan(link)[1:] == (10, False)
    for _ in range(22):
        send(1)
        assert scan(link)[1:] == (1, False)
    assert link.problem.startswith("no samples from 127.0.0.1")
    send(2, datagram=b"\xf1\x01\x01\x00")
    scan(link)
    assert link.problem.endswith("datagrams come in another layout, or with a Bad status")
    send(50)
    assert scan(link)[2]
    assert link.problem is None


def with_status(datagram, status):
    return datagram[:30] + struct.pack("<H", status >> 16) + datagram[32:]


@pytest.mark.parametrize(("bad_bits", "qualities"), [(0b10, [0, 1, 0, 0, 0, 0]), (0, [1] * 6)])
def test_an_uncertain_sample_keeps_the_link_and_the_sensors_that_its_bits_clear(
    config, link, send, bad_bits, qualities
):
    datagram = Writer(1, sample_fields(config)).encode([*SAMPLE[:-1], bad_bits, 0.005, 50.0])
    send(1, datagram=with_status(datagram, ua.StatusCodes.UncertainSubNormal))
    link.pace()
    reading = link.read()
    assert (reading.link_ok, reading.heartbeat, reading.qualities) == (True, 42, qualities)
    assert all(map(math.isnan, reading.present_commands))


@pytest.mark.parametrize("status", [ua.StatusCodes.UncertainSubNormal, ua.StatusCodes.Bad])
def test_the_emulator_takes_no_commands_that_are_not_good(config, emulator, link, status):
    link._port.send(with_status(Writer(2, command_fields(config)).encode([0.0, 0.0, 9, 0.0]), status))
    emulator.take()
    assert (emulator.rig["Commands.heartbeat"], counted(emulator.end.port.reader.counts)) == (0, {"malformed": 1})


def test_an_old_command_is_not_published(clock, link, send):
    send(1)
    scan(link)
    clock.now += 21
    assert link.write([1.0, 0.0], 1) == UNDELIVERED


def test_a_sample_from_another_host_is_foreign(config, link):
    with socket.socket(type=socket.SOCK_DGRAM) as other:
        try:
            other.bind(("127.0.0.2", 0))
        except OSError:
            pytest.skip("this system has one loopback address")
        other.sendto(Writer(1, sample_fields(config)).encode([*SAMPLE, 1, 0]), link._port.socket.getsockname())
    _arrived(link._port)
    assert not scan(link)[2]
    assert counted(link.counts) == {"foreign": 1}


def test_a_second_controller_cannot_take_the_port(config, link):
    with pytest.raises(BadInputError, match="cannot use 127"):
        PubSubLink(config)


@pytest.fixture
def emulator(config, clock):
    plant = paced_rig.PacedRig(config, starting_point(config, ())[0], {})
    plant.start()
    end = publisher.Publisher(plant)

    def period():
        clock.now += config.control.period
        plant.catch_up()
        end.publish()

    def take():
        _arrived(end.port)
        end.take()

    with end.port.socket:
        yield SimpleNamespace(rig=plant.rig, end=end, period=period, take=take)


def test_both_ends_together(clock, emulator, link):
    rig = emulator.rig
    rig.write(rig.index["Faults.speed.bad_status"], 1.0)
    emulator.period()
    link.pace()
    reading = link.read()
    assert reading.values == pytest.approx(rig.image[:6])
    assert [name for name, bad in zip(rig.config.sensors, reading.qualities, strict=True) if bad] == ["speed"]
    clock.now += 0.001
    assert link.write([190_000 * RPM, 1.0], 9) == 0
    emulator.take()
    emulator.period()
    link.pace()
    reading = link.read()
    assert [*reading.present_commands, reading.heartbeat, link.latency] == pytest.approx([190_000 * RPM, 1, 9, 0.001])
    link.write(None, 0)
    emulator.take()
    assert (rig["Commands.recycle_opening"], rig["Commands.heartbeat"]) == (1, 0)


def with_outputs(config):
    return config.with_settings({"io.pubsub.outputs": True})


def test_only_inputs_or_outputs_extend_the_layout_of_the_first_release(config):
    configs = config, with_outputs(config), with_inputs(config)
    configs += (configs[2].with_settings({"io.pubsub.outputs": False}),)
    assert [sample_fields(c).removeprefix("ddddddddIIdd") for c in configs] == ["", "", "dddI", "dddI"]
    assert [command_fields(c).removeprefix("ddId") for c in configs] == ["", "dd", "dd", ""]


@pytest.mark.parametrize(
    ("config", "outputs"),
    [(lambda config: config, [1, 0]), (with_outputs, [0, 1]), (with_inputs, [0, 1])],
    indirect=["config"],
)
def test_nan_leaves_a_command_or_an_output_as_it_is(clock, emulator, link, outputs):
    rig, nan = emulator.rig, math.nan
    speed = rig["Commands.speed"]
    emulator.period()
    scan(link)
    for commands in ([nan, 0.5, 0.0, nan], [nan, nan, nan, 1.0], [nan, nan], None):
        assert link.write(commands, 9) == 0
        emulator.take()
    assert [rig[name] for name in ("Commands.speed", "Commands.recycle_opening", *OUTPUTS)] == [speed, 0.5, *outputs]
    assert counted(emulator.end.port.reader.counts) == {}


@pytest.mark.parametrize("config", [with_inputs], indirect=True)
def test_inputs_come_with_their_statuses(clock, emulator, link):
    rig = emulator.rig
    for tag, value in (("Inputs.estop_ok", 0), ("Inputs.oil_pressure", 2.5e5), ("Faults.drive_ready.bad_status", 1)):
        rig.write(rig.index[tag], value)
    emulator.period()
    link.pace()
    reading = link.read()
    assert (reading.inputs, reading.input_qualities, reading.qualities) == ([0, 1, 2.5e5], [0, 1, 0], [0] * 6)
    rig.image[rig.index["Inputs.estop_ok"]] = 0.5
    emulator.period()
    link.pace()
    assert link.read().input_qualities == [1, 1, 0]


@pytest.mark.parametrize("config", [with_inputs], indirect=True)
def test_check_lists_the_inputs_of_a_sample(config, clock, emulator, monkeypatch, tmp_path):
    emulator.rig.write(emulator.rig.index["Inputs.estop_ok"], 0.0)
    monkeypatch.setattr(
        wiring, "time", SimpleNamespace(perf_counter=clock.perf_counter, sleep=lambda _: emulator.period())
    )
    wires = wiring.inspect_wiring(config, tmp_path)
    assert [(wire.tag, wire.node, wire.value, wire.notes) for wire in wires[8:]] == [
        ("Commands.heartbeat", "field 9", 0, ()),
        ("Inputs.estop_ok", "field 13", 0, ("is false now, so interlocks.estop would trip",)),
        ("Inputs.drive_ready", "field 14", 1, ()),
        ("Inputs.oil_pressure", "field 15", 3, ()),
    ]
    assert not any(wire.problem for wire in wires)


def test_the_emulator_drops_commands_that_are_late_or_out_of_range(clock, emulator, link):
    emulator.period()
    scan(link)
    for commands in ([-1.0, 0.5], [1e9, 0.5], [10_000.0, math.inf]):
        link.write(commands, 9)
        emulator.take()
    link.write([10_000.0, 0.5], 9)
    clock.now += 21
    emulator.take()
    assert (counted(emulator.end.port.reader.counts), emulator.end.late) == ({"malformed": 3}, 1)
    assert emulator.rig["Commands.heartbeat"] == emulator.rig["Commands.recycle_opening"] == 0


def test_injected_loss_shows_in_the_sequence_numbers(clock, emulator, link):
    for loss in (0, 1, 1, 0):
        emulator.rig.link.loss = loss
        emulator.period()
    scan(link)
    assert counted(link.counts) == {"lost": 2}


def _meta(fields):
    declared = [pubsub.DataSetField.CreateScalar(f"f{i}", TYPES[code]) for i, code in enumerate(fields)]
    return pubsub.DataSetMeta.Create("set", dataset_fields=declared)


def _with_asyncua(own, peer, publisher_id, until, datasets=None, **groups):
    """Runs asyncua's PubSub, bound to our own loopback port, until a condition holds."""
    network = pubsub.UdpSettings(Addr=host_and_port(peer), Adapter=host_and_port(own))
    network.create_socket = lambda: (bound, None, None)  # it would listen on every interface otherwise

    async def run():
        connection = pubsub.PubSubConnection.udp_uadp("peer", ua.UInt16(publisher_id), network, **groups)
        connection._network_settings = network
        application = pubsub.PubSub.new([connection], datasets)
        connection.set_if(application)
        await application.start()
        try:
            return await asyncio.to_thread(wait, until)
        finally:
            with suppress(asyncio.CancelledError):
                await connection.stop()

    with socket.socket(type=socket.SOCK_DGRAM) as bound:
        bound.bind(host_and_port(own))
        return asyncio.run(run())


def _publish_with_asyncua(own, peer, publisher_id, fields, values, until, **options):
    source = pubsub.PubSubDataSourceDict(meta := _meta(fields))
    variants = [ua.Variant(value, TYPES[code]) for value, code in zip(values, fields, strict=True)]
    source.datasources["set"] = {f"f{i}": ua.DataValue(variant) for i, variant in enumerate(variants)}
    writer = pubsub.DataSetWriter.new_uadp("writer", "set", ua.UInt16(1), **options)
    group = pubsub.WriterGroup.new_uadp("group", ua.UInt16(1), publishing_interval=5, writer=[writer])
    datasets = [pubsub.PublishedDataSet.Create("set", meta, source)]
    return _with_asyncua(own, peer, publisher_id, until, datasets, writer_groups=[group])


def _subscribe_with_asyncua(own, peer, publisher_id, fields, publish):
    received = []

    class Subscribed:
        async def on_dataset_received(self, meta, values):
            received.append([value.Value.Value.Value for value in values])

        async def on_state_change(self, *_):
            pass

    identity = ua.Variant(ua.UInt16(publisher_id))
    reader = pubsub.DataSetReader.new(identity, 1, 1, _meta(fields), enabled=True, subscribed=Subscribed())
    group = pubsub.ReaderGroup.new(reader=[reader], enable=True)
    return _with_asyncua(own, peer, 9, lambda: publish() or received, reader_groups=[group])[0]


@pytest.mark.parametrize("options", [{"raw": True}, {"raw": False}, {"raw": True, "message_timestamp": False}])
def test_the_controller_reads_asyncuas_samples(config, link, options):
    ends, link.pace = config.io.pubsub, None
    arguments = ends.plant, ends.controller, 1, sample_fields(config), [*SAMPLE, 1.0, 0.0]
    reading = _publish_with_asyncua(*arguments, lambda: (found := link.read()).link_ok and found, **options)
    assert (reading.values[0], reading.present_commands[1], reading.heartbeat) == (2e5, 0.04, 42)
    assert counted(link.counts) == {}


def test_the_emulator_takes_asyncuas_commands(config, emulator):
    ends, rig = config.io.pubsub, emulator.rig
    arguments = ends.controller, ends.plant, 2, command_fields(config), [120_000.0, 50.0, 5, 0.0]
    _publish_with_asyncua(*arguments, lambda: emulator.end.take() or rig["Commands.heartbeat"] == 5, raw=True)
    assert (rig["Commands.speed"], rig["Commands.recycle_opening"]) == pytest.approx((120_000 * RPM, 0.5))


def test_asyncua_reads_the_emulators_samples(config, emulator):
    ends = config.io.pubsub
    values = _subscribe_with_asyncua(ends.controller, ends.plant, 1, sample_fields(config), emulator.period)
    assert values[0] == pytest.approx(2.0, abs=0.05)
    assert values[6:11] == pytest.approx([emulator.rig["Commands.speed"] / RPM, 0, 0, 0, 0.005])


def test_asyncua_reads_the_controllers_commands(config, clock, link):
    ends, link.asked_at = config.io.pubsub, clock.now
    arguments = ends.plant, ends.controller, 2, command_fields(config)
    assert _subscribe_with_asyncua(*arguments, lambda: link.write([100 * RPM, 0.5], 7))[:3] == [100.0, 50.0, 7]
