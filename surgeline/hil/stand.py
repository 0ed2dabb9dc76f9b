"""A test stand: the emulator, the controller or both as child processes, and sessions on them."""

import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import tomli_w

from controller_service.exchange import timing_statistics
from controller_service.field.polling.connection import UnreachableError
from controller_service.field.transports import plant_connector
from controller_service.protection.modes import Mode, Refusal
from controller_service.scan.layout import ACTIONS, Layout
from surgeline.hil.child import Child, free_port
from surgeline.hil.remote_tags import ControllerTags, RemoteTags, with_long_timeouts
from surgeline_core.config.document import Document, Layer
from surgeline_core.config.validated import Config
from surgeline_core.errors import RunError
from surgeline_core.plant_tags import plant_tags, setpoint_tags
from surgeline_core.points.wired import plant_points
from surgeline_core.realtime.stopping import StopRequest
from surgeline_core.schema.addresses import dialled
from surgeline_core.schema.field_io import FieldIo
from surgeline_core.tags import Tag

START_TIMEOUT = 90.0  # s
TAKE_OVER_TIMEOUT = 15.0  # s
_STOP_TIMEOUT = 30.0  # s


class AbortedError(RunError):
    """The user has asked the run to stop."""


def on_free_ports(config: Config, *, emulated: bool) -> Config:
    """Move our own servers to free loopback ports, without encryption, so that they clash with none that is running.

    With `emulated`, the emulator's server and both ends of PubSub are moved too.
    """
    settings: dict[str, object] = {
        "servers.scada": f"opc.tcp://127.0.0.1:{free_port()}",
        "servers.http": f"127.0.0.1:{free_port()}",
        "servers.secure": False,
    }
    if emulated:
        settings["servers.plant"] = f"opc.tcp://127.0.0.1:{free_port()}"
        if config.servers.modbus or config.io.transport == "modbus":
            settings["servers.modbus"] = f"127.0.0.1:{free_port()}"
        settings |= {f"io.pubsub.{end}": f"127.0.0.1:{free_port()}" for end in ("plant", "controller")}
    return config.with_settings(settings)


def on_the_emulator(config: Config) -> Config:
    """Point a config at the emulator. It keeps a rig's set of sensors, but never the rig's address or tags."""
    layers = []
    for layer in config.document.layers:
        io = {key: value for key, value in layer.table.get("io", {}).items() if key not in ("tags", "security")}
        layers.append(replace(layer, table=layer.table | {"io": io}))
    settings: dict[str, object] = {"io.endpoint": f"opc.tcp://{dialled(config.servers.plant)}"}
    if config.io.transport == "modbus":
        address = config.servers.modbus or dialled(FieldIo(transport="modbus").endpoint)
        settings = {"servers.modbus": address, "io.endpoint": f"modbus://{dialled(address)}/1"}
    settings |= {f"sensors.{name}.fitted": False for name in config.true_sensors if name not in config.sensors}
    return Config(Document((*layers, *(Layer.setting(key, value) for key, value in settings.items()))))


def connect_to_plant(config: Config, state_dir: Path) -> RemoteTags | None:
    """Open a session on the plant's tags.

    On a rig with `[io.tags]`, the session has only the disturbances. Returns None if none of those is mapped.
    """
    tags = [*plant_tags(config), *setpoint_tags(config)]
    if config.tag_mappings is not None:
        tags = [tag for tag in tags if tag.name.startswith("Disturbances.")]
    points = plant_points(config, tags)
    if not points:
        return None
    connector = plant_connector(config, state_dir, with_long_timeouts(config.io))
    return RemoteTags(connector, tags, points, identified=config.tag_mappings is not None)


