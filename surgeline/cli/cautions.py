"""What a user should know of a valid config: gaps in its wiring, and values that come from a rehearsal."""

import structlog

from surgeline.commissioning.tuning.provenance import REHEARSAL
from surgeline_core.config.tag_mappings import writer_of
from surgeline_core.config.validated import Config
from surgeline_core.tags import HEARTBEAT


def _unguarded_devices(config: Config) -> list[str]:
    """A caution for each Modbus device that takes commands, if another one gets the heartbeat."""
    devices = {
        name: str(mapping.as_register(config.io.word_order).device or config.io.endpoint)
        for name, mapping in (config.tag_mappings or {}).items()
        if writer_of(name) == "scan"
    }
    return [
        f"{device} gets no heartbeat, and no safe action once any device is silent; set its own watchdog, and prove it"
        for device in dict.fromkeys(devices.values())
        if device != devices.get(HEARTBEAT, device)
    ]


def wiring_cautions(config: Config) -> list[str]:
    """A caution for each missing command or sensor that weakens protection."""
    cautions = [
        f"Commands.{actuator} is not mapped, so the controller cannot move it, not even against surge"
        for actuator in config.actuators
        if not config.is_wired(f"Commands.{actuator}")
    ]
    estimated = set(config.estimated).difference(config.document.table["sensors"])  # by design without a transmitter
    if all(map(config.flow_sensors, config.model.machines)):
        consequence = "sees that valve close only by the flow, which is later"
    else:
        consequence = "cannot see that valve close until the machine surges"
    cautions += [
        f"Sensors.{valve} is absent, so protection {consequence}"
        for valve in config.disturbances
        if config.protection.enabled and valve.endswith("_opening") and valve not in (*config.sensors, *estimated)
    ]
    if config.io.transport == "modbus":
        cautions.append("Modbus has no security: anybody who reaches the device can command it")
        cautions += _unguarded_devices(config)
    if not config.is_wired(HEARTBEAT):
        cautions.append(f"{HEARTBEAT} is not mapped, so the plant cannot tell when the controller stops")
    return cautions


def rehearsal_cautions(config: Config) -> list[str]:
    """A caution if the config's values were measured on the emulator."""
    return [REHEARSAL] if config.description == REHEARSAL else []


def warn_before_running_a_rig(*configs: Config) -> None:
    """Log the cautions that matter once a real machine moves. The user may never have run `check`."""
    cautions = (caution for config in configs for caution in (*wiring_cautions(config), *rehearsal_cautions(config)))
    for caution in dict.fromkeys(cautions):
        structlog.get_logger().warning(caution)


def watches_a_contact(config: Config) -> bool:
    """Whether a Boolean input can trip the machine, as an emergency stop must."""
    return any(lock.require is not None and lock.action == "trip" for lock in config.interlocks.values())
