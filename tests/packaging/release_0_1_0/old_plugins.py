"""Plants and a law as somebody wrote them for release 0.1.0. Do not adapt them to a later one."""

from typing import Annotated

from surgeline.extend import (
    FRACTION,
    MASS_FLOW,
    PRESSURE,
    SPEED,
    TEMPERATURE,
    Equations,
    Gt2252,
    Law,
    LawTuning,
    Machine,
    PlantModel,
    Section,
    Signal,
    State,
    Unit,
    machine_outputs,
    signed_root,
)


class HotInlet(Gt2252):
    """It has an inlet temperature of its own, which lowers the head."""

    disturbances = (*Gt2252.disturbances, Signal("suction_temperature", TEMPERATURE, "Inlet temperature"))

    def equations(self, signals):
        loss = 0.002 * (signals["suction_temperature"] - 293.15)
        return super().equations({**signals, "head_error": signals["head_error"] - loss})


class Fan(PlantModel):
    """A whole model, declared in lists, with an attribute whose name a later release also uses."""

    class Parameters(Section):
        volume: Annotated[float, Unit("m^3")]

    states = [  # noqa: RUF012
        State("discharge_pressure", PRESSURE, "Pressure", 1.2e5, 0.5e5, 3e5),
        State("mass_flow", MASS_FLOW, "Flow", 0.5, -1, 2),
    ]
    actuators = [Signal("speed", SPEED, "Speed")]  # noqa: RUF012
    disturbances = [Signal("damper", FRACTION, "Damper")]  # noqa: RUF012
    outputs = list(machine_outputs())  # noqa: RUF012
    machines = (Machine(drive="speed"),)
    speed_range = (500.0, 1500.0)

    def __init__(self, parameters):
        super().__init__(parameters)
        self.inlet_temperature = 300.0

    def map_pressure_ratio(self, flow, speed):
        return 1 + 0.3 * (speed / 1000) ** 2 - 0.2 * flow

    def map_surge_flow(self, speed):
        return speed / 10000

    def equations(self, signals):
        pressure, flow, speed = signals["discharge_pressure"], signals["mass_flow"], signals["speed"]
        delivered = 0.0035 * signals["damper"] * signed_root(pressure - 1e5)
        derivatives = {
            "discharge_pressure": 402 * self.inlet_temperature / self.parameters.volume * (flow - delivered),
            "mass_flow": 0.002 * (1e5 * self.map_pressure_ratio(flow, speed) - pressure),
        }
        margin = flow / self.map_surge_flow(speed) - 1
        outputs = {"surge_margin": margin, "pressure_ratio": pressure / 1e5, "recycle_flow": 0, "power": 2e4 * flow}
        return Equations(derivatives, outputs)


class DuctlessFan(Fan):
    """Its flow follows from the map at once, so it is an output and no state."""

    states = Fan.states[:1]
    outputs = (*Fan.outputs, Signal("mass_flow", MASS_FLOW, "Flow"))

    def equations(self, signals):
        flow = (self.map_pressure_ratio(0, signals["speed"]) - signals["discharge_pressure"] / 1e5) / 0.2
        derivatives, outputs = super().equations({**signals, "mass_flow": flow})
        return Equations(derivatives, {**outputs, "mass_flow": flow})


class Integral(Law):
    class Tuning(LawTuning):
        gain: Annotated[float, Unit("rad/s^2/Pa")]

    def engage(self, situation):
        pass

    def command(self, situation):
        pressure = situation.signals[self.config.dynamics.index["discharge_pressure"]]
        commands = situation.applied.copy()
        commands[0] += self.tuning.gain * (situation.references[0] - pressure) * self.config.control.period
        return commands
