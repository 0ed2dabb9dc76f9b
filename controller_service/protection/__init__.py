"""Everything that keeps the machine safe, whatever the law or the operator asks for.

The scan (scan/controller.py) calls these parts. docs/explanation/safety.md describes them for the user.

How a fault stops the machine, with a Bad pressure reading as the example:

1. The link gives the reading the quality BAD (field/opcua_client/statuses.py). `Validator.check`
   (estimation/validation.py) marks it as not usable, and the filter coasts on its model.
2. After `estimator.coast_time` the sensor is lost, and the validator raises `discharge_pressure_bad`.
3. For a required sensor that alarm has the severity TRIP, so it enters `AlarmBoard.trip_causes` (signals/alarms.py).
4. The controller finds the cause in the same scan, and trips. state_machine.py enters safe mode, which is latched.
5. `Sequences.stop` (sequences.py) moves each command to its safe value: the recycle valve opens, the drive ramps down.
6. `Limiter.limit` (limiter.py) keeps those commands in range and within their rates. Then they are sent.

The loss of a sensor that is not required is a warning, and raises the surge margin that is kept. In shadow a trip cause
is only shown, and refuses a takeover.

Where a new interlock goes:

- A limit on one signal, or a condition on one input, needs no code. Add it to `[interlocks]` in the config.
- Any other check needs an `Alarm` of severity TRIP in `alarm_catalog` (signals/alarms.py), named through
  `builtin_alarm_name`, and a `Persistence` that the check updates in each scan. Build the check in scan/blocks.py, and
  call it from `Controller._check_machine`, as `Interlocks` is. Steps 3 to 6 need no change.

The files:

- Modes and commands: modes, state_machine, sequences, references, unknown_commands, limiter.
- Checks that trip: interlocks, actuator_monitor, link_monitor. The first two time their conditions with persistence.
- Surge protection: anti_surge, with measured_margin, required_recycle, surge_detector, flow_mismatch and drive_limits.
- What a shaft really does: shaft, speed_driven_shaft, torque_driven_shaft.

Values are in SI. A name such as `_valve` or `_sensor` that holds an int is an index: into a list of commands in the
order of `config.actuators`, of readings in the order of `config.sensors`, or of signals by `config.dynamics.index`.
"""
