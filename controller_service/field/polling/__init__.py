"""The link for protocols in which each scan asks for the values and then writes: OPC UA client/server and Modbus."""
