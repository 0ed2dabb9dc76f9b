"""The test bench for Python programs."""

import math
import os
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

from controller_service.protection.modes import Mode
from plant_emulator.start import GROUPS
from surgeline.hil.remote_tags import RemoteTags
from surgeline.hil.stand import Stand, on_free_ports, on_the_emulator
from surgeline_core.access.exposure import page_address
from surgeline_core.config.document import Layer
from surgeline_core.config.load import load_config
from surgeline_core.errors import BadInputError, RefusedError
from surgeline_core.plant_tags import plant_tags, setpoint_tags
from surgeline_core.tags import Kind, Tag, find_tag
from surgeline_core.units import parse_quantity

Value = float | bool | str
_POLL_PERIOD = 0.005  # s


def _in_si(tag: Tag, value: Value) -> float:
    """Convert a number in the tag's display unit, or text with its own unit, to SI. Raises BadInputError."""
    try:
        return tag.checked(tag.parse(value)) if isinstance(value, str) else tag.from_shown(value)
    except (TypeError, ValueError) as error:
        raise BadInputError(str(error) if tag.name in str(error) else f"{tag.name}: {error}") from None


def _as_read(tag: Tag, value: float) -> Value:
    """Convert an SI value to the form that `Bench.read` returns."""
    return tag.text(value) if tag.choices else tag.shown(value)


def _find(tags: list[Tag], name: str) -> Tag:
    try:
        return find_tag(tags, name)
    except ValueError as error:
        raise BadInputError(str(error)) from None


