"""The link between real processes."""

import signal
import sys
import time

import pytest

from controller_service.protection.modes import Mode
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline.hil.wiring import inspect_wiring
from surgeline_core.access.certificates import TrustList, read_certificate
from surgeline_core.config.load import load_config
from surgeline_core.tags import OUTPUTS
from surgeline_core.units import RPM
from tests.controller_service.field.plc import PASSWORD, USER
from tests.controller_service.field.station import write_config
from tests.support.inputs import INPUTS
from tests.support.patience import wait

pytestmark = pytest.mark.live
# Unlike the shared settings for a busy machine, these leave the watchdog and the link's timeouts as shipped.
SLOW_SCAN = {
    "realtime.enabled": False,
    "control.period": "20 ms",
    "supervision.overrun_share": "100 %",
    "supervision.shutdown_timeout": "25 s",
}
SLOW_LINK = SLOW_SCAN | {
    "io.timeout": "1.5 s",
    "io.max_command_age": "1 s",
    "io.stale_after": "5 s",
    "supervision.link_timeout": "1.5 s",
    "plant.watchdog": "1.6 s",
}


def emulated(settings):
    return on_the_emulator(on_free_ports(load_config(), emulated=True).with_settings(settings))


def until(server, tag, value=True):
    wait(lambda: server.value(tag) == value)


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGSTOP")
def test_a_stopped_or_killed_controller_trips_the_watchdog_within_250_ms():
    """On the emulator's own clock, less the steps that it could not run in time."""
    names = ("Emulator.time", "Emulator.missed_steps", "Emulator.watchdog_tripped", "Commands.heartbeat")
    with Stand(emulated(SLOW_SCAN)) as stand:
        stand.start_emulator()
        stand.start_controller("auto")
        stand.connect()
        process, plant = stand.children["controller"].process, stand.plant

        def sample():
            clock, missed, tripped, beat = plant.read(names)
            return clock - missed * stand.config.plant.step, tripped, beat

        for blow in (signal.SIGSTOP, signal.SIGKILL):
            tripped = True
            while tripped:  # a busy machine can trip it before we do
                process.send_signal(signal.SIGCONT)
                wait(lambda: (now := sample())[2] and not now[1])
                if blow == signal.SIGKILL:
                    until(stand.controller, "Control.mode", Mode.SAFE)
                process.send_signal(blow)
                struck_at, tripped, _ = sample()
                tripped = tripped and blow == signal.SIGSTOP
            while not (now := sample())[1]:
                assert now[0] - struck_at < 0.25
                time.sleep(0.002)
        until(plant, "Commands.speed", 0)
        assert plant.value("Commands.recycle_opening") == 1


@pytest.mark.parametrize(("transport", "policy"), [("client-server", "resume"), ("pubsub", "safe")])
def test_injected_faults_and_a_restart_of_the_emulator(transport, policy):
    settings = {"io.transport": transport, "supervision.on_reconnect": policy, "io.max_command_age": "0.3 s"}
    settings["supervision.max_command_delay"] = "60 s"  # so that it stays in auto, however busy the machine
    with Stand(emulated(SLOW_LINK | INPUTS | settings)) as stand:
        stand.start_emulator()
        stand.start_controller("shadow")
        stand.connect()
        stand.take_over(Mode.AUTO)
        controller = stand.controller
        for fault, size, alarm in (("loss", 0.3, "link_unreliable"), ("delay", 0.4, "link_slow")):
            assert not controller.value(f"Alarms.{alarm}")
            stand.plant.write(f"Faults.link.{fault}", size)
            until(controller, f"Alarms.{alarm}")
            stand.plant.write(f"Faults.link.{fault}", 0.0)

        emulator = stand.children.pop("emulator")
        emulator.process.kill()
        emulator.stop(30)
        until(controller, "Control.mode", Mode.SHADOW if policy == "resume" else Mode.SAFE)
        assert controller.value("Alarms.link_lost")
        stand.start_emulator()
        stand.reconnect()
        wait(lambda: stand.plant.value("Commands.heartbeat") > 0)
        until(stand.controller, "Control.mode", Mode.AUTO if policy == "resume" else Mode.SAFE)
        if policy == "resume":
            assert stand.plant.read(OUTPUTS) == [1, 0]
            stand.plant.write("Inputs.estop_ok", 0.0)
        else:
            stand.plant.write("Faults.estop_ok.bad_status", 1.0)
        until(stand.controller, "Alarms.estop")
        until(stand.plant, "Outputs.run", False)
        assert stand.plant.read(("Outputs.fault", "Commands.speed")) == [1, 0]
        assert stand.plant.value("Truth.speed") < 4000 * RPM
        if policy == "safe":
            stand.children.pop("controller").stop(30)
            wires = inspect_wiring(stand.config, stand.state_dir)
            assert [(wire.tag, wire.value, wire.problem) for wire in wires[6:8]] == [
                ("Commands.speed", 0, None),
                ("Commands.recycle_opening", 100, None),
            ]


