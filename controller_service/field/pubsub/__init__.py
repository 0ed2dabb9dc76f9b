"""The link over OPC UA PubSub."""
