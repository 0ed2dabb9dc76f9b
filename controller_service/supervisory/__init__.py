"""The second process: everything that the scan must never wait for."""