def test_the_service_holds_pressure_on_the_plc_and_keeps_its_secret(
    plc, proxy, keys, client_state, tmp_path, monkeypatch
):
    monkeypatch.setenv("PLC_PASSWORD", PASSWORD)
    TrustList(client_state).trust(read_certificate(keys[1].certificate))
    security = {"mode": "SignAndEncrypt", "user": USER, "password_env": "PLC_PASSWORD"}
    path = write_config(tmp_path, proxy.endpoint, security=security, channel_lifetime="2 s")
    proxy.delay = lambda request: 0.4 * (request.startswith(b"OPN") and b"#None" not in request)
    settings = SLOW_LINK | {"control.period": "10 ms", "io.timeout": "5 s", "supervision.link_timeout": "5 s"}
    config = on_free_ports(load_config(str(path)), emulated=False).with_settings(settings | {"plant.watchdog": "5.1 s"})
    rig, lines = plc.rig, []
    plc.quirks.needs_login, plc.before_request = True, rig.step  # a Read and a Write make one period
    with Stand(config, client_state, lines.append) as stand:
        stand.start_controller("shadow")
        stand.connect()
        stand.take_over(Mode.AUTO)
        stand.controller.write("Setpoints.discharge_pressure", 2.3e5)
        settled_at, logins = rig.time + 2.0, len(plc.logins)
        wait(lambda: rig.time > settled_at and len(plc.logins) > logins, 120)  # each renewal logs in
        assert rig["Truth.discharge_pressure"] == pytest.approx(2.3e5, abs=0.03e5)
        assert (stand.controller.value("Control.mode"), set(plc.logins)) == (Mode.AUTO, {USER})
    assert (rig["Commands.speed"], rig["Commands.recycle_opening"], plc.sessions) == (0, 1, {})
    kept = [file.read_bytes() for file in client_state.rglob("*") if file.is_file()]
    assert stand.recording.is_relative_to(client_state)
    assert not any(b"s3cret" in content for content in (*kept, repr(lines).encode()))


def test_a_server_that_stalls_as_a_whole_during_a_renewal_raises_the_alarm_of_that_name(proxy, client_state, tmp_path):
    path = write_config(tmp_path, proxy.endpoint, channel_lifetime="2 s")
    proxy.stalls, proxy.delay = True, lambda request: 0.3 * request.startswith(b"OPN")
    config, lines = on_free_ports(load_config(str(path)), emulated=False).with_settings(SLOW_SCAN), []
    with Stand(config, client_state, lines.append) as stand:
        stand.start_controller("shadow")
        stand.connect()
        until(stand.controller, "Alarms.renewal_stalled")
        wait(lambda: "stood still for supervision.link_timeout while the secure channel was renewed" in repr(lines))
