"""The emulator of the rig: stepping, sensors, actuators, faults and its OPC UA server."""
