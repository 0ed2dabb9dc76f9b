"""What passes between the scan process and the server process: shared memory, the hub and events."""
