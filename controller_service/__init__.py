"""The soft PLC. Each folder imports only from the rows below it.

    runtime/  servers/      the two processes: the real-time loop, and all that it must not wait for
    scada/  web/            the OPC UA server, and the page with its API
    recording/              the recorder, the audit trail and retained values
    exchange/               what passes between the two processes
    field/                  the links to the plant, and the cycle: read, step, write
    scan/                   one scan as a pure step
    protection/             modes, sequences, interlocks, anti-surge control and the limiter
    laws/  estimation/      the control laws; sensor validation and the Kalman filter
    signals/                a reading from the plant, and the alarms

To follow a scan or a trip, start at `Controller.step` in scan/controller.py. protection/__init__.py follows a Bad
reading to the open valve, and says where a new interlock goes. field/__init__.py says where a new protocol goes.
"""
