"""The rig's stand-in: stepping, sensors, actuators, faults and its OPC UA server."""
