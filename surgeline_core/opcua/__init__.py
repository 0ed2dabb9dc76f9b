"""The OPC UA parts that both services use."""