class Bench:
    """A test bench: the emulator and the controller, as real processes on free loopback ports.

    Use it in a `with` statement. Entering starts the processes and waits until the controller is in `mode`. Leaving
    stops the controller, and then the emulator. A bench never drives a rig, even if its config names one.

    Unlike the rest of Surgeline, this class does not use SI for tags. A number is in the tag's display unit, such as
    bar, rpm or %, which `surgeline tags` lists. Text carries its own unit, as in "2.2 bar". Times are in seconds.

    Args:
        config: The name of a shipped preset, or the path of a config file.
        settings: Config keys to change, with values as in a config file, such as `{"control.law": "pi"}`.
        initial: The steady state that the plant starts from: values of `Setpoints.*`, `Disturbances.*` and
            `Commands.*` tags, by tag name. Each is a number in the tag's display unit, or text with a unit.
        mode: The controller's mode: "auto", "manual" or "shadow". None starts no controller, so that another one can
            connect to `plant_endpoint`. The emulator then serves the set points too.
        state_dir: The folder in which the recording is kept. By default, a temporary one that is removed at the end.

    Attributes:
        plant_endpoint: The URL of the emulator's OPC UA server.
        scada_endpoint: The URL of the controller's OPC UA server. Nothing listens there if `mode` is None.
        page: The URL of the operator page. Nothing listens there if `mode` is None.

    Raises:
        BadInputError: `config`, `settings`, `initial` or `mode` is not valid. Some errors, such as an `initial` that
            has no steady state, are found only on entering.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] = "gt2252",
        *,
        settings: Mapping[str, object] | None = None,
        initial: Mapping[str, Value] | None = None,
        mode: str | None = "auto",
        state_dir: str | os.PathLike[str] | None = None,
    ) -> None:
        if mode not in (None, "shadow", "manual", "auto"):
            raise BadInputError(f"mode: expected 'auto', 'manual', 'shadow' or None, not {mode!r}")
        loaded = on_free_ports(load_config(os.fspath(config)), emulated=True)
        changes = (Layer.setting(key, value, "settings") for key, value in (settings or {}).items())
        self._config = on_the_emulator(loaded.with_layers(*changes))
        tags = [tag for tag in (*setpoint_tags(self._config), *plant_tags(self._config)) if tag.name.startswith(GROUPS)]
        named = [(_find(tags, name), value) for name, value in (initial or {}).items()]
        self._initial = {tag: _in_si(tag, value) for tag, value in named}
        self._mode = mode
        self._stack = ExitStack()
        self._stand = Stand(self._config, None if state_dir is None else Path(state_dir))
        self.plant_endpoint: str = self._config.io.endpoint
        self.scada_endpoint: str = self._config.servers.scada
        self.page: str = page_address(self._config)

    def __enter__(self) -> Self:
        """Start the processes, write the initial set points, and put the controller in its mode.

        If a step fails, the processes that have started are stopped again.

        Raises:
            BadInputError: A service rejects the config or the initial state.
            RefusedError: The controller refuses an initial set point.
            RunError: A service ends or is not ready in time, or the controller cannot take the plant over.
        """
        with ExitStack() as stack:
            stand = stack.enter_context(self._stand)
            stand.start_emulator(self._initial, setpoints=self._mode is None)
            if self._mode:
                stand.start_controller("shadow")
            stand.connect()
            for tag, value in self._initial.items():
                server = stand.controller if tag.name.startswith("Setpoints.") else None
                if server and (refusal := server.write(tag.name, value)):
                    raise RefusedError(f"the initial {tag.name} was refused: {refusal}")
            if self._mode in ("manual", "auto"):
                stand.take_over(Mode[self._mode.upper()])
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        """Stop the controller, then the emulator, and remove the temporary files."""
        self._stack.close()

    def _locate(self, name: str) -> tuple[RemoteTags, Tag]:
        """Find a tag and its server. If both servers have the tag, the plant's is used."""
        servers = [server for server in (self._stand.controller, self._stand.plant) if server]
        if not servers:
            raise BadInputError("the bench is not running; use it in a 'with' statement")
        self._stand.check()
        owners = {name: server for server in servers for name in server.tags}
        tag = _find([server.tags[name] for name, server in owners.items()], name)
        return owners[tag.name], tag

    def read(self, tag: str) -> Value:
        """Read the present value of a tag. If both the plant and the controller have it, the plant's is read.

        Args:
            tag: The tag's name, such as "Sensors.speed".

        Returns:
            A number in the tag's display unit, a Boolean, or the name of a state or choice, such as a mode or a law.
            For every kind of tag, NaN while the OPC UA status of the value is not Good.

        Raises:
            BadInputError: There is no such tag, or the bench is not running.
            RunError: A service has ended, or the link to it is lost.
        """
        server, found = self._locate(tag)
        value = server.value(found.name)
        return value if math.isnan(value) else _as_read(found, value)

    def write(self, tag: str, value: Value = True) -> None:
        """Set a tag, or call one of the actions `Control.reset`, `Control.start` and `Control.stop`.

        Returns when the server has answered. Use `wait_for` to wait for the effect on the plant.

        Args:
            tag: The tag's name, such as "Setpoints.discharge_pressure".
            value: A number in the tag's display unit, text with a unit such as "2.2 bar", a Boolean, or the name of a
                state or choice. For an action, True calls it and False does nothing.

        Raises:
            BadInputError: There is no such tag, the tag is read-only, the value has the wrong type or unit or is
                outside the tag's range, or the bench is not running.
            RefusedError: The server refuses the request. The message gives its reason.
            RunError: A service has ended, or the link to it is lost.
        """
        server, found = self._locate(tag)
        if found.writer is None:
            raise BadInputError(f"{found.name} cannot be written")
        if refusal := server.write(found.name, _in_si(found, value)):
            raise RefusedError(f"{found.name} = {value}: {refusal}")

    def wait_for(
        self,
        tag: str,
        condition: Value | Callable[[Value], bool] = True,
        *,
        within: float | str = 0.0,
        hold: float = 0.0,
        timeout: float = 10.0,
    ) -> float:
        """Wait until a tag meets a condition, and keeps meeting it for `hold` seconds.

        The tag is read about every 5 ms, so a shorter excursion can be missed.

        Args:
            tag: The tag's name.
            condition: The value to reach, in any form that `write` takes. Or a function that takes the result of
                `read`, which may be NaN, and returns whether the condition is met.
            within: The largest allowed distance from that value: a number in the tag's display unit, or text with a
                unit. It applies only to an analog tag, and not if `condition` is a function.
            hold: How long the condition must be met without a break, in s.
            timeout: The longest wait, in s. It includes `hold`.

        Returns:
            The time from the call to the start of the period in which the condition held, in s.

        Raises:
            TimeoutError: `timeout` has passed. The message gives the last value.
            BadInputError: There is no such tag, `condition` or `within` does not suit the tag, or the bench is not
                running.
            RunError: A service has ended, or the link to it is lost.
        """
        is_met = condition if callable(condition) else self._closeness_test(self._locate(tag)[1], condition, within)
        began = time.perf_counter()
        met_since = math.inf
        while True:
            value = self.read(tag)
            now = time.perf_counter()
            met_since = min(met_since, now) if is_met(value) else math.inf
            if now - met_since >= hold:
                return met_since - began
            if now - began > timeout:
                goal = "pass the test" if callable(condition) else f"reach {condition}"
                if within:
                    goal += f" within {within}"
                if hold:
                    goal += f" and hold it for {hold:g} s"
                raise TimeoutError(f"{tag} did not {goal} in {timeout:g} s; it is {value}")
            time.sleep(_POLL_PERIOD)

    @staticmethod
    def _closeness_test(tag: Tag, target: Value, within: float | str) -> Callable[[Value], bool]:
        """Make a test of whether a result of `read` equals `target` or, for an analog tag, is `within` of it."""
        if tag.kind is not Kind.ANALOG:
            target_in_si = _in_si(tag, target)
            return lambda value: value == _as_read(tag, target_in_si)

        def in_display_unit(given: Value, *, difference: bool) -> float:
            if isinstance(given, str):
                return parse_quantity(given, tag.dimension, difference=difference) / tag.dimension.scale
            return given

        try:
            centre = in_display_unit(target, difference=False)
            band = in_display_unit(within, difference=True)
        except ValueError as error:
            raise BadInputError(f"{tag.name}: {error}") from None
        # The last term allows for rounding in the conversion of units.
        return lambda value: abs(float(value) - centre) <= band + 1e-12 * abs(centre)
