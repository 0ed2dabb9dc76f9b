"""The controller's OPC UA server."""
