"""A test stand: the emulator, the controller or both as child processes, and sessions on them."""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w

from controller_service.exchange import timing_statistics
from controller_service.field.opcua_client.points import own_point, plant_points
from controller_service.field.opcua_client.session import UnreachableError
from controller_service.protection.modes import Mode, Refusal
from controller_service.scan.layout import ACTIONS, Layout
from surgeline.hil.child import Child, free_port
from surgeline.hil.remote_tags import RemoteTags
from surgeline_core.config.document import Document, Layer
from surgeline_core.config.load import Config
from surgeline_core.errors import RunError
from surgeline_core.plant_tags import plant_tags, setpoint_tags
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.schema.addresses import host_and_port
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.tags import CONTROLLER_NAMESPACE, Tag

START_TIMEOUT = 90.0
TAKE_OVER_TIMEOUT = 15.0
_STOP_TIMEOUT = 30.0


class AbortedError(RunError):
    """The user has asked the run to stop."""


def _dialled(endpoint: str) -> str:
    """A server that listens on every interface is reached on loopback."""
    host, port = host_and_port(endpoint)
    return f"opc.tcp://127.0.0.1:{port}" if host in ("0.0.0.0", "::") else endpoint


def names_a_rig(config: Config) -> bool:
    """Whether the user has pointed the controller at a plant of their own."""
    return bool({"endpoint", "tags"} & config.io.model_fields_set)


def on_free_ports(config: Config, *, emulated: bool) -> Config:
    """Our own servers go on loopback, out of the way of any that are running already."""
    settings: dict[str, object] = {
        "servers.scada": f"opc.tcp://127.0.0.1:{free_port()}",
        "servers.http": f"127.0.0.1:{free_port()}",
        "servers.secure": False,
    }
    if emulated:
        settings["servers.plant"] = f"opc.tcp://127.0.0.1:{free_port()}"
        settings |= {f"io.pubsub.{end}": f"127.0.0.1:{free_port()}" for end in ("plant", "controller")}
    return config.with_settings(settings)


def on_the_emulator(config: Config) -> Config:
    """A rig's config, rehearsed: the same sensors, but the emulator's address and tags, and never the rig's."""
    layers = []
    for layer in config.document.layers:
        io = {key: value for key, value in layer.table.get("io", {}).items() if key not in ("tags", "security")}
        layers.append(Layer(layer.source, layer.table | {"io": io}, layer.text))
    settings: dict[str, object] = {"io.endpoint": _dialled(config.servers.plant)}
    settings |= {f"sensors.{name}.fitted": False for name in config.true_sensors if name not in config.sensors}
    return Config(Document((*layers, *(Layer.setting(key, value) for key, value in settings.items()))))


def connect_to_plant(config: Config, state_dir: Path) -> RemoteTags | None:
    """None for a rig on which nothing is mapped beyond what the controller uses."""
    tags = [*plant_tags(config), *setpoint_tags(config)]
    if config.tag_mappings is not None:
        tags = [tag for tag in tags if tag.name.startswith("Disturbances.")]
    points = plant_points(config, tags)
    return RemoteTags(config.io, state_dir, tags, points) if points else None


