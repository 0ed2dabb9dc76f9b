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
_POLL = 0.005


def _in_si(tag: Tag, value: Value) -> float:
    """A number is in the tag's own unit; text carries its unit."""
    try:
        return tag.checked(tag.parse(value)) if isinstance(value, str) else tag.from_shown(value)
    except (TypeError, ValueError) as error:
        raise BadInputError(str(error) if tag.name in str(error) else f"{tag.name}: {error}") from None


def _find(tags: list[Tag], name: str) -> Tag:
    try:
        return find_tag(tags, name)
    except ValueError as error:
        raise BadInputError(str(error)) from None


class Bench:
    """The emulator and the controller as real processes on free loopback ports, for use in `with`.

    Parameters
    ----------
    config
        A shipped preset, or the path of a config file.
    settings
        Config keys to change, such as ``{"control.law": "pi"}``.
    initial
        The set points, disturbances and commands of the steady state that the plant starts from.
    mode
        ``"auto"``, ``"manual"`` or ``"shadow"``. None starts no controller, so that another can connect to
        `plant_endpoint`; the emulator then serves the set points too.
    state_dir
        Where the recording is kept. By default it is removed at the end.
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
        self._mode, self._stack = mode, ExitStack()
        self._stand = Stand(self._config, None if state_dir is None else Path(state_dir))
        self.plant_endpoint: str = self._config.io.endpoint
        self.scada_endpoint: str = self._config.servers.scada
        self.page: str = page_address(self._config)

    def __enter__(self) -> Self:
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
        self._stack.close()

    def _locate(self, name: str) -> tuple[RemoteTags, Tag]:
        """The plant's view of a tag that both have."""
        servers = [server for server in (self._stand.controller, self._stand.plant) if server]
        if not servers:
            raise BadInputError("the bench is not running; use it in a 'with' statement")
        self._stand.check()
        owners = {name: server for server in servers for name in server.tags}
        tag = _find([server.tags[name] for name, server in owners.items()], name)
        return owners[tag.name], tag

    def read(self, tag: str) -> Value:
        """A number in the tag's unit, a Boolean, or a mode's or law's name. NaN while the value is not Good."""
        server, found = self._locate(tag)
        value = server.value(found.name)
        return value if value != value else found.text(value) if found.choices else found.shown(value)

    def write(self, tag: str, value: Value = True) -> None:
        """Set a tag, or call `Control.reset`, `.start` or `.stop`. Raises RefusedError with the reason."""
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
        """Wait until a tag is `within` of a value, or passes a test, and stays so for `hold` seconds.

        Returns the seconds until it first did. Raises TimeoutError, with the last value, after `timeout` seconds.
        """
        test = condition if callable(condition) else self._nearness(self._locate(tag)[1], condition, within)
        began, since = time.monotonic(), math.inf
        while True:
            value, now = self.read(tag), time.monotonic()
            since = min(since, now) if test(value) else math.inf
            if now - since >= hold:
                return since - began
            if now - began > timeout:
                wanted = "pass the test" if callable(condition) else f"reach {condition}"
                wanted += f" within {within}" * bool(within) + f" and hold it for {hold:g} s" * bool(hold)
                raise TimeoutError(f"{tag} did not {wanted} in {timeout:g} s; it is {value}")
            time.sleep(_POLL)

    @staticmethod
    def _nearness(tag: Tag, target: Value, within: float | str) -> Callable[[Value], bool]:
        if tag.kind is not Kind.ANALOG:
            wanted = _in_si(tag, target)
            return lambda value: value == (tag.text(wanted) if tag.choices else tag.shown(wanted))
        try:
            centre, band = (
                parse_quantity(given, tag.dimension, difference=is_band) / tag.dimension.scale
                if isinstance(given, str)
                else given
                for given, is_band in ((target, False), (within, True))
            )
        except ValueError as error:
            raise BadInputError(f"{tag.name}: {error}") from None
        return lambda value: abs(float(value) - centre) <= band + 1e-12 * abs(centre)