class Stand:
    """Runs the emulator, the controller or both as child processes, with a session on each.

    Use it in a `with` statement: start what is needed, then call `connect`. Leaving stops the controller first, so the
    plant ends in its safe state.

    Args:
        state_dir: Where the services keep their state. None uses a temporary folder.
        on_log: Is called with each line of the services' logs, from another thread.
        stop: Makes `check` and every wait raise AbortedError when the user asks to stop.

    Attributes:
        log: The latest lines of the services' logs. Other threads append to it, so iterate over a copy.
        children: The running services, under the names "emulator" and "controller".
        summaries: The JSON summary of each service that has been stopped, under the same names.
        recording: The controller's recording file, once its log has named it.
        plant: The session on the plant, after `connect`.
        controller: The session on our controller, after `connect`.
    """

    def __init__(
        self,
        config: Config,
        state_dir: Path | None = None,
        on_log: Callable[[dict[str, Any]], None] | None = None,
        stop: StopRequest | None = None,
    ) -> None:
        self.config = config
        self._state_dir = state_dir
        self._on_log = on_log
        self._stop = stop
        self.log: deque[dict[str, Any]] = deque(maxlen=200)
        self.children: dict[str, Child] = {}
        self.summaries: dict[str, dict[str, Any]] = {}
        self.recording: Path | None = None
        self.plant: RemoteTags | None = None
        self.controller: RemoteTags | None = None
        self._stack = ExitStack()
        self._ready: set[str] = set()

    def __enter__(self) -> "Stand":
        scratch = Path(self._stack.enter_context(TemporaryDirectory(prefix="surgeline-")))
        self.state_dir = self._state_dir or scratch / "state"
        self._config_file = scratch / "config.toml"
        self._write_config()
        return self

    def _write_config(self) -> None:
        self._config_file.write_text(tomli_w.dumps(self.config.document.table), encoding="utf-8")

    def __exit__(self, *_: object) -> None:
        try:
            self.stop()
        finally:
            self._stack.close()

    def _start(self, name: str, command: str, arguments: Sequence[str]) -> None:
        def on_line(line: dict[str, Any]) -> None:
            self.log.append(line)
            if line["event"] in ("plant ready", "controller ready"):
                self._ready.add(name)
            elif line["event"] == "recording":
                self.recording = Path(line["file"])
            if self._on_log:
                self._on_log(line)

        self.children[name] = Child(
            name, [command, self._config_file, "--state-dir", self.state_dir, *arguments], on_line
        )

    def start_emulator(self, initial: Mapping[Tag, float] | None = None, *, setpoints: bool = False) -> None:
        """Start the emulator. This does not wait until it is ready.

        Args:
            initial: The set points, disturbances and commands of the steady state that it starts from, in SI.
            setpoints: Also serve `Setpoints.*`, for a controller that has none of its own.
        """
        arguments = [
            f"--initial={tag.name}={value / tag.dimension.scale!r} {tag.dimension.display}"
            for tag, value in (initial or {}).items()
        ]
        if setpoints:
            arguments.append("--setpoints")
        self._start("emulator", "plant", arguments)

    def start_controller(self, mode: str, *arguments: str) -> None:
        """Start the controller in "shadow", "manual" or "auto", with further flags of `surgeline control`."""
        self._start("controller", "control", ["--mode", mode, "--no-retain", *arguments])

    def replace_controller(self, config: Config) -> None:
        """Stop the controller if there is one, start another with `config` in shadow, and wait for its first scan.

        The session on the plant stays as it is.
        """
        self.stop_controller()
        self.config, self.recording = config, None
        self._write_config()
        self.start_controller("shadow")
        self.wait_until_ready()
        try:
            self._open_controller()
        except UnreachableError:
            self.check()
            raise

    def check(self) -> None:
        """Raise the error of a service that has ended, or AbortedError if the user has asked to stop."""
        if self._stop and self._stop.requested:
            raise AbortedError("interrupted; a plant under our control was given the safe action")
        for child in self.children.values():
            child.check()

    @property
    def recent_warnings(self) -> str:
        """The last three different warnings and errors in the services' logs, for use in an error message."""
        events = (line["event"] for line in self.log.copy() if line.get("level") in ("warning", "error"))
        return "; ".join(list(dict.fromkeys(events))[-3:]) or "no alarm was raised"

    def wait_until(self, condition: Callable[[], object], timeout: float, failure: str) -> None:
        """Poll until `condition()` is true, and `check` the services meanwhile.

        After `timeout` seconds, raises RunError with a message that starts with `failure`.
        """
        deadline = time.perf_counter() + timeout
        while not condition():
            self.check()
            if time.perf_counter() > deadline:
                raise RunError(f"{failure} within {timeout:g} s: {self.recent_warnings}")
            time.sleep(0.02)

    def wait_until_ready(self) -> None:
        """Wait until every service that was started has logged that it is ready."""
        self.wait_until(lambda: self._ready >= self.children.keys(), START_TIMEOUT, "the services were not ready")

    def connect(self) -> None:
        """Wait for the services, open `plant` and `controller` where they exist, and wait for the first scan."""
        self.wait_until_ready()
        try:
            self.plant = connect_to_plant(self.config, self.state_dir)
            if "controller" in self.children:
                self._open_controller()
        except UnreachableError:
            self.check()
            raise

    def _open_controller(self) -> None:
        self.controller = controller = self.connect_to_controller()
        self.wait_until(lambda: controller.value("Control.mode") >= 0, START_TIMEOUT, "no scan ran")

    def reconnect(self) -> None:
        """Open new sessions after one was lost. The controller restarts its server process by itself."""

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
        """Open a new session on our controller's tags and actions."""
        tags = [*Layout(self.config).public_tags, *timing_statistics.TAGS, *ACTIONS]
        return ControllerTags(f"opc.tcp://{dialled(self.config.servers.scada)}", self.state_dir, tags)

    def take_over(self, mode: Mode) -> None:
        """Request `mode` until the controller has found the plant and accepts. Raises RunError if it does not."""
        controller = self.controller
        assert controller

        def is_taken() -> bool:
            refusal = controller.write("Control.mode", mode)
            if refusal not in (None, Refusal.NOT_READY.reason, "BadTimeout"):
                raise RunError(f"the controller cannot take the plant over: {refusal}")
            if refusal:  # retry slowly, because each attempt adds a line to the audit trail
                time.sleep(self.config.plant.watchdog)
            return refusal is None

        self.wait_until(is_taken, TAKE_OVER_TIMEOUT, "the controller could not take the plant over")

    def stop_controller(self) -> None:
        """Close the session on the controller, and stop it through its safe action."""
        if self.controller:
            self.controller.close()
        self.controller = None
        # A controller that is shutting a real machine down is never killed, however long it takes.
        self._stop_child("controller", _STOP_TIMEOUT if "emulator" in self.children else None)

    def _stop_child(self, name: str, timeout: float | None) -> None:
        self._ready.discard(name)
        if child := self.children.pop(name, None):
            self.summaries[name] = child.stop(timeout)

    def stop(self) -> None:
        """Close the sessions, then stop the controller and then the emulator. It may be called more than once."""
        self._disconnect()
        self.stop_controller()
        self._stop_child("emulator", _STOP_TIMEOUT)
