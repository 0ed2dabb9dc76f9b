"""Scenario files, running them in virtual time, and evaluating a run. Real-time runs are in `surgeline.hil`.

- `scenario`, `player`: read a scenario file, and turn its events into writes.
- `simulation`, `virtual_recording`, `sweep`: run it in virtual time, once or many times.
- `expectations`, `measures`, `stand_ins`, `incidents`, `result`: evaluate the trace of any run.
- `replay`, `mat_export`: put a recording through the scan again, or export it for MATLAB.
"""
