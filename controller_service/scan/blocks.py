"""The function blocks of one controller. This file only builds and connects them; controller.py runs them."""

from controller_service.estimation.estimator import Estimator
from controller_service.estimation.validation import Validator
from controller_service.laws.runner import LawRunner
from controller_service.protection.actuator_monitor import ActuatorMonitor
from controller_service.protection.anti_surge import AntiSurge
from controller_service.protection.interlocks import Interlocks
from controller_service.protection.limiter import Limiter
from controller_service.protection.link_monitor import LinkMonitor
from controller_service.protection.measured_margin import MeasuredMargin
from controller_service.protection.references import References
from controller_service.protection.sequences import Sequences
from controller_service.protection.shaft import Shaft
from controller_service.protection.speed_driven_shaft import SpeedDrivenShaft
from controller_service.protection.state_machine import StateMachine
from controller_service.protection.torque_driven_shaft import TorqueDrivenShaft
from controller_service.scan.output_image import OutputImage
from controller_service.signals.alarms import AlarmBoard
from surgeline_core.config.validated import Config
from surgeline_core.physics.model import Machine
from surgeline_core.schema.section import at_key


def _shaft(config: Config, machine: Machine) -> Shaft:
    if machine.drive == machine.signal("speed"):
        return SpeedDrivenShaft(config, machine)
    return TorqueDrivenShaft(config, machine)


class Blocks:
    """Each block keeps its own state, and reports its faults to `alarms`.

    `shafts` has an entry for each machine. So has `anti_surge`, unless protection is disabled. `measured_margins` has
    one for each machine with a flow sensor.
    """

    def __init__(self, config: Config) -> None:
        machines = config.model.machines
        self.alarms = alarms = AlarmBoard(config)
        self.modes = StateMachine(config)
        self.laws = LawRunner(config, alarms)
        self.validator = Validator(config, alarms)
        with config.document.locating_errors():
            self.estimator = at_key(("setpoints",), Estimator, config, self.validator, alarms)
        self.link_monitor = LinkMonitor(config, alarms)
        self.interlocks = Interlocks(config, alarms)
        self.shafts = [_shaft(config, machine) for machine in machines]
        self.actuator_monitor = ActuatorMonitor(config, alarms, self.shafts)
        self.sequences = Sequences(config, self.shafts, self.actuator_monitor)
        self.references = References(config)
        self.limiter = Limiter(config)
        measured = {machine: MeasuredMargin(config, machine) for machine in machines if config.flow_sensors(machine)}
        self.measured_margins = list(measured.values())
        protected = machines if config.protection.enabled else ()
        self.anti_surge = [AntiSurge(config, machine, alarms, measured.get(machine)) for machine in protected]
        self.outputs = OutputImage(config, alarms, self.limiter, self.estimator.nominal_commands)
