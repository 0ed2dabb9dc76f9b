"""The links to the plant, and the cycle that runs the scan against one.

A new protocol gets a folder here, with a subclass of `link.LiveLink`. Add its name to `transport` in
`surgeline_core/schema/field_io.py`, to `_open_link` in `runtime/scan_process.py`, and to the layers in pyproject.toml.
`surgeline/hil/wiring.py` holds what `check --connect` does for each protocol.
"""
