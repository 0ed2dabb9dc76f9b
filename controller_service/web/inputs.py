"""The inputs and outputs as the page and the API show them."""

import math

from controller_service.exchange.hub import Hub
from controller_service.exchange.quality import LIMITS
from controller_service.web.schemas import Cause, InputHealth, InputInfo, InterlockInfo
from surgeline_core.config.inputs import labelled
from surgeline_core.config.validated import Config
from surgeline_core.schema.signals import Interlock
from surgeline_core.tags import OUTPUTS, Quality, Tag


def _healthy_condition(interlock: Interlock, tag: Tag) -> str:
    """Describe the values of the input `tag` that meet an interlock."""
    if interlock.require is not None:
        return tag.text(interlock.require)
    low, high = tag.text(interlock.min), tag.text(interlock.max)
    if math.isinf(interlock.max):
        return f"at least {low}"
    if math.isinf(interlock.min):
        return f"at most {high}"
    return f"{low} to {high}"


def input_infos(config: Config) -> list[InputInfo]:
    """Return each input with its interlocks."""
    return [
        InputInfo(
            tag=tag.name,
            interlocks=[
                InterlockInfo(name=name, action=lock.action, condition=_healthy_condition(lock, tag), delay=lock.delay)
                for name, lock in config.interlocks.items()
                if lock.signal == signal
            ],
        )
        for signal, tag in config.inputs.items()
    ]


def shown_outputs(config: Config) -> list[str]:
    """Return the tags of the discrete outputs that the page shows.

    The emulator always has all outputs. To save room, they are shown only if the config has inputs or tag mappings.
    """
    if not config.inputs and config.tag_mappings is None:
        return []
    return [name for name in OUTPUTS if config.is_wired(name)]


def start_blocks(hub: Hub) -> list[Cause]:
    """Return the causes that block a start, each with its message.

    An interlock's message states its condition. But an input with a bad quality fails the interlock at any value, so
    the message then states the quality instead.
    """
    causes = []
    for name in hub.start_blocks:
        message = hub.cause_messages[name]
        lock = hub.config.interlocks.get(name)
        tag = hub.config.inputs.get(lock.signal) if lock else None
        if lock and tag and (quality := hub.quality(tag.name)) not in (Quality.GOOD, *LIMITS):
            message = f"{labelled(lock.signal, tag.label)} is {quality.name.lower().replace('_', ' ')}"
        causes.append(Cause(name=name, message=message))
    return causes


def input_health(hub: Hub) -> dict[str, InputHealth]:
    """Return whether each input meets its interlocks now, by the name of its tag."""
    config = hub.config
    unmet = None if hub.latest is None or hub.stale else hub.causes.unmet_interlocks(hub.latest.tolist())
    health = {}
    for signal, tag in config.inputs.items():
        interlocks = [name for name, lock in config.interlocks.items() if lock.signal == signal]
        if unmet is None or not interlocks:
            health[tag.name] = InputHealth(healthy=None, unmet=[])
        else:
            failing = [name for name in interlocks if name in unmet]
            health[tag.name] = InputHealth(healthy=not failing, unmet=failing)
    return health
