"""The links to the plant, and the cycle that runs the scan against one.

A new protocol needs:

1. A folder here, with a subclass of `LiveLink` (link.py), and its name among the layers in pyproject.toml.
2. Its settings in surgeline_core/schema/field_io.py: a name in `transport`, and a way to give its addresses.
   `Endpoint` and `TagMapping` accept only OPC UA's.
3. A branch in `_open_link` in runtime/scan_process.py.
4. For `check --connect`, a branch in surgeline/hil/wiring.py.
"""
