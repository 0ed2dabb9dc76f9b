"""The link over Modbus TCP."""
