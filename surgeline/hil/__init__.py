"""Hardware-in-the-loop tests: the real services run as child processes, and are driven over OPC UA.

- `stand`, `child`, `remote_tags`: start the services, and read and write their tags.
- `bench`: the public Python API, `surgeline.Bench`.
- `real_time_run`: one scenario of `surgeline hil`. Its stages are in `preflight`, `playback`, `restoring` and `trace`.
- `demo`, `terminal_view`: `surgeline demo`.
- `wiring`: the read-only check of a plant's tags, `surgeline check --connect`.
"""
