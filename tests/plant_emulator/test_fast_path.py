"""The emulator's fast path on real sockets: when it answers, and when it leaves that to the ordinary server."""

import math
from contextlib import ExitStack, closing

import pytest
from asyncua import ua

from controller_service.field.opcua_client.connector import OpcUaConnector
from controller_service.field.transports import open_link
from plant_emulator.fast_path import FastProtocol
from plant_emulator.paced_rig import PacedRig
from plant_emulator.start import starting_point
from surgeline_core.access.accounts import Accounts
from surgeline_core.access.certificates import TrustList, own_identity, read_certificate, server_certificate
from surgeline_core.config.load import load_config
from surgeline_core.opcua.server import TagServer
from surgeline_core.points.wired import scan_points
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.tags import OUTPUTS, PLANT_NAMESPACE, Role
from tests.support.background import Background
from tests.support.inputs import with_inputs
from tests.support.patience import PATIENT_IO, wait

Codes = ua.StatusCodes
PASSWORD = "hunter2-äöü-s3cret"


class Emulator(Background):
    """Its clock has not started, so its values stay. `ordinary` counts what the fast path did not answer."""

    def __init__(self, state):
        super().__init__()
        self.state, self.config, self.ordinary = state, with_inputs(load_config()), 0
        self.plant = PacedRig(self.config, starting_point(self.config, ())[0], {})
        self.run(self._serve())

    async def _serve(self):
        def answered(protocol, *arguments):
            self.ordinary += 1
            FastProtocol.answered(protocol, *arguments)

        plant, protocol = self.plant, type("Protocol", (FastProtocol,), {"plant": self.plant, "answered": answered})
        self.server = TagServer(
            "Plant", PLANT_NAMESPACE, plant.tags, plant, self.config, self.endpoint, self.state, protocol
        )
        await self.server.__aenter__()

    def settled(self):
        self.run(self.server.subscriptions.tick())
        return self.ordinary

    def close(self):
        self.run(self.server.__aexit__(None, None, None))
        super().close()


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    state = tmp_path_factory.mktemp("emulator")
    for name in ("plant", "client"):
        server_certificate(state, name)
        TrustList(state).trust(read_certificate(own_identity(state, name).certificate))
    Accounts(state).add("guest", Role.VIEWER, PASSWORD)
    (state / "password").write_text(PASSWORD, encoding="utf-8")
    with closing(Emulator(state)) as emulator:
        yield emulator


@pytest.fixture
def connect(emulator):
    """Returns a channel with its cyclic Read and Write, both already answered once."""
    with ExitStack() as stack:

        def connect(**security):
            io = FieldIo(endpoint=emulator.endpoint, timeout="30 s", session_timeout="600 s", security=security)
            points = [point for name, point in scan_points(emulator.config).items() if name not in OUTPUTS]
            session = OpcUaConnector(io, emulator.state).open(points)
            channel = stack.enter_context(closing(session.channel))
            read = session.reader(list(session.found)).read
            write = session.writer(list(session.found)[-3:]).write
            write([100_000.0, 10.0, 0])
            return channel, read, write, read()

        yield connect


@pytest.mark.parametrize("mode", ["None", "Sign", "SignAndEncrypt"])
def test_it_answers_as_the_ordinary_server_does_also_after_a_renewal(emulator, connect, mode):
    channel, read, write, first = connect(mode=mode)
    for beat in (1, 2):
        before = emulator.settled()
        assert write([100_000.0, 10.0, 0]) is None
        assert read()[:2] == first[:2]
        assert abs(read()[2][0] - first[2][0]) <= 20  # the timestamp, in ticks of 0.1 µs
        assert write([120_000.0, 20.0, beat]) is None
        assert read()[0][-3:] == pytest.approx([120_000, 20, beat])
        assert emulator.settled() == before
        channel.renew()
        read(), read()


def test_a_value_out_of_range_gets_its_own_status(connect):
    _, read, write, _ = connect()
    assert write([1e9, 30.0, 0]) == [Codes.BadOutOfRange, 0, 0]
    assert write([float("nan"), 40.0, 0]) == [Codes.BadOutOfRange, 0, 0]
    assert read()[0][-3:-1] == pytest.approx([100_000, 40])


def test_a_fault_shows_at_once(emulator, connect):
    (_, read, write, _), rig = connect(), emulator.plant.rig
    rig.write(rig.index["Faults.discharge_pressure.bad_status"], 1.0)
    assert read()[1][:2] == [Codes.BadSensorFailure, 0]
    rig.write(rig.index["Faults.discharge_pressure.bad_status"], 0.0)
    rig.write(rig.index["Faults.link.loss"], 1.0)
    assert write([120_000.0, 20.0, 0]) == [Codes.BadCommunicationError] * 3
    rig.write(rig.index["Faults.link.loss"], 0.0)
    assert not any(read()[1])


def test_inputs_outputs_and_partial_writes_are_answered_fast(emulator):
    settings = {f"io.{key}": value for key, value in (PATIENT_IO | {"endpoint": emulator.endpoint}).items()}
    rig, nan = emulator.plant.rig, math.nan
    with closing(
        open_link(emulator.config.with_settings(settings | {"io.session_timeout": "600 s"}), emulator.state)
    ) as link:
        link.start()
        wait(lambda: link.read().link_ok)
        for first, second, expected in (
            ([nan, 0.1, 1.0, 1.0], [nan, 0.2, 0.0, 1.0], [0.2, 0, 1]),
            ([nan, nan, nan, 1.0], [nan, nan, nan, 0.0], [0.2, 0, 0]),
        ):
            assert link.write(first, 0) == 0
            before = emulator.settled()
            assert (link.read().inputs, link.write(second, 0)) == ([1, 1, 3e5], 0)
            assert [rig[name] for name in ("Commands.recycle_opening", *OUTPUTS)] == pytest.approx(expected)
            assert emulator.settled() == before
        for bad in (1, 0):
            rig.write(rig.index["Faults.drive_ready.bad_status"], bad)
            assert link.read().input_qualities == [0, bad, 0]


def test_a_viewer_cannot_write_by_repeating_itself(emulator, connect):
    _, _, write, _ = connect(mode="SignAndEncrypt", user="guest", password_file=emulator.state / "password")
    assert [write([120_000.0, 20.0, 0]) for _ in range(2)] == [[Codes.BadUserAccessDenied] * 3] * 2


def test_a_closed_session_is_not_served(connect):
    channel, read, _, _ = connect()
    channel.call(ua.CloseSessionRequest(), ua.CloseSessionResponse)
    with pytest.raises(ua.uaerrors.BadSessionIdInvalid):
        read()
