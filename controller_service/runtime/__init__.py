"""The scan process: its start-up, its real-time loop, and the restart of the server process."""