class Stand:
    """Start what is needed, then `connect`. Leaving the `with` stops the controller first, so the plant ends safe."""

    def __init__(
        self,
        config: Config,
        state_dir: Path | None = None,
        on_log: Callable[[dict[str, Any]], None] | None = None,
        stop: StopRequest | None = None,
    ) -> None:
        self.config, self._state_dir, self._on_log, self._stop = config, state_dir, on_log, stop
        self.log: deque[dict[str, Any]] = deque(maxlen=200)
        self.children: dict[str, Child] = {}
        self.summaries: dict[str, dict[str, Any]] = {}
        self.recording: Path | None = None
        self.plant: RemoteTags | None = None
        self.controller: RemoteTags | None = None
        self._stack, self._ready = ExitStack(), set[str]()

    def __enter__(self) -> "Stand":
        scratch = Path(self._stack.enter_context(TemporaryDirectory(prefix="surgeline-")))
        self.state_dir = self._state_dir or scratch / "state"
        self._config_file = scratch / "config.toml"
        self._config_file.write_text(tomli_w.dumps(self.config.document.table), encoding="utf-8")
        return self

    def __exit__(self, *_: object) -> None:
        try:
            self.stop()
        finally:
            self._stack.close()

    def _start(self, name: str, command: str, arguments: Sequence[str]) -> None:
        def keep(line: dict[str, Any]) -> None:
            self.log.append(line)
            if line["event"] in ("plant ready", "controller ready"):
                self._ready.add(name)
            elif line["event"] == "recording":
                self.recording = Path(line["file"])
            if self._on_log:
                self._on_log(line)

        self.children[name] = Child(name, [command, self._config_file, "--state-dir", self.state_dir, *arguments], keep)

    def start_emulator(self, initial: Mapping[Tag, float] | None = None, *, setpoints: bool = False) -> None:
        """`initial` are the set points, disturbances and commands of the steady state that it starts from."""
        values = (initial or {}).items()
        arguments = [f"--initial={t.name}={v / t.dimension.scale!r} {t.dimension.display}" for t, v in values]
        self._start("emulator", "plant", arguments + ["--setpoints"] * setpoints)

    def start_controller(self, mode: str, *arguments: str) -> None:
        self._start("controller", "control", ["--mode", mode, "--no-retain", *arguments])

    def check(self) -> None:
        """Raises the error of a service that has ended, or AbortedError once we are asked to stop."""
        if self._stop and self._stop.wanted:
            raise AbortedError("interrupted; a plant under our control was given the safe action")
        for child in self.children.values():
            child.check()

    @property
    def trouble(self) -> str:
        """The services' latest complaints."""
        events = (line["event"] for line in self.log.copy() if line.get("level") in ("warning", "error"))
        return "; ".join(list(dict.fromkeys(events))[-3:]) or "no alarm was raised"

    def wait_until(self, condition: Callable[[], object], timeout: float, failure: str) -> None:
        give_up = time.monotonic() + timeout
        while not condition():
            self.check()
            if time.monotonic() > give_up:
                raise RunError(f"{failure} within {timeout:g} s: {self.trouble}")
            time.sleep(0.02)

    def wait_until_ready(self) -> None:
        self.wait_until(lambda: self._ready >= self.children.keys(), START_TIMEOUT, "the services were not ready")

    def connect(self) -> None:
        """Open `plant` and `controller`, as far as they exist."""
        self.wait_until_ready()
        try:
            self.plant = connect_to_plant(self.config, self.state_dir)
            if "controller" in self.children:
                self.controller = controller = self.connect_to_controller()
                self.wait_until(lambda: controller.value("Control.mode") >= 0, START_TIMEOUT, "no scan ran")
        except UnreachableError:
            self.check()
            raise

    def reconnect(self) -> None:
        """After a lost session: the server process comes back by itself."""

        def is_back() -> bool:
            self.check()
            self._disconnect()
            with suppress(UnreachableError):
                self.connect()
                return True
            return False

        self.wait_until(is_back, START_TIMEOUT, "the services did not come back")

    def _disconnect(self) -> None:
        for session in filter(None, (self.plant, self.controller)):
            session.close()
        self.plant = self.controller = None

    def connect_to_controller(self) -> RemoteTags:
        tags = [*Layout(self.config).public_tags, *timing_statistics.TAGS, *ACTIONS]
        points = {tag.name: own_point(tag, CONTROLLER_NAMESPACE) for tag in tags}
        return RemoteTags(FieldIo(endpoint=_dialled(self.config.servers.scada)), self.state_dir, tags, points)

    def take_over(self, mode: Mode) -> None:
        """Leave shadow as soon as the controller has found the plant."""
        controller = self.controller
        assert controller

        def is_taken() -> bool:
            refusal = controller.write("Control.mode", mode)
            if refusal not in (None, Refusal.NOT_READY.reason, "BadTimeout"):
                raise RunError(f"the controller cannot take the plant over: {refusal}")
            if refusal:  # each try is a line in the audit trail
                time.sleep(self.config.plant.watchdog)
            return refusal is None

        self.wait_until(is_taken, TAKE_OVER_TIMEOUT, "the controller could not take the plant over")

    def stop(self) -> None:
        self._disconnect()
        emulated = "emulator" in self.children
        for name in ("controller", "emulator"):
            if child := self.children.pop(name, None):
                # A controller that is bringing a real machine down is never cut short.
                self.summaries[name] = child.stop(_STOP_TIMEOUT if emulated else None)
