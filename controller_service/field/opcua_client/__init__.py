"""The link over OPC UA client/server."""
