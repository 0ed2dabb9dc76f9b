"""The inputs and outputs as the page and the API show them."""

import math

from controller_service.exchange.hub import Hub
from controller_service.exchange.quality import LIMITS
from controller_service.web.schemas import Cause, InputHealth, InputInfo, InterlockInfo
from surgeline_core.config.inputs import labelled
from surgeline_core.config.load import Config
from surgeline_core.schema.signals import Interlock
from surgeline_core.tags import OUTPUTS, Quality, Tag


def _condition(interlock: Interlock, tag: Tag) -> str:
    if interlock.require is not None:
        return tag.text(interlock.require)
    low, high = tag.text(interlock.min), tag.text(interlock.max)
    if math.isinf(interlock.max):
        return f"at least {low}"
    return f"at most {high}" if math.isinf(interlock.min) else f"{low} to {high}"


def input_infos(config: Config) -> list[InputInfo]:
    return [
        InputInfo(
            tag=tag.name,
            interlocks=[
                InterlockInfo(name=name, action=lock.action, condition=_condition(lock, tag), delay=lock.delay)
                for name, lock in config.interlocks.items()
                if lock.signal == signal
            ],
        )
        for signal, tag in config.inputs.items()
    ]


def shown_outputs(config: Config) -> list[str]:
    """The emulator has them all, but they are worth the room only on a plant that has inputs too."""
    return [name for name in OUTPUTS if config.is_wired(name) and (config.inputs or config.tag_mappings is not None)]


def start_blocks(hub: Hub) -> list[Cause]:
    """An interlock's message names its condition, but an input fails it by its quality too, whatever its value."""
    causes = []
    for name in hub.start_blocks:
        lock, message = hub.config.interlocks.get(name), hub.cause_messages[name]
        tag = hub.config.inputs.get(lock.signal) if lock else None
        if lock and tag and (quality := hub.quality(tag.name)) not in (Quality.GOOD, *LIMITS):
            message = f"{labelled(lock.signal, tag.label)} is {quality.name.lower().replace('_', ' ')}"
        causes.append(Cause(name=name, message=message))
    return causes


def input_health(hub: Hub) -> dict[str, InputHealth]:
    config = hub.config
    unmet = None if hub.latest is None or hub.stale else hub.causes.unmet_interlocks(hub.latest.tolist())
    health = {}
    for signal, tag in config.inputs.items():
        own = [name for name, lock in config.interlocks.items() if lock.signal == signal]
        failing = [name for name in own if name in (unmet or ())]
        health[tag.name] = InputHealth(healthy=None if unmet is None or not own else not failing, unmet=failing)
    return health
