"""The link to the plant."""
